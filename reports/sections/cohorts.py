"""Shows each cohort's progress, and names the one that holds the study up."""

from trialpace.records import wording
from trialpace.records.forecast import CohortForecast, StudyForecast
from trialpace.records.report import StudyReport
from trialpace.records.status import ENDED
from trialpace.reports.document import Section
from trialpace.reports.finish import Finish, finish_cells
from trialpace.reports.sections.screening import stop_line
from trialpace.reports.table import ON_TIME, Column, Row, Table

_MOST_LINES = 8
_LAST = Column("Chance of being last", wording.probability)


def cohorts_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if not forecast.cohorts:
        return None
    cohorts = sorted(
        forecast.cohorts, key=lambda one: (one.state == "complete", -(one.probability_last or 0))
    )
    lines = [_line(cohort, forecast) for cohort in cohorts[:_MOST_LINES]]
    if left_out := len(cohorts) - len(lines):
        lines.append(f"And {wording.plural(left_out, 'more cohort')}.")
    return Section("cohorts", "Cohorts", lines, _holding_up(forecast), [_table(forecast)], urgent=True)


def _holding_up(forecast: StudyForecast) -> str:
    if forecast.state in ENDED:
        return ""
    if forecast.state == "forecast" and forecast.target > sum(one.target for one in forecast.cohorts):
        return (
            f"The study also needs {wording.count(forecast.target)} in all, so it would fall short if "
            "every cohort stopped at its target."
        )
    last = next((one for one in forecast.cohorts if one.name == forecast.last_cohort), None)
    if last is None:
        return "The study finishes when its last cohort does."
    name = wording.one_line(last.name, 60)
    if last.state == "complete":
        return f"Every cohort has reached its target. The last was {name}."
    if last.probability_last is None or last.probability_last > 0.95:
        return f"The study finishes when its last cohort does, and {name} holds it up."
    return (
        f"The study finishes when its last cohort does. {name} is the likeliest to hold it up, "
        f"with a chance of {wording.probability(last.probability_last)}."
    )


def _line(cohort: CohortForecast, forecast: StudyForecast) -> str:
    finish = Finish.of(cohort.completion, forecast.horizon)
    name = wording.one_line(cohort.name, 60)
    line = f"{name}: {wording.count(cohort.enrolled)} of {wording.count(cohort.target)}"
    if cohort.state == "complete":
        return f"{line}, target reached on {wording.day(finish.likely)}."
    if cohort.state == "planned" and forecast.state not in ENDED:
        line += f", opens on {wording.day(cohort.opens_on)}"
    if forecast.state != "forecast":
        return f"{line}."
    line += f", finish {finish.when}."
    if cohort.rate_assumed:
        line += " Its pace is not yet known, and is taken to be that of the average cohort"
        has_begun = cohort.state != "planned"
        line += ", adjusted for how few it has enrolled since it opened." if has_begun else "."
    return f"{line} {stop_line(cohort.stop, forecast.horizon, ' in this cohort')}" if cohort.stop else line


def _table(forecast: StudyForecast) -> Table:
    rows: list[Row] = [
        {
            "Cohort": one.name,
            "Opening": one.opens_on,
            "Enrolled": one.enrolled,
            "Target": one.target,
            "Cap": one.cap,
            **finish_cells(one.completion, forecast.horizon if forecast.state == "forecast" else None),
            ON_TIME: None if one.state == "complete" else one.probability_on_time,
            _LAST: None if one.state == "complete" else one.probability_last,
        }
        for one in forecast.cohorts
    ]
    return Table.of("Cohorts", rows, f"cohorts_{forecast.as_of}.csv").filled()
