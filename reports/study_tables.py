"""The tables of a study's page."""

import datetime as dt

from trialpace.records.projection import COMPLETION_LEVELS, NEAR_DAYS, CountRange, Projection
from trialpace.reports import wording
from trialpace.reports.table import Column, Table, Value

VERDICTS = {"steady": "Steady", "slowing": "Slowing", "rising": "Rising", "too_few_data": "Too little data"}
_TESTS = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "poisson_gamma": "Poisson-gamma",
    "stratified": "Stratified",
}
_NEAR_COLUMNS = (
    Column(f"Next {NEAR_DAYS} days", wording.count),
    Column("Low (5%)", wording.count, wide_only=True),
    Column("High (95%)", wording.count, wide_only=True),
)


def _near(further: CountRange | None) -> list[Value]:
    return [further.median, further.low, further.high] if further else [None] * 3


def _filled(table: Table) -> Table:
    """Without the columns that are empty in every row."""
    kept = [at for at in range(len(table.columns)) if any(row[at] is not None for row in table.rows)]
    rows = [[row[at] for at in kept] for row in table.rows]
    return Table(table.title, [table.columns[at] for at in kept], rows, table.file_name)


def country_table(projection: Projection) -> Table:
    columns = (
        Column("Country"),
        Column("Sites open", wording.count, wide_only=True),
        Column("Enrolled", wording.count),
        *_NEAR_COLUMNS,
        Column("Pace"),
        Column("Target", wording.count),
        Column("Likely to reach it", wording.short_day),
        Column("Chance on time", wording.probability),
    )
    rows = [
        [
            country.country,
            country.sites_open,
            country.enrolled,
            *_near(country.further),
            VERDICTS[country.homogeneity.verdict] if projection.state == "forecast" else None,
            country.target,
            (country.completion or {}).get("0.5"),
            country.probability_on_time,
        ]
        for country in sorted(projection.countries, key=lambda country: -country.enrolled)
    ]
    return _filled(Table("Countries", columns, rows, f"countries_{projection.as_of}.csv"))


def site_table(projection: Projection) -> Table:
    columns = (
        Column("Site"),
        Column("Country", wide_only=True),
        Column("Opened", wording.short_day, wide_only=True),
        Column("Closed", wording.short_day, wide_only=True),
        Column("Last enrolled", wording.short_day, wide_only=True),
        Column("Enrolled", wording.count),
        *_NEAR_COLUMNS,
    )
    rows = [
        [
            site.site_id,
            site.country,
            site.opened_on,
            site.closed_on,
            site.last_enrolled_on,
            site.enrolled,
            *_near(site.further),
        ]
        for site in sorted(projection.sites, key=lambda site: -site.enrolled)
    ]
    return _filled(Table("Sites", columns, rows, f"sites_{projection.as_of}.csv"))


def rate_test_table(projection: Projection) -> Table:
    columns = (Column("Test"), Column("p, slowing", wording.p_value), Column("p, rising", wording.p_value))
    rows = [(_TESTS[test.name], test.p_upper, test.p_lower) for test in projection.homogeneity.tests]
    return Table("Tests of a change in pace", columns, rows)


def model_table(projection: Projection) -> Table:
    beyond = f"after {projection.horizon}"
    columns = (
        Column("Model"),
        *(
            Column(f"{level:.0%}", dt.date.isoformat, beyond, wide_only=level in (0.05, 0.95))
            for level in COMPLETION_LEVELS
        ),
        Column("On time", wording.probability),
    )
    answers = [(f"{projection.model.name} (used)", projection.completion, projection.probability_on_time)]
    if held := projection.if_pace_holds:
        answers.append(("if today's pace holds", held.completion, held.probability_on_time))
    rows = [
        [name, *(completion.get(str(level)) for level in COMPLETION_LEVELS), chance]
        for name, completion, chance in answers
    ]
    return Table("Finish date by model", columns, rows)


def fit_table(projection: Projection) -> Table:
    def subjects(fewest: int, most: int | None) -> str:
        return (
            f"{fewest} or more" if most is None else str(fewest) if most == fewest else f"{fewest} to {most}"
        )

    columns = (
        Column("Subjects at the site"),
        Column("Sites", wording.count),
        Column("Expected", wording.tenths),
    )
    rows = [(subjects(row.fewest, row.most), row.observed, row.expected) for row in projection.occupancy]
    return Table("Goodness of fit", columns, rows)
