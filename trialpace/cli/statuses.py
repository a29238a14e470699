"""Prints the statuses of studies and the outcome of a night, for the portfolio's commands."""

import sys
from collections.abc import Iterator

from trialpace.cli.output import print_json
from trialpace.records.outcome import NightOutcome, StudyOutcome, StudyStatus
from trialpace.records.wording import one_line, plural
from trialpace.reports.labels import SEVERITIES
from trialpace.reports.status import headline


def details(status: StudyStatus) -> Iterator[str]:
    if status.message:
        yield status.message
    if export := status.export:
        state = "accepted" if export.accepted else "not accepted"
        yield f"Last export: {', '.join(export.files)}, as of {export.as_of}, {state}."
    for finding in status.findings:
        if finding.message not in (status.message or ""):
            yield f"{SEVERITIES[finding.severity]}: {finding.message}"
    for mail in status.mail:
        state = "Unsent" if mail.state == "pending" else "Refused"
        yield f"{state} mail ({mail.kind}) to {mail.recipient}" + (f": {mail.detail}" if mail.detail else ".")


def say(text: str, indent: int = 0) -> None:
    """Prints one line, in which names from files cannot move the cursor or start another."""
    print(" " * indent + one_line(text))


def print_progress(outcome: StudyOutcome, done: int, total: int) -> None:
    if outcome.reported or outcome.status.is_faulty:
        what = outcome.status.trouble if outcome.status.is_faulty else "new report"
        print(one_line(f"[{done}/{total}] {outcome.status.study}: {what}"), file=sys.stderr)


def print_night(night: NightOutcome) -> None:
    for outcome in night.studies:
        say(f"{outcome.status.study}: {headline(outcome.status)}")
        for line in filter(None, [outcome.status.message, *(f"Not used: {why}" for why in outcome.not_used)]):
            say(line, 2)
    reports = plural(sum(outcome.reported for outcome in night.studies), "new report")
    print(f"\n{reports}; {plural(night.mail.sent, 'mail')} sent, {night.mail.unsent:,} left in the outbox.")


def print_decision(decision: str, night: NightOutcome, json: bool) -> int:
    """Prints what a person's decision led to, and returns the exit status."""
    if json:
        print_json(night_json(night))
    else:
        say(decision)
        print_night(night)
    print_problems(night)
    return int(night.is_faulty)


def print_problems(night: NightOutcome) -> None:
    for problem in (*night.problems, *night.mail.problems):
        print(f"trialpace: {one_line(problem)}", file=sys.stderr)


def night_json(night: NightOutcome) -> dict[str, object]:
    studies = [
        {**outcome.status.model_dump(mode="json"), "reported": outcome.reported, "not_used": outcome.not_used}
        for outcome in night.studies
    ]
    return {**night.model_dump(mode="json"), "studies": studies}
