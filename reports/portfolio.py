"""Writes the portfolio's page and its digest: first the studies with news, or with a decision due."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from urllib.parse import quote

from trialpace.records import wording
from trialpace.records.advice import Change
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import Digest, MailContent, StudyLine, advice_of
from trialpace.records.status import ENDED, FINAL
from trialpace.reports import silence, summary
from trialpace.reports.chart import Axis, date_axis
from trialpace.reports.finish import Finish
from trialpace.reports.labels import BADGES, Badge
from trialpace.reports.rendering import render, render_mail
from trialpace.reports.sections import concerns_of
from trialpace.reports.sections.changes import is_news, news
from trialpace.reports.sections.milestones import next_milestone
from trialpace.reports.sections.options import decision_line
from trialpace.reports.study import opening, what_to_do
from trialpace.reports.table import Column, Table, Value

GROUPS = {"new": "What is new", "decision": "Decisions due", "data": "Data in doubt", "rest": "The rest"}
_MOST_IN_GROUP = 25
_WEEK, _FORTNIGHT = dt.timedelta(7), dt.timedelta(14)


@dataclass(frozen=True)
class Entry:
    """A study as the portfolio shows it."""

    line: StudyLine
    states: tuple[str, ...]
    """Keys of BADGES, the most pressing first. A stale study also keeps the status that it had."""
    today: dt.date
    """The day by which its news ages."""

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
        report = self.line.report
        chance = summary.open_chance(report.forecast) if report else None
        return report.shown_chance(chance) if report and chance is not None else None

    @property
    def change(self) -> Change | None:
        """Compares with about four weeks ago, so that a slow slide adds up; else with the report before."""
        advice = self.line.report.advice if self.line.report else None
        return advice.since_month or advice.since_last if advice else None

    @property
    def rank(self) -> int:
        return list(BADGES).index(self.states[0])

    @cached_property
    def news(self) -> str:
        """Words a new status or a real move, unless the report has aged.

        Reports that come more often than weekly are also compared with a month ago, or a weekly digest would
        miss what the days between had brought.
        """
        report = self.line.report
        if report is None or (self.line.trouble and not report.silence):
            return ""
        advice, as_of = advice_of(report), report.forecast.as_of
        if (last := advice.since_last) is None or self.today - as_of > _FORTNIGHT:
            return ""
        for change in (last, advice.since_month if as_of - last.since < _WEEK else None):
            if change and is_news(change, report):
                return f"Since {wording.short_day(change.since)}: {news(change, report)}"
        return ""

    @cached_property
    def group(self) -> str:
        """Gives the first key of GROUPS that fits. No decision is asked for on data that are in doubt."""
        report = self.line.report
        if self.news:
            return "new"
        if self.line.trouble or "stale" in self.states or (report and report.has_gone_quiet):
            return "data"
        if report is None or not decision_line(report):
            return "decision" if report and report.milestones_at_risk else "rest"
        advice = advice_of(report)
        arose = [advice.decision.since] if advice.decision and advice.since_last else []
        arose += [wire.checked_on] if (wire := advice.last_tripwire) and wire.tripped else []
        return "new" if any(self.today - day < _WEEK for day in arose) else "decision"

    @property
    def top_action(self) -> str:
        """Words what to do first, unless the report is old or its data are in doubt."""
        report = self.line.report
        return "" if report is None or self.line.trouble else next(iter(what_to_do(report)), "")

    @property
    def remarks(self) -> list[str]:
        """Lists what is new, what is to be decided and what is in doubt. Standing calls are the lead's."""
        report = self.line.report
        if report is None or self.line.trouble:
            return [self.news] * bool(self.news)
        to_do = self.top_action if report.has_gone_quiet else decision_line(report)
        wire = advice_of(report).tripwire
        if wire and not to_do and report.status != "on_track" and report.forecast.enrolled < wire.enrolled:
            to_do = f"No decision is due before its tripwire on {wording.day(wire.by)}."
        return [*filter(None, [self.news, to_do]), *(f"In doubt: {line}" for line in concerns_of(report))]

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
    return render_mail(
        "digest_mail.html",
        "digest_mail.txt",
        f"{wording.one_line(digest.title, 60)}, {wording.short_day(digest.day)}: "
        + portfolio_headline(entries),
        **_overview(digest, entries),
    )


def entries_of(digest: Digest) -> list[Entry]:
    """Lists the studies by GROUPS, and within those by their status and their chance."""
    entries = []
    newest = max((line.report.forecast.as_of for line in digest.studies if line.report), default=digest.day)
    for line in digest.studies:
        # Exports may all lag behind the calendar. Only a study that has finished gets no newer one.
        today = digest.day if line.report and line.report.forecast.state in FINAL else newest
        states: set[str | None] = {line.trouble}
        if report := line.report:
            states.update(summary.states_of(report))
            if line.state != "planned" and any(one.code == "old_export" for one in report.findings):
                states.add("stale")
        if line.state != "recruiting" and not (report and report.status == "complete"):
            states.add(line.state)
        entries.append(
            Entry(line, tuple(state for state in BADGES if state in states) or ("waiting",), today)
        )
    return sorted(
        entries,
        key=lambda each: (list(GROUPS).index(each.group), each.rank, each.chance or 0, each.line.study),
    )


def portfolio_headline(entries: list[Entry]) -> str:
    """Counts the first three groups, as in "news from 2 studies, 1 decision due"."""
    new, due, doubtful, _ = (sum(entry.group == group for entry in entries) for group in GROUPS)
    parts = [
        f"news from {wording.plural(new, 'study', 'studies')}" * bool(new),
        f"{wording.plural(due, 'other decision' if new else 'decision')} due" * bool(due),
        f"data in doubt in {wording.plural(doubtful, 'study', 'studies')}" * bool(doubtful),
    ]
    return ", ".join(filter(None, parts)) or ("no news, and no decision due" if entries else "no studies yet")


def _overview(digest: Digest, entries: list[Entry]) -> dict[str, object]:
    counts = Counter(entry.states[0] for entry in entries)
    groups = {group: [entry for entry in entries if entry.group == group] for group in GROUPS}
    return {
        "digest": digest,
        "headline": f"{wording.sentence(portfolio_headline(entries))}.",
        "counts": [(badge, counts[state]) for state, badge in BADGES.items() if counts[state]],
        "groups": [
            (
                group,
                "Studies" if group == "rest" and own == entries else GROUPS[group],
                own[:_MOST_IN_GROUP],
                len(own[_MOST_IN_GROUP:]),
            )
            for group, own in groups.items()
            if own
        ],
    }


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
