"""Says what to do first, and lists every site to call."""

from collections import Counter

from trialpace.records import wording
from trialpace.records.advice import Action
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.labels import RULES
from trialpace.reports.section import Detail, Section
from trialpace.reports.sections.options import deadline_actions
from trialpace.reports.table import Column, Table

TOP_ACTIONS = 3
_LONG_DAYS, _LEAST_DAYS = 180, 7
_VERBS = {"call": "Call", "close": "Consider closing", "chase_opening": "Chase", "chase_follow_up": "Chase"}


def top_actions(report: StudyReport) -> list[str]:
    """Words what to do about the deadline, and then about the sites with most at stake."""
    return [*deadline_actions(report), *(action_line(action, report) for action in _leading(report))]


def _leading(report: StudyReport) -> list[Action]:
    """Picks the sites for the first screen. With months to go, a few days at stake earn no place there."""
    likely, today = report.forecast.completion.get("0.5"), report.forecast.as_of
    is_long = _has_finish(report) and likely is not None and (likely - today).days > _LONG_DAYS
    worth = [
        one
        for one in advice_of(report).actions
        if not is_long or one.days >= _LEAST_DAYS or one.rule == "unseen"
    ]
    return worth[: TOP_ACTIONS - len(deadline_actions(report))]


def action_line(action: Action, report: StudyReport) -> str:
    where = ", ".join(filter(None, (action.name, action.country and wording.country(action.country))))
    site = wording.one_line(action.site_id, 40) + (f" ({wording.one_line(where, 80)})" if where else "")
    line = f"{_VERBS[action.kind]} site {site}: {action.reason}."
    if _has_finish(report) and action.kind == "close":
        delay = f"about {wording.span(action.days)}" if action.days else "under a day"
        line += f" That would delay the finish by {delay}"
        currency = advice_of(report).currency
        line += f" and save {wording.money(action.saving, currency, 2)}." if action.saving else "."
    elif _has_finish(report) and action.days:
        line += f" At stake: {wording.span(action.days)}."
    return f"{line} Contact: {wording.one_line(action.contact, 120)}" if action.contact else line


def calls_section(report: StudyReport) -> Section | None:
    actions = advice_of(report).actions
    if not actions:
        return None
    leading = _leading(report)
    rest = [one for one in actions if one not in leading]
    counts = Counter(map(_group, rest))
    lines = [f"{label}: {wording.plural(count, 'site')}." for label, count in counts.items()]
    note = (
        "Days at stake say how much sooner the study finishes if that one site gets going than if it stays "
        "as it is. For a site to close, they are the days lost. They do not add up over sites."
    )
    details: list[Detail] = [action_table(report), note * _has_finish(report)]
    return Section(
        "calls", "More sites to call" if leading and rest else "Sites to call", lines, details=details
    )


def action_table(report: StudyReport) -> Table:
    actions, currency = advice_of(report).actions, advice_of(report).currency
    columns = (
        *map(Column, ("Action", "Site", "Name", "Country", "Why")),
        Column("Days at stake", wording.count),
        Column(f"Saving, {currency}" if currency else "Saving", wording.count),
        Column("Contact"),
    )
    rows = [
        [
            *(_VERBS[one.kind], one.site_id, one.name, one.country and wording.country(one.country)),
            wording.sentence(one.reason),
            one.days if _has_finish(report) and one.rule != "unseen" else None,
            one.saving,
            one.contact,
        ]
        for one in actions
    ]
    return Table("Sites to call", columns, rows, f"actions_{report.forecast.as_of}.csv").filled()


def _group(action: Action) -> str:
    return _VERBS["close"] if action.kind == "close" else RULES[action.rule]


def _has_finish(report: StudyReport) -> bool:
    """Tells whether there is a likely finish. Without one, the days only rank the sites."""
    return report.forecast.state == "forecast" and report.forecast.completion.get("0.5") is not None
