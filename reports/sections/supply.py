"""Shows each depot's demand, risk and top-up."""

from trialpace.records import wording
from trialpace.records.report import StudyReport
from trialpace.records.supply import DepotForecast, SupplyForecast
from trialpace.reports.document import Section
from trialpace.reports.supply import by_arm, exact_percent
from trialpace.reports.table import Column, Row, Table

_MOST_LINES = 6


def supply_section(report: StudyReport) -> Section | None:
    supply = report.supply
    if supply is None:
        return None
    if not supply.depots:
        return Section(
            "supply", "Drug supply", lines=["There are too few data to forecast the need for kits."]
        )
    ranked = sorted(supply.depots, key=lambda depot: (-(depot.risk or 0), -depot.demand.median))
    lines = [_line(depot, supply.risk) for depot in ranked[:_MOST_LINES]]
    if rest := len(ranked) - len(lines):
        lines.append(f"The report's table has {wording.plural(rest, 'more depot')}.")
    counted = any(depot.stock is not None for depot in supply.depots)
    return Section(
        "supply",
        "Drug supply",
        lines=lines,
        details=[_table(supply), _notes(supply, counted)],
        urgent=bool(supply.at_risk),
    )


def _line(depot: DepotForecast, risk: float) -> str:
    demand = depot.demand
    line = (
        f"{wording.one_line(depot.depot, 60)}: about {wording.plural(demand.median, 'kit')} needed in "
        f"the next {wording.plural(depot.resupply_days, 'day')} "
        f"({wording.count(demand.low)} to {wording.count(demand.high)})."
    )
    if depot.risk is None:
        return line
    line += f" Chance of running out: {wording.probability(depot.risk)}."
    line += f" Send {wording.plural(depot.top_up, 'kit')}." if depot.top_up else " No top-up is needed."
    if (depot.risk_before_delivery or 0) > risk:
        line += f" The usual {depot.lead_days}-day delivery may come too late."
    return line


def _table(supply: SupplyForecast) -> Table:
    rows: list[Row] = [
        {
            "Depot": depot.depot,
            "Period, days": depot.resupply_days,
            "Likely demand": depot.demand.median,
            "Low": depot.demand.low,
            "High": depot.demand.high,
            Column("Level for each arm", str): by_arm(depot.levels),
            "In stock": depot.stock,
            "On order": depot.on_order,
            Column("Risk", wording.probability): depot.risk,
            "Top-up": depot.top_up,
        }
        for depot in supply.depots
    ]
    return Table.of("Depots", rows, "depots.csv").filled()


def _notes(supply: SupplyForecast, counted: bool) -> str:
    stock = (
        "Risk is the chance that the depot runs out of some arm within the period, with no top-up. The "
        "top-up brings every arm to its level. Stock is not shown by arm, since its changes could unblind."
        if counted
        else "For each depot's risk and top-up, put its stock in stock.csv, beside study.toml."
    )
    notes = [
        "Demand is in kits of all arms; 9 times in 10 it lies between low and high.",
        "If every depot has its level in hand, the chance that any runs out within its lead time and one "
        f"period is at most {exact_percent(supply.risk)}.",
        stock,
        *supply.assumptions,
        "No subject's arm is read.",
    ]
    return " ".join(notes)
