"""A study with screening, cohorts, a hold and a break, from its export to its page and its mail."""

import numpy as np
import pytest

import trialpace
from tests.life.worlds import day
from tests.support.browser import check_page
from tests.support.screening import export_on, simulate
from trialpace.records.report import Provenance, StudyReport
from trialpace.reports import study_mail, study_page

HOSTILE = "<b>Adults</b>"


def eventful_forecast():
    people = simulate(np.random.default_rng(4))
    people["cohort"] = np.where(people.index % 3, HOSTILE, "Teens")
    rows = export_on(people, 300).export.screenings.drop(columns="row")
    rows["enrolled_on"] = rows.pop("decided_on").where(rows["outcome"] == "randomized")
    return trialpace.forecast(
        rows,
        400,
        day(300),
        deadline=day(650),
        planned_sites=30,
        export={
            "date": "enrolled_on",
            "cohort": "cohort",
            "screened": "screened_on",
            "screen_outcome": "outcome",
        },
        cohorts={HOSTILE: {"target": 200, "cap": 210}, "Teens": {"target": 200}},
        pauses=[{"start": day(301), "countries": ["ESP"], "reason": "import license"}],
        breaks=[day(150)],
    )


@pytest.fixture(scope="module")
def report():
    return without_advice(eventful_forecast())


def without_advice(result):
    """The advice has tests of its own, and takes many more forecasts."""
    facts = {"files": (), "sha256": "", "rule": "simulated", "version": "0", "seed": 0}
    provenance = Provenance(as_of=result._study.as_of, **facts)
    return StudyReport(
        study=None, title="Eventful", forecast=result._analysis.forecast, findings=(), provenance=provenance
    )


def test_the_mail_says_what_holds_the_study_up_and_when_to_stop_screening(report):
    mail, projection = study_mail(report), report.forecast
    text = " ".join(mail.text.split())
    for words in (
        "Teens holds it up",
        f"Stop screening at {projection.cohorts[1].stop.at_screened} screened",
        f"{projection.screening.funnel.in_screening} in screening",
        "Hold in Spain from 29 October 2025 (import license). No restart date is given",
        "restart between 28 November 2025 and 28 March 2026",
        f"Each further month delays the finish by about {projection.holds[0].days_per_month} days",
        "the change of 31 May 2025",
    ):
        assert words in text
    assert HOSTILE in text
    assert HOSTILE not in mail.html


def test_the_page_works_on_a_phone_and_a_desktop(report, browser):
    check_page(browser, study_page(report))
