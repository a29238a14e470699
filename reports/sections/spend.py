"""Shows the cost to come, by month and to the finish."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.events import DOUBTFUL_BELOW
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.spend import SpendMonth
from trialpace.reports.chart import Band, Chart, Line, date_axis, number_axis, ordinals
from trialpace.reports.document import Section
from trialpace.reports.table import Column, Row, Table

_KINDS = {"subjects": "subjects", "site_months": "running sites", "site_openings": "opening sites"}
_LEVELS = {"likely": "0.5", "low": "0.1", "high": "0.9"}


def spend_section(report: StudyReport) -> Section | None:
    if not (spend := report.spend):
        return None
    advice = advice_of(report)
    means = {words: sum(getattr(one, kind) for one in spend) for kind, words in _KINDS.items()}
    parts = [f"{wording.money(mean, advice.currency)} for {words}" for words, mean in means.items() if mean]
    scope = "This is for the study as it stands."
    if report.forecast.cohorts:
        scope += " A cohort without a cap goes on enrolling until the last has reached its target."
    if len(parts) > 1:
        scope += (
            f" The mean is {wording.money(sum(means.values()), advice.currency)}: {wording.listing(parts)}."
        )
    terms = (
        "Low and high bound the 80% range. Only the means add up. A subject is paid for at enrollment, and "
        "a site from its opening until it closes or recruitment ends."
    )
    return Section(
        "spend",
        "Cost to come",
        [spend_line(report)],
        outro=f"{scope} {against_options(report)}".rstrip(),
        charts=[_chart(report, advice.currency)] if len(spend) > 2 else (),
        details=[_table(spend, advice.currency), terms],
        mailed=False,
    )


def spend_line(report: StudyReport) -> str:
    currency, forecast = advice_of(report).currency, report.forecast
    likely, low, high = (wording.money(report.spend[-1].quantiles[at], currency) for at in _LEVELS.values())
    cost = f"another {likely}" + f" (80% range: {low} to {high})" * (low != high)
    if forecast.completion["0.5"] is None:
        return f"Recruitment is unlikely to end by {forecast.horizon.year}. Until then it would cost {cost}."
    line = f"Recruitment will likely cost {cost}."
    if (forecast.probability_by_horizon or 0) < DOUBTFUL_BELOW:
        line += f" It may not have ended by {forecast.horizon.year}, and later costs are left out."
    return line


def against_options(report: StudyReport) -> str:
    """Says why the options' costs are not the cost to come, where they have any."""
    options = advice_of(report).options
    delay = ", add the cost of a delay," * any(option.delay_cost for option in options)
    return (
        "Unlike the cost to come, the options' costs leave out the subjects and the opening of sites "
        f"already planned{delay} and stop if the study runs very late."
    ) * any(option.cost is not None for option in options)


def _table(spend: Sequence[SpendMonth], currency: str) -> Table:
    rows: list[Row] = [
        {
            Column("Month", wording.short_month, "Later"): None if one is spend[-1] else one.day,
            **{f"In the month, {level}": round(one.in_month[at]) for level, at in _LEVELS.items()},
            **{f"By its end, {level}": round(one.quantiles[at]) for level, at in _LEVELS.items()},
            **{f"{wording.sentence(name)}, mean": round(getattr(one, kind)) for kind, name in _KINDS.items()},
            "Currency": currency or None,
        }
        for one in spend
    ]
    return Table.of("Cost to come", rows, "spend.csv").filled(keep_worded=True)


def _chart(report: StudyReport, currency: str) -> Chart:
    months = report.spend[:-1]
    days, top = [report.forecast.as_of, *(one.day for one in months)], months[-1].quantiles["0.9"]
    unit, word = (1e6, "millions") if top >= 1e6 else (1e3, "thousands") if top >= 1e4 else (1, "")
    likely, low, high = ([0, *(one.quantiles[at] / unit for one in months)] for at in _LEVELS.values())
    title = ", ".join(filter(None, ("Cost from now", f"{wording.one_line(currency)} {word}".strip())))
    return Chart(
        alt=f"Chart of the cost to come. {spend_line(report)}",
        x=date_axis(days[0], days[-1]),
        y=number_axis(1.1 * top / unit, title, whole=False),
        marks=(
            Band(ordinals(days), low, high, "outer", "80% range"),
            Line(ordinals(days), likely, label="Likely"),
        ),
    )
