"""Records the last nightly run, and says whether a portfolio needs its operator."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

from cronsim import CronSim, CronSimError
from pydantic import ValidationError

from trialpace.records.outcome import MailOutcome, StudyOutcome, StudyStatus
from trialpace.records.upkeep import LastRun
from trialpace.records.wording import listed, plural
from trialpace.tasks.config.portfolio import Portfolio
from trialpace.tasks.files import locked, write_atomically

GRACE = dt.timedelta(hours=2)
"""How long a run may take, or start late, before it counts as overdue."""

_NICKNAMES = {"@hourly": "0 * * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


def record_run(
    portfolio: Portfolio,
    started_at: dt.datetime,
    studies: Sequence[StudyOutcome],
    mail: MailOutcome,
    problems: Sequence[str],
) -> None:
    run = LastRun(
        started_at=started_at,
        finished_at=dt.datetime.now(dt.UTC),
        studies=len(studies),
        reports=sum(outcome.reported for outcome in studies),
        sent=mail.sent,
        unsent=mail.unsent,
        problems=tuple(problems),
    )
    with locked(portfolio.storage.lock):
        write_atomically(_file(portfolio), run.model_dump_json())


def last_run(portfolio: Portfolio) -> LastRun | None:
    try:
        return LastRun.model_validate_json(_file(portfolio).read_bytes())
    except (OSError, ValidationError):
        return None


def overdue_at(portfolio: Portfolio, started_at: dt.datetime) -> dt.datetime:
    """Returns when the run after this one should have ended: one step of the schedule later, plus some grace.

    Counting from the run, not from the schedule's times, suits a scheduler that starts it at another hour.
    """
    cron = portfolio.settings.schedule.cron
    cron, start = _NICKNAMES.get(cron.strip().lower(), cron), portfolio.local(started_at)
    # Prefect starts a run a few seconds early.
    start += dt.timedelta(seconds=30)
    try:
        after, before = next(CronSim(cron, start)), next(CronSim(cron, start, reverse=True))
        step = after.astimezone(dt.UTC) - before.astimezone(dt.UTC)
    except (CronSimError, StopIteration):
        step = dt.timedelta(1)
    return started_at + step + min(step, GRACE)


def faults(portfolio: Portfolio, statuses: Sequence[StudyStatus], now: dt.datetime) -> list[str]:
    """Lists what `status --check` fails for. A status without a study is that of the portfolio's own mail."""
    found = []
    for trouble in ("failed", "quarantined", "stale"):
        if names := [status.study for status in statuses if status.trouble == trouble]:
            found.append(f"{plural(len(names), 'study is', 'studies are')} {trouble}: {listed(names)}.")
    run = last_run(portfolio)
    if stuck := _stuck_mail(portfolio, statuses, run):
        found.append(f"Mail is stuck or was refused: {listed(stuck)}.")
    if run is None:
        return [*found, "No nightly run of the whole portfolio is on record. Start trialpace run or serve."]
    when = f"{portfolio.local(run.started_at):%Y-%m-%d %H:%M}"
    if now > overdue_at(portfolio, run.started_at):
        found.append(
            f"The nightly run is overdue: the last began {when}, and the schedule is "
            f'"{portfolio.settings.schedule.cron}". Check that trialpace serve or your scheduler is running.'
        )
    elif run.started_at > now + GRACE:
        found.append(f"The last run is dated {when}, which is in the future. Check the clock, and run again.")
    return [*found, *run.problems]


def _stuck_mail(portfolio: Portfolio, statuses: Sequence[StudyStatus], run: LastRun | None) -> list[str]:
    """Names the owners of mail that was tried or passed over. Without [email], mail is meant to stay."""
    if not portfolio.settings.email:
        return []
    passed_over = bool(run and run.unsent)
    return [
        status.study or "the portfolio's own"
        for status in statuses
        if any(mail.state == "refused" or mail.attempts or mail.detail or passed_over for mail in status.mail)
    ]


def _file(portfolio: Portfolio) -> Path:
    return portfolio.storage.state_folder / "last-run.json"
