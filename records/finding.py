"""Defines the findings: what a user should know about their data."""

from collections.abc import Iterable
from typing import Literal, get_args

from trialpace.records.base import Record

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


def finding(severity: Severity, code: str, message: str, rows: Iterable[int] = ()) -> Finding:
    """Makes a finding, with each of its rows once and in order."""
    return Finding(severity=severity, code=code, message=message, rows=tuple(sorted(set(map(int, rows)))))


def worst_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda one: get_args(Severity).index(one.severity)))
