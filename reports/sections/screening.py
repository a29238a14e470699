"""Shows the screening funnel, and says when to stop screening."""

import datetime as dt
from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.report import StudyReport
from trialpace.records.screening import Funnel, Screening, StopAdvice
from trialpace.records.status import ENDED
from trialpace.reports.document import Detail, Section
from trialpace.reports.finish import Finish
from trialpace.reports.sections.options import NEWS_DAYS
from trialpace.reports.table import Column, Row, Table

_SOON_DAYS = 60


def screening_section(report: StudyReport) -> Section | None:
    forecast, screening = report.forecast, report.forecast.screening
    if screening is None:
        return None
    lines, stop = _funnel_lines(screening), screening.stop
    if report.study_state in ENDED:
        lines = lines[:1]
    first = stop and stop.count_reached["0.1"]
    urgent = bool(first and (first - forecast.as_of).days <= _SOON_DAYS)
    details: list[Detail] = []
    if stop is not None:
        dates = _date_lines(stop, forecast.as_of)
        lines[:0] = [stop_line(stop, forecast.horizon), *dates * urgent]
        details += dates * (not urgent)
    if screening.unused_because and forecast.state == "forecast":
        lines.append(f"The forecast uses randomizations alone: {screening.unused_because}.")
    if screening.lag is not None:
        details.append(
            f"Four in five of those who pass are randomized {screening.lag.short} to {screening.lag.long} "
            "days after screening. Pass rates allow for the undecided, and a site with few subjects is given "
            "a rate near the study's."
        )
    for kind, funnels in (("Country", screening.countries), ("Site", screening.sites)):
        if len(funnels) > 1:
            details.append(_table(kind, funnels, forecast.as_of))
    return Section("screening", "Screening", lines, details=details, urgent=urgent)


def stop_line(stop: StopAdvice, horizon: dt.date, whose: str = "") -> str:
    outcome = (
        f"The chance of reaching the target is then {wording.probability(stop.probability)}, and it would be "
        f"passed by about {wording.plural(round(stop.overshoot), 'subject')}."
    )
    if stop.more_to_screen == 0:
        return f"Screening{whose} can stop now. {outcome}"
    finish = Finish.of(stop.count_reached, horizon)
    count = f"{wording.count(stop.at_screened)} screened{whose}: {wording.count(stop.more_to_screen)} more"
    if finish.likely is None:
        return (
            f"A chance of {wording.probability(stop.probability)} of reaching the target takes {count}. "
            "As things stand, so many are unlikely to be screened."
        )
    when = f"around {finish.long(finish.likely)} (80% range: {finish.range})"
    return f"Stop screening at {count}, likely {when}. {outcome}"


def _date_lines(stop: StopAdvice, today: dt.date) -> list[str]:
    """Words the last day of screening, for a study whose sites need a date."""
    if not stop.more_to_screen or stop.on_date is None or stop.overshoot_on_date is None:
        return []
    lines, wire, last = [], stop.tripwire, stop.last_tripwire
    if last and (today - last.by).days < NEWS_DAYS:
        outcome = "tripped: fewer than" if last.tripped else "held: at least"
        lines.append(f"The tripwire {outcome} {last.screened:,} were screened by {wording.day(last.by)}.")
    if wire:
        later = f"about {wording.day(wire.later_date)}" if wire.later_date else "much later"
        return [
            *lines,
            f"If sites need a date, plan for {wording.day(stop.on_date)}, but do not make it final yet. If "
            f"fewer than {wire.screened:,} are screened by {wording.day(wire.by)}, it moves to {later}.",
        ]
    return [
        *lines,
        f"If sites need a date, make it {wording.day(stop.on_date)}. That gives a chance of "
        f"{wording.probability(stop.probability_on_date)}, and passes the target by about "
        f"{wording.plural(round(stop.overshoot_on_date), 'subject')}.",
    ]


def _funnel_lines(screening: Screening) -> list[str]:
    funnel = screening.funnel
    lines = [
        f"{wording.count(funnel.screened)} screened: {wording.count(funnel.randomized)} randomized, "
        f"{wording.count(funnel.failed)} failed and {wording.count(funnel.in_screening)} in screening."
    ]
    if funnel.pass_rate and screening.lag:
        after = f"typically after {wording.plural(screening.lag.median, 'day')}"
        lines.append(
            f"About {wording.percent(funnel.pass_rate.estimate)} pass, "
            f"{after if screening.lag.median else 'mostly on the same day'}."
        )
        if funnel.in_screening:
            lines[-1] += (
                f" Of those in screening, expect about {wording.count(funnel.expected)} to be randomized."
            )
    if screening.overdue:
        lines.append(
            f"Of those in screening, {wording.plural(screening.overdue, 'has', 'have')} waited longer than "
            "almost anyone who passed. Check whether they failed."
        )
    return lines


def _table(kind: str, funnels: Sequence[Funnel], as_of: dt.date) -> Table:
    rows: list[Row] = [
        {
            kind: wording.country(one.name or "") if kind == "Country" else one.name,
            "Screened": one.screened,
            "In screening": one.in_screening,
            "Failed": one.failed,
            "Randomized": one.randomized,
            Column("Pass rate", wording.percent): one.pass_rate.estimate if one.pass_rate else None,
            Column("Low (5%)", wording.percent): one.pass_rate.low if one.pass_rate else None,
            Column("High (95%)", wording.percent): one.pass_rate.high if one.pass_rate else None,
        }
        for one in sorted(funnels, key=lambda one: -one.screened)
    ]
    return Table.of(f"Screening by {kind.lower()}", rows, f"screening_by_{kind.lower()}_{as_of}.csv").filled()
