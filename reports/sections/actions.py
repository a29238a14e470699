"""Says what to do first, and lists every site to call."""

from trialpace.records import wording
from trialpace.records.advice import Action
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.labels import RULES
from trialpace.reports.section import Detail, Section
from trialpace.reports.sections.options import decision
from trialpace.reports.table import Column, Table

TOP_ACTIONS = 3
_MOST_NAMED = 12
_VERBS = {"call": "Call", "close": "Consider closing", "chase_opening": "Chase", "chase_follow_up": "Chase"}


def top_actions(report: StudyReport) -> list[str]:
    """Words the sites with most at stake, and then the decision to take about the deadline, if any."""
    actions = advice_of(report).actions
    lines = [action_line(action, report) for action in actions[:TOP_ACTIONS]]
    return [*lines, *filter(None, [decision(report)])]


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
    lines = []
    for label in (*RULES.values(), _VERBS["close"]):
        if names := [
            wording.one_line(one.site_id, 40) for one in actions[TOP_ACTIONS:] if _group(one) == label
        ]:
            lines.append(f"{label}: site{'s' * (len(names) > 1)} {wording.listing(names, _MOST_NAMED)}.")
    note = (
        "Days at stake say how much sooner the study finishes if that one site gets going than if it stays "
        "as it is. For a site to close, they are the days lost. They do not add up over sites."
    )
    details: list[Detail] = [action_table(report), note * _has_finish(report)]
    return Section("calls", "More sites to call" if lines else "Sites to call", lines, details=details)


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
