"""No statement of a report goes against another, or against the record."""

import numpy as np
import pytest

from tests.reports import samples
from tests.support.odd_studies import KINDS, contradictions, disagreements, odd_study
from tests.support.worlds import date, world
from trialpace.records import wording
from trialpace.reports import study_page, study_text
from trialpace.reports.chart import Line
from trialpace.reports.fan_chart import study_chart

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.mark.parametrize("kind", KINDS)
def test_an_odd_study_is_reported_without_contradiction(kind):
    simulated, report = odd_study(kind, 0)
    assert contradictions(simulated, report) + disagreements(report) == []


def test_todays_pace_counts_no_site_that_is_yet_to_open():
    simulated = world(0, 10, rate=0.1)
    forecast = simulated.analysis(
        399, target=int(simulated.daily[:, :400].sum()) + 900, planned_sites=40
    ).forecast
    days = (forecast.if_pace_holds.completion["0.5"] - date(399)).days
    assert days == pytest.approx(900 / simulated.daily[:, 310:400].sum() * 90, rel=0.11)


def test_the_original_plan_stays_on_the_chart_and_is_compared_at_todays_date():
    simulated, plan = world(0, 10), {date(99): 100, date(499): 900}
    amendment = {"effective": date(300), "reason": "Slow", "planned_totals": {date(900): 900}}
    report = simulated.report(399, target=900, model="constant", planned_totals=plan, amendments=[amendment])
    labels = {mark.label for mark in study_chart(report).marks if isinstance(mark, Line)}
    assert {"Original plan", "Current plan"} <= labels
    behind = 700 - simulated.daily[:, :400].sum()
    assert f"had 700 enrolled by today, and the study is {behind} behind" in " ".join(
        study_text(report).split()
    )


@pytest.fixture(scope="module")
def small_countries():
    """Each of its four countries has one site."""
    return world(0, 4, pace=np.linspace(1.5, 0.5, 500)).report(399, target=400)


def test_a_country_with_one_site_has_its_range(small_countries):
    projection = small_countries.forecast
    ranges = {site.country: site.further for site in projection.sites}
    assert {each.country: each.further for each in projection.countries} == ranges


def test_the_appendix_leads_from_the_tests_to_the_verdict(small_countries):
    test, page = small_countries.forecast.homogeneity, study_page(small_countries)
    assert [look.name for look in test.looks[:2]] == ["slowing", "rising"]
    assert test.p_value == pytest.approx(min(1, *(look.p / look.share for look in test.looks)))
    assert "From the stratified test to the verdict" in page
    assert (page.count("<dt>Dispersion"), page.count(">window<")) == (1, 1)


def test_a_quarantined_study_keeps_its_remedy_and_is_not_called_clean():
    message = f"export.csv names {'site 101, ' * 500}and more. Add them to the site list."
    clean = samples.report().model_copy(update={"findings": ()})
    page = study_page(clean, [("quarantined", message)])
    assert ["found nothing wrong" in each for each in (study_page(clean), page)] == [True, False]
    assert "Add them to the site list." in page
    assert len(short := wording.notice(message, 200)) <= 201
    assert short.startswith("export.csv names")
    assert short.endswith("Add them to the site list.")
