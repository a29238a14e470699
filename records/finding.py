"""Something that a user should know about their data."""

from collections.abc import Iterable
from typing import Literal

from trialpace.records.base import Record

Severity = Literal["error", "warning", "info"]


class Finding(Record):
    """An error quarantines the export; the rest are shown in its report.

    Findings reach mail and logs, so they point at rows and never name a subject.
    """

    severity: Severity
    code: str
    message: str
    rows: tuple[int, ...] = ()
    """Rows of the file as a spreadsheet numbers them: from 1, the header included."""


def blocking(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.severity == "error")
