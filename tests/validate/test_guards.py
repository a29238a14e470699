"""Accidents that must not become a forecast, and real recruitment that must not be taken for one."""

import datetime as dt
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.guards import early_rows, false_alarms
from tests.support.real_trials import real_trials
from tests.validate.snapshots import daily_rows, site_list_of, snapshot_of
from trialpace.core.anomalies import chance_of_gap
from trialpace.records.export import Snapshot
from trialpace.tasks.validate import validate
from trialpace.tasks.validate.changes import compare

ROWS = [(subject, "ABCD"[at % 4], day) for at, (subject, _, day) in enumerate(daily_rows(400))]
BY_SITE = sorted(ROWS, key=lambda row: row[1])
NEW = ("SUBJ400", "A", "2026-03-31")


@pytest.fixture(params=["with ids", "without ids"])
def errors(request):
    def codes(now, before=ROWS):
        if request.param == "without ids":
            now, before = ([(None, *row[1:]) for row in rows] for rows in (now, before))
        findings = compare(snapshot_of(now), snapshot_of(before, "2026-03-30"))
        return [finding.code for finding in findings if finding.severity == "error"]

    return codes


def another_study(count):
    days = np.datetime64("2026-03-30") - np.sort(np.random.default_rng(1).integers(400, size=count))[::-1]
    return [(f"SUBJ{at}", "ABCD"[at % 4], str(day)) for at, day in enumerate(days)]


def test_another_studys_export_is_an_error(errors):
    assert errors(another_study(400)) == ["dates_changed"]
    assert "sudden_jump" in errors(another_study(747))


def test_far_more_subjects_than_the_study_ever_enrolled_are_an_error(errors):
    def gaining(count):
        return errors(ROWS + [(f"NEW{at}", "A", "2026-03-31") for at in range(count)])

    assert (gaining(40), gaining(100)) == ([], ["sudden_jump"])


@pytest.mark.parametrize(
    ("now", "before"),
    [
        (ROWS[:-2], ROWS),
        (ROWS[:-20], ROWS),
        ([*ROWS[:7], *ROWS[8:-5]], ROWS),
        ([row for row in BY_SITE if row not in ROWS[-3:]], BY_SITE),
        ([NEW, *BY_SITE[:-3]], BY_SITE),
        ([row for row in BY_SITE if row not in ROWS[-12::2]], BY_SITE),
    ],
    ids=["two", "twenty", "and a withdrawal", "older copy", "cut within a site", "entered late"],
)
def test_losing_the_newest_rows_is_an_error_however_few(errors, now, before):
    assert errors(now, before) == ["subjects_vanished"]


@pytest.mark.parametrize(
    "now",
    [
        ROWS[:-1],
        [*ROWS[:-2], NEW],
        [row for at, row in enumerate(ROWS) if at not in (20, 250, 398)],
        [*ROWS[:-3], *((subject, site, "2026-03-01") for subject, site, _ in ROWS[-3:])],
        [(subject, f"Site {site}", day) for subject, site, day in ROWS],
        [(subject, site, day[:7]) for subject, site, day in ROWS],
        [(subject, site, str(np.datetime64(day) + 1)) for subject, site, day in ROWS],
        ROWS[::-1],
    ],
    ids=["newest", "two and a new one", "three", "dates", "sites", "months", "time zone", "sorted anew"],
)
def test_a_withdrawal_or_a_correction_is_no_error(errors, now):
    assert errors(now) == []


@pytest.mark.parametrize("size", [1, 3])
def test_losing_a_whole_site_is_an_error_however_small_unless_its_subjects_are_still_there(errors, size):
    def with_site(name, prefix="SMALL"):
        small = [(f"{prefix}{at}", name, f"2025-06-0{at + 1}") for at in range(size)]
        return [*ROWS[:100], *small, *ROWS[100:]]

    assert errors([*ROWS, NEW], with_site("E")) == ["subjects_vanished"]
    for now in (with_site("Essen"), with_site("A"), with_site(None), with_site("A", prefix="RENUMBERED")):
        assert errors([*now, NEW], with_site("E")) == []


def test_a_lost_site_is_named_only_if_subjects_shared_it():
    before = [("1", "MRN 4471902", "2025-06-01"), ("2", "E", "2025-06-01"), ("3", "E", "2025-06-02"), *ROWS]
    (finding,) = compare(snapshot_of(ROWS), snapshot_of(before, "2026-03-30"))
    assert "E (2 subjects), one whose only subject was in row 2" in finding.message


def test_row_numbers_that_serve_as_ids_may_shift(errors):
    now, before = (
        [(str(at), *row[1:]) for at, row in enumerate(rows)] for rows in ([NEW, *BY_SITE], BY_SITE)
    )
    assert errors(now, before) == []


def test_subjects_whom_the_export_rules_out_were_not_cut_off():
    export = replace(snapshot_of(ROWS[:-2]).export, excluded=frozenset({"SUBJ398", "SUBJ399"}))
    (finding,) = compare(Snapshot(export, snapshot_of(ROWS).as_of), snapshot_of(ROWS))
    assert (finding.severity, finding.code) == ("warning", "subjects_vanished")


def test_the_chance_of_a_gap_is_uniform_in_a_poisson_process():
    arrivals = np.random.default_rng(0).exponential(1000, (2000, 21)).cumsum(axis=1).astype(int)
    chances = np.array([chance_of_gap(days[0], days, days[-1]) for days in arrivals])
    assert [np.mean(chances < level) for level in (0.1, 0.5)] == pytest.approx([0.1, 0.5], abs=0.03)


def slipped(rows, at, years):
    subject, site, day = rows[at]
    return [*rows[:at], (subject, site, f"{int(day[:4]) - years}{day[4:]}"), *rows[at + 1 :]]


@cache
def likely_finish(*rows):
    table = pd.DataFrame(rows, columns=["subject_id", "site_id", "enrolled_on"]).dropna(axis=1)
    return trialpace.forecast(table, 400, as_of="2026-03-30", model="constant").completion_quantiles([0.5])[0]


@pytest.mark.parametrize(
    ("with_ids", "at", "years"),
    [(True, 130, 1), (False, 130, 1), (False, 0, 1), (True, 0, 10), (True, 199, 1)],
)
def test_a_lone_early_date_is_found_and_leaves_the_forecast_alone(with_ids, at, years):
    rows = [(subject if with_ids else None, site, day) for subject, site, day in ROWS[200:]]
    found = validate(snapshot_of(slipped(rows, at, years)))
    assert [(one.severity, one.rows) for one in found if one.code == "stray_date"] == [("warning", (at + 2,))]
    assert abs(likely_finish(*slipped(rows, at, years)) - likely_finish(*rows)) <= dt.timedelta(3)


def test_a_slip_in_the_midst_of_a_long_study_is_found_by_its_id():
    rows = daily_rows(900)
    assert early_rows(snapshot_of(slipped(rows, 830, 1))) == {832}


def test_a_slip_does_not_open_a_late_site():
    late = [(None, "Z", day) for _, _, day in ROWS[280::5]]
    assert early_rows(snapshot_of([*daily_rows(900), *slipped(late, 8, 1)])) == {910}


@pytest.mark.parametrize("first", [["2024-09-01"], ["2024-01-05", "2024-01-09", "2024-01-20"]], ids=len)
def test_a_slow_first_subject_or_an_early_hold_is_no_slip(first):
    days = [*first, *(day for _, _, day in ROWS)]
    assert not early_rows(snapshot_of([(f"SUBJ{at}", "A", day) for at, day in enumerate(days)]))


def test_an_activation_vouches_for_an_early_date_unless_it_stands_alone_itself():
    def messages(rows, first_activation):
        sites = site_list_of([("A", first_activation, None), *((site, "2025-02-01", None) for site in "BCD")])
        return [one.message for one in validate(snapshot_of(rows), sites) if one.code == "stray_date"]

    assert not messages(slipped(ROWS, 0, 1), "2024-02-01")
    (message,) = messages(ROWS, "2015-02-01")
    assert message.startswith("sites.csv, row 2: activated_on is 2015-02-01")


@pytest.mark.parametrize("name", ["kenya", "washb"])
def test_a_real_trials_surges_and_pauses_raise_no_alarm(shared, name):
    counts = false_alarms(real_trials(shared)[name])
    assert counts["exports"] > 20
    assert (counts["quarantined"], counts["warned"]) == (0, 0)
