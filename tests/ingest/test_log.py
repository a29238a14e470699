"""The team's log, as people and Excel save it."""

import datetime as dt

import pandas as pd
import pytest
import xlsxwriter

from trialpace.tasks.ingest.log import MOST_ROWS, log_files, read_log

TODAY = dt.date(2026, 3, 31)
HEADER = "date,site_id,country,note,owner,until\n"
EXPECTED = [
    (dt.date(2026, 3, 2), "7", None, "Apotheke in Zürich geschlossen", "Jürgen", dt.date(2026, 4, 15)),
    (dt.date(2026, 3, 9), None, "Spain", "Total of 3, then none", None, None),
]


def read(tmp_path, content, order=None):
    (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(log_files(tmp_path), order, TODAY)


def facts(log):
    return [(one.date, one.site_id, one.country, one.note, one.owner, one.until) for one in log.notes]


@pytest.mark.parametrize(
    ("encoding", "separator", "form"),
    [
        ("utf-8-sig", ",", "%Y-%m-%d"),
        ("cp1252", ";", "%d.%m.%Y"),
        ("utf-16", "\t", "%m/%d/%Y"),
        ("cp1252", ",", "%d-%b-%y"),
    ],
)
def test_excels_text_files_give_the_same_notes(tmp_path, encoding, separator, form):
    table = pd.DataFrame(EXPECTED, columns=["Date", "Site ID", "Country", "Note", "Owner", "Until"])
    table = table.astype({"Date": "datetime64[s]", "Until": "datetime64[s]"})
    text = table.to_csv(index=False, sep=separator, date_format=form, lineterminator="\r\n")
    log = read(tmp_path, f"{text}{separator * 5}\r\n".encode(encoding))
    assert (facts(log), log.findings) == (EXPECTED, ())


def test_a_workbook_is_read_beside_the_file_that_it_was_saved_from_and_its_lock_is_not(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "Log.xlsx", {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Help").write_row(0, 0, ["Column", "Meaning"])
        sheet = book.add_worksheet()
        for at, row in enumerate([HEADER.strip().split(","), *EXPECTED]):
            sheet.write_row(at, 0, [7 if cell == "7" else cell for cell in row])
    (tmp_path / "~$Log.xlsx").write_bytes(b"\x06Jurgen")
    log = read(tmp_path, f'{HEADER}2026-03-09,,Spain,"Total of 3, then none",,\n')
    assert (facts(log), log.findings) == (EXPECTED, ())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("SECRET,7,,SECRET,,", "not a whole date"),
        ("2026-02-30,7,,SECRET,,", "not a whole date"),
        ("2026-03-02,7,,SECRET,,SECRET", '"until" is not'),
        ("03/02/2026,7,,SECRET,,", "day-first or month-first"),
        ("2062-03-02,7,,SECRET,,", "in the future"),
        ("2026-03-02,7,,SECRET,,2025-04-01", "before its date"),
        ("2026-03-02,7,,,SECRET,", "no date or no note"),
        ("2026-03-02,7,,SECRET, and more,Ana,2026-04-01", "more cells"),
    ],
)
def test_a_bad_row_is_named_without_its_text_and_the_others_count(tmp_path, row, cause):
    log = read(tmp_path, f"{HEADER}2026-03-01,,,First,,\n{row}\n2026-03-03,,,Last")
    (finding,) = log.findings
    assert [one.note for one in log.notes] == ["First", "Last"]
    assert (finding.severity, finding.rows) == ("warning", (3,))
    assert cause in finding.message
    assert "SECRET" not in finding.message


@pytest.mark.parametrize("last", ["Third", 'Third"', '"Third, and\nlast"'])
def test_a_quotation_mark_that_is_not_closed_swallows_no_other_row(tmp_path, last):
    log = read(
        tmp_path, f'{HEADER}2026-03-01,7,,"Called,Ana,\n2026-03-02,8,,Second,,\n2026-03-03,,,{last},,\n'
    )
    assert [(one.site_id, one.note[:6].strip('",'), one.owner) for one in log.notes] == [
        ("7", "Called", "Ana"),
        ("8", "Second", None),
        (None, "Third", None),
    ]


def test_the_setting_orders_dates_that_do_not_show_their_own_order(tmp_path):
    assert read(tmp_path, "date,note\n03/02/2026,Called\n", "dmy").notes[0].date == dt.date(2026, 2, 3)


@pytest.mark.parametrize(
    "content",
    [b"", b"%PDF-1.7", b"PK\3\4SECRET", "when,what\n1,SECRET\n"],
)
def test_a_file_that_cannot_be_read_is_a_finding(tmp_path, content):
    log = read(tmp_path, content)
    assert [one.code for one in log.findings] == ["log_unreadable"]
    assert "SECRET" not in log.findings[0].message


def test_too_many_rows_are_refused(tmp_path):
    log = read(tmp_path, "date,note\n" + "2026-03-01,Called\n" * (MOST_ROWS + 1))
    assert "limit of 2,000 rows" in log.findings[0].message
