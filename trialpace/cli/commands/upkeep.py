"""Defines the commands that look after a portfolio."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_json, print_problems, say
from trialpace.cli.parameters import Json, Portfolio, doc
from trialpace.records.errors import InputError
from trialpace.records.upkeep import DoctorCheck
from trialpace.records.wording import one_line, plural
from trialpace.tasks.config.portfolio import open_portfolio

_RESULTS = {"ok": "ok", "warning": "warning", "failed": "FAILED"}


def backup(
    portfolio: Portfolio,
    output: Annotated[Path, doc("A new folder, outside the portfolio. It will hold subject ids.")],
    *,
    json: Json = False,
) -> int:
    """Copy a portfolio, also while it is served. To restore it, run the copy, or move it into place."""
    from trialpace.tasks.upkeep.backup import back_up

    outcome = back_up(open_portfolio(portfolio), output)
    if json:
        print_json(outcome)
    else:
        studies, files = plural(outcome.studies, "study", "studies"), plural(outcome.files, "file")
        say(
            f"Copied {studies} to {output}: {files}, {outcome.bytes / 1e6:,.1f} MB.",
            *(f"Left for the next backup, since it is still being written: {one}" for one in outcome.skipped),
            *(f"Left out, since it holds a secret: {one}" for one in outcome.secrets),
        )
    print_problems(outcome.problems)
    return int(bool(outcome.problems))


def doctor(
    portfolio: Portfolio,
    *,
    test_mail: Annotated[str | None, doc("Also send a test mail to this address.")] = None,
    json: Json = False,
) -> int:
    """Check the settings, the folders, each source and the mail login, and say how to mend what fails.

    Run it as the user, and with the environment, of the nightly run. The exit status is 1 if a check fails.
    """
    checks = []
    for check in _checks(portfolio, test_mail):
        checks.append(check)
        if not json:
            print(f"{_RESULTS[check.result]:8}", one_line(f"{check.name}: {check.message}"), flush=True)
    failed, warned = (sum(check.result == result for check in checks) for result in ("failed", "warning"))
    if json:
        print_json({"checks": checks})
    else:
        print(f"\n{plural(len(checks), 'check')}: {failed or 'none'} failed, {plural(warned, 'warning')}.")
    return int(bool(failed))


def _checks(path: Path, test_mail: str | None) -> Iterator[DoctorCheck]:
    """Yields each check as it ends. Only a Secret block that must be read starts a Prefect server."""
    from trialpace.flows.runtime import blocks, server, serving
    from trialpace.tasks.upkeep.doctor import check_writable, examine, tried

    def settings() -> str:
        schedule = serving.schedule_of(open_portfolio(path))
        return f'They are valid. The schedule is "{schedule.cron}" in {schedule.timezone}.'

    def prefect() -> str:
        if server.configured_url():
            return f"The server at {server.reach_configured_server()} answers."
        check_writable(server.home())
        return f"trialpace starts its own server, in {server.home()}, which can be written."

    def read_block(name: str) -> str | None:
        if not server.configured_url():
            stack.enter_context(server.prefect_api())
        return blocks.read_block(name)

    yield tried("settings", settings)
    yield tried("Prefect", prefect)
    try:
        portfolio = open_portfolio(path)
    except (InputError, OSError):
        return
    with ExitStack() as stack:
        yield from examine(portfolio, test_mail, read_block)
