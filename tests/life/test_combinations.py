"""Settings that are each simple, but mislead when they meet."""

import datetime as dt

import pandas as pd
import pytest

import trialpace
from tests.support.nights import first_night, unmailed
from tests.support.portfolios import DAY, day
from trialpace.records.settings.amendments import settings_on
from trialpace.tasks.config.settings import study_settings

pytestmark = pytest.mark.usefixtures("few_draws")

SCREENED = '[export]\ndate = "enrolled_on"\nscreened = "consent"\nscreen_outcome = "status"\n'
COHORTS = 'cohort = "cohort"\n[cohorts.Adults]\ntarget = 160\ncap = 170\n[cohorts.Teens]\ntarget = 100\n'


def export():
    """Two a day are screened for 200 days. One passes, after 20 days. A quarter are teens, half Spanish."""
    rows = []
    for number in range(400):
        ago, passes, site = number // 2, number % 2, number // 8 % 4
        status = "In screening" if ago < 20 else "Randomized" if passes else "Screen failure"
        rows.append(
            {
                "subject_id": f"P{number}",
                "site_id": "ABCD"[site],
                "country": ("DEU", "ESP")[site % 2],
                "cohort": "Adults" if ago % 4 else "Teens",
                "consent": day(ago),
                "status": status,
                "enrolled_on": day(ago - 20) if status == "Randomized" else None,
            }
        )
    return pd.DataFrame(rows)


def said(study, mailbox, settings, target):
    study.configure(settings, target=target).drop(text=export().to_csv(index=False))
    assert study.run().status.trouble is None
    return mailbox.letters[-1].text


def test_nobody_is_told_to_stop_screening_for_a_target_that_is_about_to_rise(study, mailbox):
    assert "Screening can stop now" in said(study, mailbox, SCREENED, 185)
    coming = f'[[amendments]]\neffective = {day(-30)}\nreason = "More power"\ntarget = 400\n'
    assert "can stop now" not in said(study, mailbox, SCREENED + coming, 185)
    assert "target_to_rise" in study.codes()


def test_a_last_day_of_screening_that_comes_too_soon_is_named(study, mailbox):
    soon = f"{SCREENED}[screening]\nlast_day = {day(-5)}\n"
    text = said(study, mailbox, soon, 400)
    assert "is likely to leave the study short" in text
    assert "Stop screening at" not in text
    assert "goes on past that day" in said(study, mailbox, f"{soon}in_forecast = false", 400)


def test_a_hold_costs_what_the_last_cohort_loses_though_another_fills_up(study):
    study = unmailed(study)
    study.configure(SCREENED + COHORTS, target=260).drop(text=export().to_csv(index=False))
    assert study.run().status.trouble is None
    pause = f'[[pauses]]\nstart = {day(-1)}\nend = {day(-60)}\ncountries = ["ESP"]\n'
    study.configure(SCREENED + COHORTS + pause, target=260)
    study.drop(-1, text=export().to_csv(index=False))
    study.run()
    causes = {one["kind"]: one["days"] for one in study.report()["advice"]["since_last"]["causes"]}
    # Half of the sites, for 60 days.
    assert causes["hold"] == pytest.approx(30, abs=3)


def test_no_cohort_is_blamed_for_a_total_above_the_cohorts_targets(study, mailbox):
    text = said(study, mailbox, SCREENED + COHORTS, 500)
    assert "The study also needs 500 in all" in text
    assert "holds it up" not in text


def test_a_hold_may_name_a_site_that_the_export_does_not_have_yet():
    rows, hold = export().dropna(), {"start": DAY, "sites": ["E"]}
    held, usual = (
        trialpace.forecast(rows, 300, DAY, model="constant", pauses=pauses) for pauses in ([hold], [])
    )
    (with_hold,), (without,) = (one.completion_quantiles([0.5]) for one in (held, usual))
    # The hold's dates cut time into other steps, and so bring other random numbers.
    assert (with_hold - DAY).days == pytest.approx((without - DAY).days, rel=0.01)
    assert held.to_dict()["holds"][0]["days_per_month"] == 0


def test_an_amended_cohort_keeps_its_opening_and_an_added_one_opens_with_the_amendment():
    opened, amended = dt.date(2026, 2, 1), dt.date(2026, 5, 1)
    cohorts = {"teens": {"target": 80}, "Children": {"target": 20}}
    values = {
        "target": 100,
        "cohorts": {"Teens": {"target": 100, "opens_on": opened}},
        "amendments": [{"effective": amended, "reason": "Younger", "cohorts": cohorts}],
    }
    now = settings_on(study_settings(values, None, "study.toml"), amended).cohorts
    assert {name: one.opens_on for name, one in now.items()} == {"Teens": opened, "Children": amended}


@pytest.mark.parametrize(
    ("amended", "cap"), [({"target": 80}, 110), ({"target": 150}, 150), ({"target": 80, "cap": 90}, 90)]
)
def test_an_amended_cohort_keeps_its_cap_and_its_planned_rate(amended, cap):
    values = {
        "target": 100,
        "cohorts": {"Teens": {"target": 100, "cap": 110, "planned_rate_per_month": 2}},
        "amendments": [{"effective": DAY, "reason": "Resized", "cohorts": {"Teens": amended}}],
    }
    now = settings_on(study_settings(values, None, "study.toml"), DAY).cohorts["Teens"]
    assert (now.target, now.cap, now.planned_rate_per_month) == (amended["target"], cap, 2)


def test_a_warning_names_its_rows_once(study, mailbox):
    path = study.drop(1)
    first_night(study, mailbox)
    study.drop(text=path.read_text().replace("-0,A", "-0,B"))
    study.run()
    assert mailbox.letters[-1].text.lower().count("row 2") == 1
