"""Says what to do first, and lists every site to call."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.advice import Action, PastAction
from trialpace.records.edition import Edition
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.document import Detail, Section
from trialpace.reports.sections.log import quoted_note
from trialpace.reports.sections.options import deadline_actions, priced
from trialpace.reports.table import Row, Table

TOP_ACTIONS = _MOST_RECOVERED = 3
_LONG_DAYS, _LEAST_DAYS = 180, 7
_VERBS = {"call": "Call", "close": "Consider closing", "chase_opening": "Chase", "chase_follow_up": "Chase"}


def top_actions(report: StudyReport) -> list[str]:
    """Words what to do about the deadline, then the new calls and, if there is room, the standing ones."""
    return _lines(report)[0]


def new_calls(report: StudyReport) -> list[Action]:
    """Picks the calls that are worth a mail and were first named, or came back, in the last week."""
    return [
        one for one in _worth_a_mail(report, advice_of(report).actions) if one.is_new(report.forecast.as_of)
    ]


def _worth_a_mail(report: StudyReport, actions: Sequence[Action]) -> list[Action]:
    """With months to go, a few days at stake matter only to a promise, a country, or a team that asked."""
    likely, today = report.forecast.completion.get("0.5"), report.forecast.as_of
    is_long = _has_finish(report) and likely is not None and (likely - today).days > _LONG_DAYS
    return [
        one
        for one in actions
        if not is_long
        or isinstance(report, Edition)
        or one.days >= _LEAST_DAYS
        or one.rule == "unseen"
        or one.is_slipping
        or (one.back_on and one.is_new(today))
    ]


def _lines(report: StudyReport) -> tuple[list[str], list[str]]:
    """Words the first screen's actions, and the calls for which it has no room."""
    first, new = deadline_actions(report)[:TOP_ACTIONS], new_calls(report)
    room = TOP_ACTIONS - len(first)
    first += [action_line(one, report) for one in new[:room]]
    rest = []
    if others := new[room:]:
        label = "Due again" if others[0].back_on else "Also new"
        line = _in_brief(label, others[0], report) if room else action_line(others[0], report)
        rest.append(line + _more(others))
    if standing := [one for one in _worth_a_mail(report, advice_of(report).actions) if one not in new]:
        line = _in_brief("Still due", standing[0], report) + _more(standing)
        (first if len(first) < TOP_ACTIONS else rest).append(line)
    return first, rest


def _in_brief(label: str, action: Action, report: StudyReport) -> str:
    line = f"{label}: {_VERBS[action.kind].lower()} site {_site(action)}"
    line += {"unseen": " for follow-up", "overdue": " to open"}.get(action.rule, "")
    if action.since and action.since < report.forecast.as_of:
        line += f", named since {wording.short_day(action.since)}"
    if action.is_slipping and action.days < _LEAST_DAYS:
        line += ", where a target is in doubt"
    elif _has_finish(report) and action.days and action.kind != "close":
        line += f", with {wording.span(action.days)} at stake"
    return f"{line}."


def _more(actions: Sequence[Action]) -> str:
    """Counts the calls besides the first, which alone is named."""
    return f" (And {wording.count(len(actions) - 1)} more like it.)" * (len(actions) > 1)


def _site(action: Action) -> str:
    where = ", ".join(filter(None, (action.name, action.country and wording.country(action.country))))
    return wording.one_line(action.site_id, 40) + (f" ({wording.one_line(where, 80)})" if where else "")


def action_line(action: Action, report: StudyReport) -> str:
    line = f"{_VERBS[action.kind]} site {_site(action)}{' again' * bool(action.back_on)}: {action.reason}."
    if _has_finish(report) and action.kind == "close":
        delay = f"about {wording.span(action.days)}" if action.days else "under a day"
        line += f" That would delay the finish by {delay}"
        currency = advice_of(report).currency
        line += f" and save {wording.money(action.saving, currency, 2)}." if action.saving else "."
    elif _has_finish(report) and action.days:
        line += f" At stake: {wording.span(action.days)}."
    if action.is_slipping and action.rule != "behind":
        line += " A target is in doubt there."
    if action.since and action.since < report.forecast.as_of:
        line += f" First named {wording.short_day(action.since)}."
    return f"{line} Contact: {wording.one_line(action.contact, 120)}" if action.contact else line


def calls_section(report: StudyReport) -> Section | None:
    advice, lines = advice_of(report), _lines(report)[1]
    if aside := sorted(advice.set_aside, key=lambda one: one.until or report.forecast.as_of):
        first = f"Set aside until {wording.short_day(aside[0].until)}: site {_site(aside[0])}."
        lines.append(first + _more(aside))
    past = [one for one in sorted(advice.past_actions, key=lambda one: -one.days) if one.recovered]
    # The recovery of a site that no mail has named is no news.
    mailed, recovered = bool(lines or _worth_a_mail(report, past)), list(map(_recovery, past))
    if recovered:
        lines.append(f"Recovered: {wording.listing(recovered, _MOST_RECOVERED)}.")
    details: list[Detail] = []
    if advice.actions or aside:
        note = (
            "Days at stake say how much sooner the study finishes if that one site gets going than if it "
            "stays as it is. For a site to close, they are the days lost. They do not add up over sites."
        )
        details += [action_table(report), note * _has_finish(report)]
    if len(recovered) > _MOST_RECOVERED:
        details.append(f"All that have recovered: {wording.listing(recovered, len(recovered))}.")
    return (
        Section("calls", "Sites to call", lines, details=details, mailed=mailed) if lines or details else None
    )


def _recovery(action: PastAction) -> str:
    since = f"{wording.plural(action.enrolled, 'subject')} since {wording.short_day(action.since)}"
    return (
        f"site {wording.one_line(action.site_id, 40)} ({'now open' if action.rule == 'overdue' else since})"
    )


def action_table(report: StudyReport) -> Table:
    advice = advice_of(report)

    def row(one: Action) -> Row:
        notes = [note for note in advice.notes if note.is_about(one.site_id, one.country)]
        return {
            "Action": _VERBS[one.kind],
            "Site": one.site_id,
            "Name": one.name,
            "Country": one.country and wording.country(one.country),
            "Why": wording.sentence(one.reason),
            "Days at stake": one.days if _has_finish(report) and one.rule != "unseen" else None,
            priced("Saving", advice): one.saving,
            "Named since": one.since,
            "Set aside until": one.until,
            "Contact": one.contact,
            "Note": quoted_note(notes[-1]) if notes else None,
        }

    rows = map(row, (*advice.actions, *advice.set_aside))
    return Table.of("Sites to call", rows, f"actions_{report.forecast.as_of}.csv").filled()


def _has_finish(report: StudyReport) -> bool:
    """Tells whether there is a likely finish. Without one, the days only rank the sites."""
    return report.forecast.state == "forecast" and report.forecast.completion.get("0.5") is not None
