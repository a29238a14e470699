"""A status or flag is applied or asked about, and a column about something else is left alone."""

import pytest

from tests.ingest.results import enrolled, errors, found


def table(column, *cells, date="enrolled_on"):
    rows = "".join(f'P{n},A,2026-01-{n + 1:02},"{cell}"\n' for n, cell in enumerate(cells))
    return f"subject,site,{date},{column}\n{rows}"


def subjects(export):
    return export.enrollments["subject_id"].tolist()


@pytest.mark.parametrize("date", ["enrolled_on", "rand_date"])
@pytest.mark.parametrize(
    ("column", "real", "marked", "noun"),
    [
        ("is_deleted", "0", "1", "deleted"),
        ("Deleted?", "", "x", "deleted"),
        ("deleted_at", "NULL", "2026-02-01 10:00", "deleted"),
        ("RecordVoided", "FALSE", "TRUE", "deleted"),
        ("Subject status", "Active", "Entered in error", "deleted"),
        ("Test patient", "No", "Yes", "test"),
        ("test_record___1", "0", "1", "test"),
        ("Is this a test record?", "Unchecked", "Checked", "test"),
        ("admin/is_test", "no", "yes", "test"),
        ("Status", "Active", "Withdrawn (duplicate)", "duplicate"),
        ("is_training", "0", "1", "test"),
        ("deleted_by", "", "admin", "deleted"),
        ("state", "active", "deleted", "deleted"),
        ("Approved", "Yes", "No", "rejected"),
        ("dummy", "N", "Y", "test"),
        ("Record type", "Real", "Training", "test"),
        ("Comments", "Test result is late", "TEST SUBJECT", "test"),
        ("duplicate", "0.0", "1.0", "duplicate"),
        ("Duplicate of", "", "P0", "duplicate"),
        ("Status", "Withdrawn", "Duplicate - see P0", "duplicate"),
        ("adjudication", "Pending", "Rejected", "rejected"),
        ("_validation_status", "validation_status_on_hold", "validation_status_not_approved", "rejected"),
        ("ReviewState", "hasIssues", "rejected", "rejected"),
        ("is_valid", "true", "false", "rejected"),
    ],
)
def test_a_marked_row_is_left_out_and_counted_in_the_rule_unless_where_decides(
    read, column, real, marked, noun, date
):
    text = table(column, real, marked, real, date=date)
    export = read(text)
    assert (subjects(export), export.findings) == (["P0", "P2"], ())
    assert export.rule.endswith(f"less 1 {noun} row")
    assert len(subjects(read(text, where={column: [real, marked]}))) == 3


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("ARM", ("Test", "Reference")),
        ("Treatment group", ("Dummy", "Active")),
        ("pregnancy_test", ("Y", "N")),
        ("test", ("PCR", "Antigen")),
        ("type", ("Test", "Reference")),
        ("given", ("Dummy", "Zorbamab") * 3),
        ("is_active", ("1", "1")),
        ("test_date", ("2026-01-01", "")),
        ("17p status", ("Deleted", "Normal")),
        ("graft_rejected", ("1", "0")),
        ("previous_status", ("Screen failure", "")),
        ("Status", ("submitted_via_app", "submitted_via_app")),
        ("Status", ("Removed from study", "Active")),
        ("protocol", ("v1.0", "v2.0", "v1.0", "v2.0")),
        ("study_id", "1234"),
    ],
)
def test_a_column_about_something_else_changes_nothing(read, column, cells):
    export = read(table(column, *cells))
    assert (len(subjects(export)), export.findings) == (len(cells), ())


@pytest.mark.parametrize("status", ["Parked", "4", "Randomized in error"])
def test_an_unknown_status_counts_with_a_randomization_date_and_is_a_question_without(read, status):
    export = read(table("Status", "Active", status, date="rand_date"))
    assert (len(subjects(export)), export.findings) == (2, ())
    assert errors(read(table("Status", "Active", status))) == ["unknown_status"]


def test_a_flag_in_other_codes_is_a_question_even_of_the_randomized(read):
    assert errors(read(table("deleted", 2, 1, 2, date="rand_date"))) == ["unknown_status"]


@pytest.mark.parametrize("column", ["is_removed", "Archived", "excluded"])
def test_a_flag_that_may_only_mean_a_withdrawal_is_a_question(read, column):
    assert (errors(read(table(column, 0, 1))), errors(read(table(column, 0, 0)))) == (["unknown_status"], [])


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("Screen failure reason", ("N/A", "Low Hb")),
        ("event", ("", "Screen failure")),
        ("now", ("Enrolled", "SF")),
        ("Eligible?", ("Yes", "No")),
    ],
)
def test_a_screen_failure_is_known_by_its_reason_or_its_words(read, column, cells):
    assert subjects(read(table(column, *cells))) == ["P0"]


@pytest.mark.parametrize(
    ("column", "usual", "odd", "asked"),
    [
        ("type", "Patient", "Test", False),
        ("Category", "", "duplicate", False),
        ("type", "Patient", "Training", True),
        ("whatever", "Real", "Test", True),
        ("is_active", "1", "0", True),
        ("Include?", "Yes", "No", True),
        ("inactive", "FALSE", "TRUE", True),
    ],
)
def test_a_mark_in_a_column_of_unclear_meaning_is_never_counted_in_silence(read, column, usual, odd, asked):
    text = table(column, *[usual] * 5, odd, date="rand_date")
    assert (errors(read(text)), len(subjects(read(text)))) == (["unknown_status"] * asked, 5 + asked)
    answered = read(text, where={column: usual})
    assert (len(subjects(answered)), answered.findings) == (5, ())


def test_many_screen_failures_are_no_question(read):
    export = read(table("Status", "Active", "Test", *["Screen failure"] * 20))
    assert (subjects(export), export.findings) == (["P0"], ())


def test_a_test_site_is_left_out_beside_real_ones(read):
    export = read("subject,site,date\n1,Leeds,2026-01-05\n2,Test Site,2026-01-06\n")
    assert subjects(export) == ["1"]


def test_a_flag_marks_all_of_a_subjects_rows_and_a_review_only_its_own(read):
    text = (
        "record_id,redcap_event_name,rand_date,test_record,review_status\n"
        "1,screening,,0,Rejected\n1,baseline,2026-01-05,,\n2,screening,,1,\n2,baseline,2026-01-06,,\n"
    )
    assert subjects(read(text)) == ["1"]


def test_the_duplicate_of_a_row_does_not_take_its_subject_along(read):
    export = read("subject,date,is_dup\n1,2026-01-05,0\n1,2026-01-06,1\n")
    assert (enrolled(export), export.excluded) == ([("1", None, "2026-01-05")], frozenset())


def test_a_marked_row_is_not_among_the_screened(read):
    text = "subject,seen,rand_date,status\n1,2026-01-02,2026-01-05,Active\n2,2026-01-03,,Test\n"
    assert read(text, screened="seen").screenings["subject_id"].tolist() == ["1"]


def test_a_subject_who_starts_after_a_screen_failure_was_screened_again(read):
    dm = "USUBJID,SITEID,RFSTDTC\n1,A,2026-02-01\n2,A,2026-01-06\n3,A,\n4,A,2026-01-20\n"
    ds = "USUBJID,DSDECOD,DSSTDTC\n" + "".join(f"{n},SCREEN FAILURE,2026-01-06\n" for n in (1, 2, 3, 4))
    export = read({"dm.csv": dm, "ds.csv": ds + "4,SCREEN FAILURE,2026-01-25\n"})
    assert (subjects(export), found(export)) == (["1"], {"rescreened": (2,)})
