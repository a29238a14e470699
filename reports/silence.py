"""Words a silence and its two readings, alike for every page and mail."""

from trialpace.records import wording
from trialpace.records.report import StudyReport
from trialpace.records.silence import Outlook, Silence
from trialpace.reports.finish import Finish
from trialpace.reports.labels import milestone_name
from trialpace.reports.summary import chance_percent

ASK = "Ask whoever makes the export whether it is up to date."


def in_brief(silence: Silence) -> str:
    return f"no new {silence.of.removesuffix('s')} since {wording.short_day(silence.since)}"


def what_is_missing(silence: Silence) -> str:
    return (
        f"No new {silence.of.removesuffix('s')} since {wording.day(silence.since)}, where about "
        f"{wording.count(silence.expected)} were expected at the earlier pace."
    )


def both_readings(report: StudyReport, silence: Silence) -> str:
    """Gives the finish if the study has stopped, and if its export is only stuck."""
    if not (silence.if_stopped and silence.if_stuck):
        return "Either the study has stopped, or the export is only stuck."
    name = silence.milestone
    what = milestone_name(name, report.milestones[name]) if name else "finish"
    stopped, stuck = (f"{what} {_outlook(report, one)}" for one in (silence.if_stopped, silence.if_stuck))
    premise = "If the study has stopped, allowing for a restart"
    if name:
        premise = "If there really was none"
    return f"{premise}: {stopped}. If the export is only stuck: {stuck}."


def reading_shown(report: StudyReport) -> str:
    """Says which reading the rest of the report takes."""
    if report.ends_before_silence:
        return f"The figures below stop at {wording.day(report.forecast.as_of)}, before the silence."
    return "The figures below assume that the export is up to date."


def _outlook(report: StudyReport, outlook: Outlook) -> str:
    when, chance = Finish.of(outlook.completion, report.forecast.horizon).when, outlook.probability_on_time
    return when if chance is None else f"{when}, chance on time {chance_percent(report, chance)}"
