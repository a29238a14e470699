"""Says what has changed since the last report, and since a month ago."""

from trialpace.records import wording
from trialpace.records.advice import Change
from trialpace.records.report import StudyReport
from trialpace.reports import summary
from trialpace.reports.labels import BADGES
from trialpace.reports.section import Section

_DRIFT = ("pace", "model", "season", "sites_opened")
_LEAST_CAUSE_DAYS, _LEAST_CAUSE_SHARE = 3, 0.1


def changes_section(report: StudyReport) -> Section | None:
    advice, today = report.advice, report.forecast.as_of
    if advice is None or advice.since_last is None:
        return None
    last, month = advice.since_last, advice.since_month
    when = "same day's data" if last.since == today else wording.short_day(last.since)
    said = change_sentences(last, report)
    lines = [f"Since the last report ({when}): {' '.join(said)}"]
    if month:
        age = wording.span((today - month.since).days)
        first, *rest = change_sentences(month, report)
        news = [first, *(sentence for sentence in rest if sentence not in said)]
        if month.days is not None or news != said[:1]:
            lines.append(f"Since {age} ago ({wording.short_day(month.since)}): {' '.join(news)}")
    return Section("changes", "What changed", lines, urgent=True)


def movement(change: Change) -> str:
    """Words a move and its causes: "47 days later: higher target +30, hold in Spain +12, slower pace +5".

    Causes that drift by a few days with every report are not named.
    """
    if change.days is None:
        return ""
    shift = wording.shift(change.days) if change.days else "unchanged"
    if len(change.causes) == 1:
        return f"{shift} ({change.causes[0].label})"
    least = max(_LEAST_CAUSE_DAYS, _LEAST_CAUSE_SHARE * abs(change.days))
    named = [cause for cause in change.causes if cause.kind not in _DRIFT or abs(cause.days) >= least]
    if len(named) == 1 and named[0].days * change.days > change.days**2 / 2:
        return f"{shift} (mostly {named[0].label})"
    parts = [f"{cause.label} {wording.signed(cause.days)}" for cause in named]
    if rest := change.days - sum(cause.days for cause in named):
        parts.append(f"other causes {wording.signed(rest)}")
    return f"{shift}: {', '.join(parts)}" if named else shift


def status_cause(change: Change, report: StudyReport) -> str:
    """Names a new deadline or target as the cause of a new status, where the old ones would give another."""
    now = report.forecast
    if change.status_on_old_terms in (None, report.status):
        return ""
    moved = ["deadline"] * (change.deadline != now.deadline) + ["target"] * (change.target != now.target)
    partly = "" if change.status_on_old_terms == change.status else "partly "
    return f"{partly}because the {' and the '.join(moved)} moved"


def change_sentences(change: Change, report: StudyReport) -> list[str]:
    """Words a change as sentences. The first starts in lower case, to follow a colon."""
    now = report.forecast
    finish = now.completion.get("0.5")
    if _is_slight(change, report):
        sentences = ["the likely finish has hardly moved."]
    elif change.days is not None:
        sentences = [f"the {'finish' if now.state == 'complete' else 'likely finish'} is {movement(change)}."]
    elif change.finish:
        sentences = [f"there is no longer a likely finish; it was {wording.month(change.finish)}."]
    else:
        sentences = ["there is now a finish date." if finish else "there is still no likely finish."]
    if change.status != report.status:
        was, cause = BADGES[change.status].label, status_cause(change, report)
        sentences.append(f'The status was "{was}"{f", and has changed {cause}" * bool(cause)}.')
    if change.target != now.target:
        sentences.append(f"The target was {wording.count(change.target)}.")
    if change.deadline != now.deadline:
        was = f"The deadline was {wording.day(change.deadline)}."
        sentences.append(was if change.deadline else "There was no deadline.")
    is_pace = any(cause.kind == "pace" for cause in change.causes) and not _is_slight(change, report)
    expected = ""
    if is_pace and change.expected not in (None, now.enrolled - change.enrolled):
        expected = f", against a forecast of {wording.count(change.expected)}"
    if (more := now.enrolled - change.enrolled) > 0:
        sentences.append(f"Enrollment is up by {wording.count(more)}{expected}.")
    elif more:
        sentences.append(f"Enrollment is down by {wording.count(-more)}.")
    elif change.since < now.as_of:
        sentences.append(f"Nobody new is enrolled{expected}." if expected else "Enrollment is unchanged.")
    return sentences


def _is_slight(change: Change, report: StudyReport) -> bool:
    """Tells whether a move is lost in the width of the range, and owes nothing to anyone's decision."""
    blur = summary.finish_of(report.forecast).blur_days
    drifts = all(one.kind in _DRIFT and abs(one.days) <= blur for one in change.causes)
    return report.forecast.state == "forecast" and drifts and 0 < abs(change.days or 0) <= blur
