"""Defines the findings: what a user should know about their data."""

from collections.abc import Iterable
from typing import Literal, get_args

from trialpace.records.base import Record
from trialpace.records.errors import InputError
from trialpace.records.wording import listed

Severity = Literal["error", "warning", "info"]


class Finding(Record):
    """Something to know about the data. An error quarantines the export; the rest are shown in its report.

    Findings reach mail and logs, so they point at rows and never name a subject.
    """

    severity: Severity
    code: str
    message: str
    rows: tuple[int, ...] = ()
    """Rows of the file as a spreadsheet numbers them: from 1, the header included."""


def blocking(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(one for one in findings if one.severity == "error")


def raise_if_blocking(findings: Iterable[Finding]) -> None:
    if errors := blocking(findings):
        raise InputError(" ".join(error.message for error in errors))


def finding(severity: Severity, code: str, message: str, rows: Iterable[int] = ()) -> Finding:
    """Makes a finding, with each of its rows once and in order."""
    return Finding(severity=severity, code=code, message=message, rows=tuple(sorted(set(map(int, rows)))))


def finding_at(place: str, rows: Iterable[int], severity: Severity, code: str, text: str) -> Finding:
    """Makes a finding whose message opens with the place and its first few rows.

    Row 0 marks an enrollment from an earlier increment, which is not in this file, and is left out.
    """
    if numbers := sorted({int(row) for row in rows if row}):
        place += f", {'row' if len(numbers) == 1 else 'rows'} {listed(list(map(str, numbers)), 5)}"
    return finding(severity, code, f"{place}: {text}", numbers)


def worst_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda one: get_args(Severity).index(one.severity)))
