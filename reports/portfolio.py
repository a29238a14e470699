"""Writes the portfolio's page and its digest: the studies in order of their need for attention."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, replace
from urllib.parse import quote

from trialpace.records import wording
from trialpace.records.advice import Change
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import Digest, MailContent, StudyLine
from trialpace.records.status import ENDED
from trialpace.reports import silence, summary
from trialpace.reports.chart import Axis, date_axis
from trialpace.reports.finish import Finish
from trialpace.reports.labels import BADGES, Badge
from trialpace.reports.rendering import render, render_mail
from trialpace.reports.sections.changes import news
from trialpace.reports.sections.milestones import next_milestone
from trialpace.reports.study import opening, what_to_do
from trialpace.reports.table import Column, Table, Value

_NEED_ATTENTION = ("failed", "quarantined", "off_track", "at_risk", "milestone_at_risk", "stale", "held")
_MOST_IN_MAIL, _MOST_MOVERS = 40, 8
_LEAST_MOVE_DAYS = 7
_IS_NEWS = dt.timedelta(14)


@dataclass(frozen=True)
class Entry:
    """A study as the portfolio shows it."""

    line: StudyLine
    states: tuple[str, ...]
    """Keys of BADGES, the most pressing first. A stale study also keeps the status that it had."""

    @property
    def forecast(self) -> StudyForecast | None:
        return self.line.report.forecast if self.line.report else None

    @property
    def badges(self) -> list[Badge]:
        return [BADGES[state] for state in self.states]

    @property
    def path(self) -> str:
        """Gives the latest report's address within the reports folder."""
        return f"{quote(self.line.study, safe='')}/latest.html"

    @property
    def finish(self) -> Finish | None:
        known = self.forecast and self.forecast.state in ("forecast", "complete")
        return summary.finish_of(self.forecast) if self.forecast and known else None

    @property
    def chance(self) -> float | None:
        return summary.open_chance(self.forecast) if self.forecast else None

    @property
    def change(self) -> Change | None:
        """Compares with about four weeks ago, so that a slow slide adds up; else with the report before."""
        advice = self.line.report.advice if self.line.report else None
        return advice.since_month or advice.since_last if advice else None

    @property
    def moved(self) -> str:
        """Words a new status, or a move of the likely finish that is worth a reader's time."""
        change, report = self.change, self.line.report
        if change is None or report is None or (self.line.trouble and not report.silence):
            return ""
        is_news = change.status != report.status or abs(change.days or 0) >= _LEAST_MOVE_DAYS
        return f"Since {wording.short_day(change.since)}: {news(change, report)}" if is_news else ""

    @property
    def top_action(self) -> str:
        """Words what to do first, unless the report is old or its data are in doubt."""
        report = self.line.report
        return "" if report is None or self.line.trouble else next(iter(what_to_do(report)), "")

    @property
    def needs_attention(self) -> bool:
        return self.states[0] in _NEED_ATTENTION

    @property
    def outlook(self) -> str:
        """Tells the report's own opening, its chance and its count. The trouble has told of any silence."""
        if (report := self.line.report) is None:
            return ""
        if report.silence and self.line.trouble != "stale":
            readings = silence.what_is_missing(report.silence), silence.both_readings(report, report.silence)
            return f"{' '.join(readings)} {summary.enrolled_of_target(report.forecast)} enrolled."
        words = [summary.headline(report.forecast)] if report.silence else list(opening(report))
        if report.forecast.state not in ENDED:
            words.append(f"{wording.sentence(summary.progress_in_brief(report))}.")
        if report.open_milestones and not (report.is_about_events or report.milestones_at_risk):
            words.append(f"Events: {next_milestone(report)}.")
        if self.line.trouble or "stale" in self.states:
            words.insert(0, f"As of {wording.day(report.forecast.as_of)}:")
        return " ".join(filter(None, words))


def portfolio_page(digest: Digest) -> str:
    entries = entries_of(digest)
    return render(
        "portfolio.html",
        **_overview(digest, entries),
        entries=entries,
        summary=summary,
        axis=_timeline(digest.day, entries),
        download=studies_table(digest, entries),
    )


def digest_mail(digest: Digest) -> MailContent:
    entries = entries_of(digest)
    listed = entries[:_MOST_IN_MAIL]
    return render_mail(
        "digest_mail.html",
        "digest_mail.txt",
        f"{wording.one_line(digest.title, 60)}, {wording.short_day(digest.day)}: "
        + portfolio_headline(entries),
        **_overview(digest, entries),
        pressing=[entry for entry in listed if entry.needs_attention],
        others=[entry for entry in listed if not entry.needs_attention],
        left_out=len(entries) - len(listed),
    )


def entries_of(digest: Digest) -> list[Entry]:
    order = list(BADGES)
    entries = []
    for line in digest.studies:
        states: set[str | None] = {line.trouble}
        if report := line.report:
            states.update(summary.states_of(report))
            if line.state != "planned" and any(one.code == "old_export" for one in report.findings):
                states.add("stale")
        if line.state != "recruiting" and not (report and report.status == "complete"):
            states.add(line.state)
        entries.append(Entry(line, tuple(state for state in BADGES if state in states) or ("waiting",)))
    return sorted(entries, key=lambda each: (order.index(each.states[0]), each.chance or 0, each.line.study))


def portfolio_headline(entries: list[Entry]) -> str:
    pressing = sum(entry.needs_attention for entry in entries)
    if not pressing:
        return "no study needs attention" if entries else "no studies yet"
    studies = wording.plural(len(entries), "study", "studies")
    return f"{wording.count(pressing)} of {studies} {'needs' if pressing == 1 else 'need'} attention"


def _overview(digest: Digest, entries: list[Entry]) -> dict[str, object]:
    counts = Counter(entry.states[0] for entry in entries)
    movers = _movers(digest.day, entries)
    return {
        "movers": movers[:_MOST_MOVERS],
        "more_movers": len(movers[_MOST_MOVERS:]),
        "digest": digest,
        "headline": f"{wording.sentence(portfolio_headline(entries))}.",
        "counts": [(badge, counts[state]) for state, badge in BADGES.items() if counts[state]],
    }


def _movers(today: dt.date, entries: list[Entry]) -> list[Entry]:
    """Ranks what moved: new statuses, then the longest moves. A report ages out of the list."""
    ranked = []
    for entry in entries:
        if entry.moved and entry.change and (report := entry.line.report):
            if today - report.forecast.as_of > _IS_NEWS:
                continue
            ranked.append((entry.change.status == report.status, -abs(entry.change.days or 0), entry))
    return [entry for *_, entry in sorted(ranked, key=lambda each: each[:2])]


def _timeline(today: dt.date, entries: list[Entry]) -> Axis:
    """Makes an axis for most finishes and deadlines. A few far ones run off its edge, to leave room."""
    days = sorted(
        day
        for entry in entries
        if entry.forecast and entry.finish and entry.forecast.state == "forecast"
        for day in (entry.finish.early, entry.finish.likely, entry.finish.late, entry.forecast.deadline)
        if day
    ) or [today]
    first, last = days[len(days) // 20], days[-1 - len(days) // 10]
    margin = dt.timedelta(max((last - first).days // 12, 45))
    axis = date_axis(first - margin, last + margin)
    # The column is narrower than a chart: it has room for five years, but not for three months with theirs.
    is_crowded = len(axis.ticks) > 2 and not axis.ticks[0][1].isdigit()
    return replace(axis, ticks=axis.ticks[::2]) if is_crowded else axis


def studies_table(digest: Digest, entries: list[Entry]) -> Table:
    columns = [
        *map(Column, ("Study", "Title", "Status", "As of", "Enrolled", "Target", "Deadline")),
        Column("Chance on time", wording.probability),
        *map(Column, ("Early finish (10%)", "Likely finish", "Late finish (90%)", "Days moved")),
    ]
    rows = []
    for entry in entries:
        status = ", ".join(badge.label for badge in entry.badges)
        row: list[Value] = [entry.line.study, entry.line.title, status]
        if forecast := entry.forecast:
            row += [forecast.as_of, forecast.enrolled, forecast.target, forecast.deadline, entry.chance]
        if finish := entry.finish:
            row += [finish.early, finish.likely, finish.late, entry.change.days if entry.change else None]
        rows.append([*row, *[None] * (len(columns) - len(row)), entry.top_action or None])
    return Table("Studies", [*columns, Column("Top action")], rows, f"studies_{digest.day}.csv")
