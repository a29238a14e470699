"""Defines the commands by which a person decides on an export or a report."""

import datetime as dt
import getpass
from pathlib import Path
from typing import Annotated

from trialpace.cli.parameters import Json, Portfolio, Study, doc
from trialpace.tasks.config.portfolio import StudyFolder, open_portfolio

By = Annotated[str | None, doc("Who decides it. By default your login name.")]
Reason = Annotated[str, doc("Why. It is stored, and shown in the report or the mail, so name no subject.")]


def accept(
    portfolio: Portfolio,
    study: Study,
    *,
    reason: Reason,
    by: By = None,
    export: Annotated[Path | None, doc("Its file name. By default the one that holds the study up.")] = None,
    json: Json = False,
) -> int:
    """Accept a quarantined export that is right after all, and report on it.

    The next run mails the report, as does `serve` within a minute. For a silent study, this confirms that
    its export is up to date.
    """
    from trialpace.tasks.nightly.decisions import accept_export

    folder, by, now = _begin(portfolio, study, by)
    head = accept_export(folder, export.name if export else None, by, reason, now)
    return _follow_up(folder, f"Accepted {', '.join(head.files)} on the word of {by}.", json)


def withdraw(
    portfolio: Portfolio,
    study: Study,
    *,
    reason: Reason,
    by: By = None,
    export: Annotated[Path | None, doc("Its file name. By default the newest that was accepted.")] = None,
    json: Json = False,
) -> int:
    """Withdraw an accepted export that is wrong, with the reports that were made from it.

    The next run mails a correction, as does `serve` within a minute. `accept --export` undoes it.
    """
    from trialpace.tasks.nightly.decisions import withdraw_export

    folder, by, now = _begin(portfolio, study, by)
    head = withdraw_export(folder, export.name if export else None, by, reason, now)
    return _follow_up(folder, f"Withdrew {', '.join(head.files)}, as of {head.as_of}.", json)


def release(
    portfolio: Portfolio,
    study: Study,
    *,
    number: Annotated[int | None, doc("Of the report that you read, so that no newer is released.")] = None,
    by: By = None,
    json: Json = False,
) -> int:
    """Release a report that is held for review, and make it the study's latest.

    The next run mails it, as does `serve` within a minute.
    """
    from trialpace.tasks.nightly.decisions import release_report

    folder, by, now = _begin(portfolio, study, by)
    head = release_report(folder, number, by, now)
    return _follow_up(folder, f"Released the report with data to {head.as_of} on the word of {by}.", json)


def _begin(portfolio: Path, study: str, by: str | None) -> tuple[StudyFolder, str, dt.datetime]:
    """Gives the study, the person and the time of a decision."""
    person = getpass.getuser() if by is None else by
    return open_portfolio(portfolio).study(study), person, dt.datetime.now(dt.UTC)


def _follow_up(study: StudyFolder, decision: str, json: bool) -> int:
    """Brings the study and the portfolio's page up to date. The mail waits for the next run."""
    from trialpace.cli.statuses import print_night
    from trialpace.flows.night import run_night

    night = run_night(study.portfolio, dt.datetime.now(dt.UTC), study.id, send_mail=False, fetch_first=False)
    print_night(night, json, before=[decision])
    return int(night.is_faulty)
