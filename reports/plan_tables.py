"""Makes the tables of a plan's report."""

from trialpace.records import wording
from trialpace.records.plan import CountryPlan, Feasibility, PlanForecast, RateFit, Timing
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports.table import Column, Table, Value

ASSUMPTIONS = {
    "S1": "Own past rate",
    "S2(g)": "Like all past sites",
    "S2(s)": "Like those returning",
    "U1(g)": "Mean of all",
    "U1(u)": "Mean of those leaving",
    "U2": "Like all past sites",
    "U3(L)": "Like the slowest third",
    "U3(M)": "Like the middle third",
    "U3(H)": "Like the fastest third",
}


def country_name(country: CountryPlan) -> str:
    return wording.country(country.country) if country.country else "No country"


def country_table(plan: PlanForecast) -> Table:
    columns = [
        Column("Country"),
        Column("Sites", wording.count),
        Column("Rate a month", wording.number, wide_only=True),
        Column("By deadline", wording.count),
        Column("5%", wording.count, wide_only=True),
        Column("95%", wording.count, wide_only=True),
        Column("Needed", wording.count),
        Column("Cheapest", wording.count),
    ]
    rows = []
    for each in plan.countries:
        count = each.at_deadline
        counts = [count.median, count.low, count.high] if count else [None] * 3
        sizes = [each.sites_needed, each.cheapest_sites]
        rows.append([country_name(each), each.sites, each.rate_per_month, *counts, *sizes])
    return Table("Countries", columns, rows, "countries.csv").filled(keep_worded=True)


def rates_table(plan: PlanForecast) -> Table:
    columns = [Column("Rates"), *_timing_columns(), Column("Sites needed", wording.count)]
    rows: list[list[Value]] = [
        [_factor(each.factor), *_timing(each), each.sites_needed] for each in plan.other_rates
    ]
    return Table("If the rates are wrong", columns, rows).filled(keep_worded=True)


def methods_table(plan: PlanForecast) -> Table:
    rows: list[list[Value]] = [
        [name, *_timing(timing)]
        for name, timing in (("Closed form", plan.closed_form), ("Simulation", plan.simulated))
    ]
    return Table("The finish by each method", [Column("Method"), *_timing_columns()], rows).filled(
        keep_worded=True
    )


def fits_table(history: Feasibility) -> Table:
    columns = [
        Column("Trial"),
        Column("Sites", wording.count),
        Column("Rate a month", wording.number),
        Column("Its error", wording.number),
        Column("Shape", wording.number),
        Column("Its error", wording.number),
    ]
    rows = [[trial.name, trial.sites, *_fit(trial.fit)] for trial in history.trials]
    if len(rows) > 1:
        rows.append(["All trials", sum(trial.sites for trial in history.trials), *_fit(history.fit)])
    if history.shared_sites:
        rows.append(["Returning sites", history.shared_sites, *_fit(history.shared_fit)])
    return Table("Fits to past trials", columns, rows)


def assumptions_table(history: Feasibility) -> Table:
    columns = [
        Column("Returning sites"),
        Column("New sites"),
        *_timing_columns(),
        Column("Simulated finish", wording.short_day, "Later", wide_only=True),
        Column("Simulated on time", wording.probability, wide_only=True),
    ]
    rows: list[list[Value]] = [
        [
            ASSUMPTIONS[each.shared] if history.shared_sites else None,
            ASSUMPTIONS[each.unshared],
            *_timing(each),
            each.simulated.completion["0.5"],
            each.simulated.probability_on_time,
        ]
        for each in history.assumptions
        if history.shared_sites or each.shared == history.shared
    ]
    return Table("The finish under each assumption", columns, rows, "assumptions.csv").filled(
        keep_worded=True
    )


def _timing_columns() -> list[Column]:
    return [
        Column("Likely finish", wording.short_day, "Later"),
        Column("5%", wording.short_day, "Later", wide_only=True),
        Column("95%", wording.short_day, "Later", wide_only=True),
        Column("On time", wording.probability),
    ]


def _timing(timing: Timing) -> list[Value]:
    return [*(timing.completion[level] for level in ("0.5", "0.05", "0.95")), timing.probability_on_time]


def _fit(fit: RateFit | None) -> list[Value]:
    if fit is None:
        return [None] * 4
    mean, error = fit.mean_rate_per_day * DAYS_PER_MONTH, fit.mean_rate_error * DAYS_PER_MONTH
    return [mean, error, fit.shape, fit.shape_error]


def _factor(factor: float) -> str:
    return "As planned" if factor == 1 else f"{abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}"
