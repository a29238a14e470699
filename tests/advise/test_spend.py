"""The cost to come, against closed forms for sites that all share one Gamma-distributed rate."""

import io

import openpyxl
import pandas as pd
import pytest
from scipy import stats

import trialpace
from tests.life.worlds import AS_OF, DAYS, ahead, enrollments, site_list
from trialpace.api.documents import study_documents
from trialpace.records.report import StudyReport
from trialpace.reports import study_mail, study_page

MONTH = 365.25 / 12
ROWS = enrollments(1, 0.05)
N, TO_GO = len(ROWS), 300
WAIT = stats.betaprime(TO_GO, N, scale=DAYS)
"""The days to the finish (Anisimov and Fedorov 2007). A day's cost counts in full, which adds half a day."""


def forecast(costs, rows=ROWS, **more):
    more = {"sites": site_list(), "model": "constant", **more}
    return trialpace.forecast(rows, len(rows) + TO_GO, AS_OF, costs=costs, **more)


def spend(costs, **more):
    return forecast(costs, **more)._analysis.spend


def total(months, kind):
    return sum(getattr(one, kind) for one in months)


def test_the_cost_to_the_finish_is_the_subjects_left_and_the_sites_until_then():
    months = spend({"subject_cost": 1000, "site_month": 3000})
    assert total(months, "subjects") == pytest.approx(1000 * TO_GO)
    for level, cost in months[-1].quantiles.items():
        days = (cost - 1000 * TO_GO) / (20 * 3000 / MONTH)
        assert days == pytest.approx(WAIT.ppf(float(level)) + 0.5, rel=0.015)


def test_a_months_cost_is_that_of_its_negative_binomial_count():
    months = spend({"subject_cost": 1000})
    assert [one.day for one in months[:3]] == list(pd.date_range(ahead(1), periods=3, freq="ME").date)
    so_far, own = (
        stats.nbinom(N, DAYS / (DAYS + (months[2].day - day).days)) for day in (AS_OF, months[1].day)
    )
    for level in ("0.1", "0.5", "0.9"):
        assert months[2].quantiles[level] == pytest.approx(1000 * so_far.ppf(float(level)), abs=2000)
        assert months[2].in_month[level] == pytest.approx(1000 * own.ppf(float(level)), abs=1000)
    assert set(months[-1].quantiles.values()) == {1000 * TO_GO}


def test_a_country_has_its_own_prices():
    """Spain's cap leaves it 40 more subjects, whom it enrolls long before the end."""
    caps = {"ESP": int((ROWS["country"] == "ESP").sum()) + 40}
    months = spend({"subject_cost": 1000, "countries": {"Spain": {"subject_cost": 400}}}, country_caps=caps)
    assert months[-1].quantiles["0.5"] == pytest.approx(400 * 40 + 1000 * (TO_GO - 40))


def test_a_site_is_paid_for_while_it_is_open_and_not_if_it_would_open_after_the_finish():
    sites = site_list(22, closed_on=[None] * 20 + [ahead(50), None])
    sites["activated_on"] = [*sites["activated_on"][:20], ahead(21), ahead(2000)]
    sites["country"] = [*sites["country"][:20], "POL", "POL"]
    coming = [{"count": 3, "opens_from": ahead(10), "opens_until": ahead(40), "country": "ESP"}]
    own = {"POL": {"site_opening": 7000, "site_month": 100 * MONTH}}
    costs = {"subject_cost": 0, "site_opening": 10_000, "countries": own}
    months = spend(costs, sites=sites, coming_sites=coming)
    assert total(months, "site_openings") == pytest.approx(7000 + 3 * 10_000)
    assert total(months, "site_months") == pytest.approx(30 * 100)


def test_there_is_no_spend_without_a_price_for_subjects_and_a_warning_if_some_have_none():
    assert spend({"site_month": 3000}) == ()
    findings = forecast({"countries": {"ESP": {"subject_cost": 400}}})._analysis.report.findings
    (message,) = (one.message for one in findings if one.code == "unpriced_subjects")
    assert "no subject_cost for Germany" in message


def test_the_page_and_the_workbook_have_the_spend_and_the_options_run_the_same_sites():
    costs = {"currency": "EUR", "subject_cost": 1000, "site_month": 3000}
    report = StudyReport.from_dict(forecast(costs, deadline=ahead(290)).to_dict())
    assert report.advice.options[0].cost == pytest.approx(total(report.spend, "site_months"), abs=1)
    assert "Recruitment will likely cost another EUR" in study_page(report)
    assert "cost another" not in study_mail(report).text
    titles, *rows = openpyxl.load_workbook(io.BytesIO(study_documents(report)[".xlsx"]()))["Spend"].values
    assert rows[-1][titles.index("By its end, likely")] == report.spend[-1].quantiles["0.5"]
