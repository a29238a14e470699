"""Shows the team's notes, each with the enrollments before and since. It claims no cause."""

import datetime as dt
from collections.abc import Sequence
from itertools import accumulate

from trialpace.records import wording
from trialpace.records.advice import NEW_DAYS
from trialpace.records.edition import Edition
from trialpace.records.log import Note, Period
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.document import Section
from trialpace.reports.table import Row, Table

_MOST_LINES, _RECENT_DAYS = 3, 35
_MOST_ROWS, _MOST_CHARACTERS = 30, 5000


def log_section(report: StudyReport) -> Section | None:
    """Tells each place's last note while it is recent or puts a call off, and lists the newest."""
    notes, today = advice_of(report).notes, report.forecast.as_of
    if not notes:
        return None
    latest = {(one.site_id, one.country): one for one in notes}.values()
    told = [one for one in latest if (today - one.date).days <= _RECENT_DAYS or (one.until or today) > today]
    told.sort(key=lambda one: one.date, reverse=True)
    lines = [_line(one) for one in told[:_MOST_LINES]]
    caution = "Enrollment rises and falls by itself, so a difference does not show that a step worked."
    # A country's edition has no workbook.
    lengths = accumulate(len(one.note) for one in notes[::-1][:_MOST_ROWS])
    shown = notes if isinstance(report, Edition) else notes[-sum(n <= _MOST_CHARACTERS for n in lengths) :]
    caution += f" The workbook has all {wording.count(len(notes))} notes." * (len(shown) < len(notes))
    return Section("log", "Notes from the log", lines, details=[log_table(shown, today), caution])


def latest_notes(report: StudyReport) -> dict[tuple[str | None, str | None], str]:
    """Words the last note on each site, by (site, None), and on each country, by (None, country)."""
    notes = advice_of(report).notes
    return {(one.site_id, None if one.site_id else one.country): quoted_note(one) for one in notes}


def quoted_note(note: Note) -> str:
    signed = ", ".join(filter(None, (note.owner, wording.short_day(note.date))))
    return f'"{wording.one_line(note.note, 160)}" ({signed})'


def _line(note: Note) -> str:
    country = note.country and wording.one_line(wording.country(note.country), 60)
    place = f"Site {wording.one_line(note.site_id, 40)}" if note.site_id else country or "The study"
    line = f"{place}: {quoted_note(note)}."
    if note.since and note.since.days >= NEW_DAYS:
        line += f" It enrolled {_count(note.since)} in the {_span(note.since.days)} since"
        if note.before:
            line += f", and {_count(note.before)} in the {_span(note.before.days)} before"
        line += "."
    return line


def _count(period: Period) -> str:
    return wording.count(period.enrolled) if period.enrolled else "nobody"


def _span(days: int) -> str:
    return wording.span(days).removeprefix("1 ")


def log_table(notes: Sequence[Note], today: dt.date) -> Table:
    rows: list[Row] = [
        {
            "Date": one.date,
            "Site": one.site_id,
            "Country": one.country and wording.country(one.country),
            "Note": one.note,
            "Owner": one.owner,
            "Until": one.until,
            "Enrolled before": one.before.enrolled if one.before else None,
            "Days before": one.before.days if one.before else None,
            "Enrolled since": one.since.enrolled if one.since else None,
            "Days since": one.since.days if one.since else None,
        }
        for one in reversed(notes)
    ]
    return Table.of("Log", rows, f"log_{today}.csv").filled()
