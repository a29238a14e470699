"""Makes the tables of a report's appendix for statisticians."""

import datetime as dt

from trialpace.records import wording
from trialpace.records.forecast import COMPLETION_LEVELS, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports import summary
from trialpace.reports.labels import TESTS
from trialpace.reports.table import Column, Table


def rate_test_table(forecast: StudyForecast) -> Table:
    columns = (Column("Test"), Column("p, slowing", wording.p_value), Column("p, rising", wording.p_value))
    rows = [(TESTS[test.name], test.p_upper, test.p_lower) for test in forecast.homogeneity.tests]
    return Table("Tests of a change in pace", columns, rows)


_LOOKS = {
    "slowing": "Slowing",
    "rising": "Rising",
    "sudden_fall": "Sudden fall, in the last third of the later period",
    "stall": "Stall: both periods against the time before",
}


def look_table(forecast: StudyForecast) -> Table:
    """Shows the steps from the stratified test to the verdict's p-value."""
    test = forecast.homogeneity
    columns = (
        *(Column("Look"), Column("p, with batches", wording.p_value)),
        *(Column("Share of level", wording.number), Column("p over share", wording.p_value)),
    )
    rows = []
    for look in test.looks:
        adjusted = min(look.p / look.share, 1)
        decides = adjusted == test.p_value and adjusted < 1
        rows.append((_LOOKS[look.name] + " (decides)" * decides, look.p, look.share, adjusted))
    return Table("From the stratified test to the verdict", columns, rows)


def model_table(report: StudyReport) -> Table:
    forecast = report.forecast
    beyond = f"after {forecast.horizon}"
    columns = (
        Column("Model"),
        *(Column(f"{level:.0%}", dt.date.isoformat, beyond) for level in COMPLETION_LEVELS),
        Column("On time", wording.probability),
    )
    answers = [(f"{forecast.model.requested} (used)", forecast.completion, forecast.probability_on_time)]
    if held := summary.recent_pace_forecast(report):
        answers.append(("today's pace, open sites only", held.completion, held.probability_on_time))
    for other in advice_of(report).other_models:
        answers.append((other.model.requested, other.completion, other.probability_on_time))
    rows = [
        [
            name,
            *(completion.get(str(level)) for level in COMPLETION_LEVELS),
            chance and report.shown_chance(chance),
        ]
        for name, completion, chance in answers
    ]
    return Table("Finish date by model", columns, rows)


def fit_table(forecast: StudyForecast) -> Table:
    def subjects(fewest: int, most: int | None) -> str:
        return (
            f"{fewest} or more" if most is None else str(fewest) if most == fewest else f"{fewest} to {most}"
        )

    columns = (
        Column("Subjects at the site"),
        Column("Sites", wording.count),
        Column("Expected", wording.tenths),
    )
    rows = [(subjects(row.fewest, row.most), row.observed, row.expected) for row in forecast.occupancy]
    return Table("Goodness of fit", columns, rows)
