import datetime as dt
import logging
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.validate.snapshots import daily_rows, site_list_of, snapshot_of
from trialpace.tasks.validate import suite, validate

GOOD = [("SUBJ1", "A", "2026-01-10"), ("SUBJ2", "B", "2026-03-31")]
SITES = site_list_of([("A", "2026-01-10", "2026-02-10"), ("B", None, None), ("C", "2027-01-01", None)])


def summary(findings):
    assert not any("SUBJ" in finding.message for finding in findings)
    return [(finding.severity, finding.code, finding.rows) for finding in findings]


@pytest.mark.parametrize(
    "rows", [GOOD, [], [(None, None, "2026-01-10")] * 2, [("SUBJ1", "A", "2026-01")]], ids=str
)
def test_a_sound_export_has_no_findings(rows):
    snapshot = snapshot_of(rows)
    assert validate(snapshot, SITES, snapshot, dt.date(2026, 3, 30)) == ()


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (("SUBJ1", "B", "2026-02-01"), ("error", "duplicate_subject", (2, 4))),
        (("SUBJ3", "B", "1949-12-31"), ("error", "impossible_date", (4,))),
        (("SUBJ3", "B", "0026-02-01"), ("error", "impossible_date", (4,))),
        (("SUBJ3", "B", "2026-04-02"), ("error", "future_date", (4,))),
        (("SUBJ3", "B", "9999-12-31"), ("error", "future_date", (4,))),
        (("SUBJ3", "B", "2026-04-01"), ("warning", "next_day_date", (4,))),
        ((None, "B", "2026-02-01"), ("warning", "missing_subject", (4,))),
        (("SUBJ3", None, "2026-02-01"), ("warning", "missing_site", (4,))),
        (("SUBJ3", "Z", "2026-02-01"), ("warning", "unknown_site", (4,))),
        (("SUBJ3", "A", "2026-01-09"), ("warning", "before_activation", (4,))),
        (("SUBJ3", "A", "2025-12"), ("warning", "before_activation", (4,))),
        (("SUBJ3", "A", "2026-02-11"), ("warning", "after_closure", (4,))),
    ],
)
def test_each_fault_is_found_at_its_row(row, expected):
    assert summary(validate(snapshot_of([*GOOD, row]), SITES)) == [expected]


def test_a_slip_in_the_year_stands_apart_from_the_rest():
    rows = [*daily_rows(30), ("SUBJ-X", "A", "2016-03-10"), ("SUBJ-Y", "A", "2025-03-10")]
    assert summary(validate(snapshot_of(rows))) == [("warning", "stray_date", (32, 33))]


def test_a_site_in_two_countries_is_named():
    rows = [("1", "A", "2026-01-10", "DEU"), ("2", "A", "2026-01-10", "FRA"), ("3", "A", "2026-01-10", "FRA")]
    rows += [("4", "B", "2026-01-10", "DEU"), ("5", "B", "2026-01-10", None)]
    assert summary(validate(snapshot_of(rows))) == [("warning", "site_in_two_countries", (2,))]


def test_rows_after_a_given_as_of_date_are_not_faults():
    assert validate(snapshot_of([*GOOD, GOOD[1]], as_of="2026-02-01", source="given")) == ()


def test_an_as_of_date_after_tomorrow_is_an_error():
    assert summary(validate(snapshot_of(GOOD), today=dt.date(2026, 3, 29))) == [("error", "future_as_of", ())]


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize(
    ("count", "gone", "severity"),
    [(100, 5, "warning"), (100, 6, "error"), (10, 2, "warning"), (10, 3, "error")],
)
def test_vanishing_is_an_error_past_five_percent_and_two_subjects(count, gone, severity, with_ids):
    rows = [(subject if with_ids else None, site, day) for subject, site, day in daily_rows(count)]
    findings = validate(snapshot_of(rows[gone:]), previous=snapshot_of(rows, "2026-03-30"))
    assert summary(findings) == [(severity, "subjects_vanished", ())]


def test_newcomers_do_not_hide_subjects_that_vanished():
    rows = daily_rows(50)
    findings = validate(snapshot_of(rows[5:]), previous=snapshot_of(rows[:45], "2026-03-25"))
    assert summary(findings) == [("error", "subjects_vanished", ())]


def test_changed_dates_and_sites_are_pointed_at():
    before = [("1", "A", "2026-01-10"), ("2", "A", "2026-01-10"), ("3", "A", "2026-01")]
    now = [("2", "B", "2026-01-10"), ("1", "A", "2026-01-11"), ("3", "A", "2026-01-20")]
    assert summary(validate(snapshot_of(now), previous=snapshot_of(before))) == [
        ("warning", "dates_changed", (3,)),
        ("warning", "sites_changed", (2,)),
    ]


def test_ids_that_gained_zeros_are_reported_and_have_not_vanished():
    before = [(str(number), "A", "2026-01-10") for number in range(1, 11)]
    now = [(subject.zfill(3), site, day) for subject, site, day in before]
    findings = validate(snapshot_of(now), previous=snapshot_of(before))
    assert summary(findings) == [("warning", "ids_respelled", tuple(range(2, 12)))]


@pytest.mark.parametrize(("gained", "codes"), [(13, []), (14, ["sudden_jump"])])
def test_a_jump_is_judged_against_the_recent_pace(gained, codes):
    rows = daily_rows(200)
    now = rows + [(f"NEW{index}", "A", "2026-03-31") for index in range(gained)]
    assert [one.code for one in validate(snapshot_of(now), previous=snapshot_of(rows, "2026-03-30"))] == codes


def test_the_same_bytes_under_a_later_date_are_no_fault():
    assert validate(snapshot_of(GOOD, "2026-04-05"), previous=snapshot_of(GOOD)) == ()


def test_a_first_report_may_pass_its_target_but_not_three_times_over():
    assert validate(snapshot_of(daily_rows(119)), target=40) == ()
    assert summary(validate(snapshot_of(daily_rows(120)), target=40)) == [("error", "target_far_passed", ())]


def test_the_severity_of_an_expectation_decides_the_quarantine(monkeypatch):
    def stricter(*arguments, real=suite.export_suite):
        found = real(*arguments)
        for expectation in found.expectations:
            expectation.severity = "critical"
        return found

    monkeypatch.setattr(suite, "export_suite", stricter)
    findings = validate(snapshot_of([*GOOD, ("SUBJ3", None, "2026-02-01")]))
    assert summary(findings) == [("error", "missing_site", (4,))]


def test_great_expectations_logs_no_subject_id(caplog, capfd):
    with caplog.at_level(logging.DEBUG), caplog.at_level(logging.DEBUG, "great_expectations"):
        assert validate(snapshot_of([*GOOD, *GOOD]), SITES)
    assert "great_expectations" in caplog.text
    assert "SUBJ" not in caplog.text + "".join(capfd.readouterr())


def test_validations_in_threads_do_not_mix():
    def rows_at_fault(count):
        return validate(snapshot_of([*daily_rows(count), ("LATE", "A", "2030-01-01")]))[0].rows

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(rows_at_fault, range(1, 7))) == [(count + 2,) for count in range(1, 7)]
