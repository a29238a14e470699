"""Show each study's last export, forecast, findings and unsent mail, and the last run."""

from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Json, Portfolio, doc


def command(
    portfolio: Portfolio,
    *,
    study: Annotated[str | None, doc("Show only this study.")] = None,
    check: Annotated[
        bool,
        doc("Exit with 1 if a study is failed, quarantined or stale, mail is stuck, or a run is overdue."),
    ] = False,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio, statuses_of
    from trialpace.api.upkeep import health
    from trialpace.cli.statuses import details, say
    from trialpace.records.wording import plural
    from trialpace.reports.status import headline

    opened = open_portfolio(portfolio)
    statuses, own = statuses_of(opened, study)
    shown = [*statuses, *filter(None, [own])]
    run, faults = health(opened, shown)
    if json:
        mail = [one.model_dump(mode="json") for one in own.mail] if own else []
        studies = [status.model_dump(mode="json") for status in statuses]
        upkeep = {"last_run": run and run.model_dump(mode="json"), "faults": faults}
        print_json({"studies": studies, "mail": mail, **upkeep})
        return int(check and bool(faults))
    for status in shown:
        say(f"{status.study}: {headline(status)}" if status.study else "The portfolio's own mail:")
        for line in details(status):
            say(line, 2)
    if not statuses:
        print("The portfolio has no studies yet. Add one with: trialpace init")
    if run:
        done = f"{plural(run.reports, 'new report')}, {plural(run.sent, 'mail')} sent"
        print(f"\nLast run: {opened.local(run.started_at):%Y-%m-%d %H:%M %Z}; {done}.")
    else:
        print("\nLast run: none on record.")
    if check:
        for line in [f"Check failed: {fault}" for fault in faults] or ["Check passed."]:
            say(line)
    return int(check and bool(faults))
