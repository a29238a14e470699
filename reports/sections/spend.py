"""Shows the cost to come, by month and to the finish."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.events import DOUBTFUL_BELOW
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.spend import SpendMonth
from trialpace.reports.chart import Band, Chart, Line, date_axis, number_axis, ordinals
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table, Value

_KINDS = {"subjects": "subjects", "site_months": "running sites", "site_openings": "opening sites"}
_LEVELS = {"likely": "0.5", "low": "0.1", "high": "0.9"}


def spend_section(report: StudyReport) -> Section | None:
    if not (spend := report.spend):
        return None
    advice = advice_of(report)
    means = {words: sum(getattr(one, kind) for one in spend) for kind, words in _KINDS.items()}
    parts = [f"{wording.money(mean, advice.currency)} for {words}" for words, mean in means.items() if mean]
    scope = f"On average it is {wording.listing(parts)}. " * (len(parts) > 1)
    scope += "This is for the study as it stands, until recruitment ends."
    if any(option.cost is not None for option in advice.options):
        scope += (
            " The options' costs differ: they count a delay, and leave out the subjects, the opening of "
            "sites already planned and the end of the slowest futures."
        )
    terms = (
        "Low and high bound the 80% range. Only the means add up. A subject is paid for at enrollment, and "
        "a site from its opening until it closes, is full or recruitment ends."
    )
    return Section(
        "spend",
        "Cost to come",
        [spend_line(report)],
        outro=scope,
        charts=[_chart(report, advice.currency)] if len(spend) > 2 else (),
        details=[_table(spend, advice.currency), terms],
        mailed=False,
    )


def spend_line(report: StudyReport) -> str:
    currency, forecast = advice_of(report).currency, report.forecast
    likely, low, high = (wording.money(report.spend[-1].quantiles[at], currency) for at in _LEVELS.values())
    line = f"Recruitment will likely cost another {likely}"
    line += f" (80% range: {low} to {high})." if low != high else "."
    if (forecast.probability_by_horizon or 0) < DOUBTFUL_BELOW:
        line += f" It may not have ended by {forecast.horizon.year}, and later costs are left out."
    return line


def _table(spend: Sequence[SpendMonth], currency: str) -> Table:
    titles = [f"{what}, {level}" for what in ("In the month", "By its end") for level in _LEVELS]
    titles += [f"{wording.sentence(words)}, mean" for words in _KINDS.values()]
    rows: list[list[Value]] = [
        [
            "Later" if one is spend[-1] else wording.short_month(one.day),
            *(levels[at] for levels in (one.in_month, one.quantiles) for at in _LEVELS.values()),
            *(getattr(one, kind) for kind in _KINDS),
            currency or None,
        ]
        for one in spend
    ]
    columns = [Column("Month"), *(Column(title, wording.count) for title in titles), Column("Currency")]
    return Table("Cost to come", columns, rows, "spend.csv").filled()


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
