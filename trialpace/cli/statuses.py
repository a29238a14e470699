"""Prints the status of a study, and the outcome of a night."""

from collections.abc import Sequence

from trialpace.cli.output import print_json, print_problems, say
from trialpace.records.outcome import NightOutcome, StudyStatus
from trialpace.records.wording import plural
from trialpace.reports.labels import SEVERITIES
from trialpace.reports.status import headline


def print_status(status: StudyStatus) -> None:
    say(f"{status.study}: {headline(status)}" if status.study else "The portfolio's own mail:")
    lines = [status.message]
    if export := status.export:
        state = "accepted" if export.accepted else "not accepted"
        lines.append(f"Last export: {', '.join(export.files)}, as of {export.as_of}, {state}.")
    for finding in status.findings:
        if finding.message not in (status.message or ""):
            lines.append(f"{SEVERITIES[finding.severity]}: {finding.message}")
    for mail in status.mail:
        state, end = "Unsent" if mail.state == "pending" else "Refused", mail.detail and f": {mail.detail}"
        what = f"{mail.kind} for {mail.country}" if mail.country else mail.kind
        lines.append(f"{state} mail ({what}) to {mail.recipient}{end or '.'}")
    say(*lines, indent=2)


def print_night(
    night: NightOutcome, json: bool, before: Sequence[str] = (), after: Sequence[str] = ()
) -> None:
    """Prints a night as JSON, or else as text with the lines that go `before` and `after` it."""
    if json:
        studies = [
            {**dict(one.status), "reported": one.reported, "not_used": one.not_used} for one in night.studies
        ]
        print_json({**dict(night), "studies": studies})
    else:
        say(*before)
        for one in night.studies:
            say(f"{one.status.study}: {headline(one.status)}")
            say(one.status.message, *(f"Not used: {why}" for why in one.not_used), indent=2)
        reports = plural(sum(one.reported for one in night.studies), "new report")
        mail = f"{plural(night.mail.sent, 'mail')} sent, {night.mail.unsent:,} left in the outbox"
        print(f"\n{reports}; {mail}.", *after, sep="\n")
    print_problems([*night.problems, *night.mail.problems])
