"""Defines the drug supply of a plan and of a running study. A list of kits has one entry for each arm."""

import datetime as dt

from trialpace.records.base import Answer, Record
from trialpace.records.finding import Finding
from trialpace.records.forecast import CountRange
from trialpace.records.settings.supply import Randomization, SupplySettings


class SiteStock(Record):
    country: str | None
    sites: int
    kits: tuple[int, ...]
    """What each of these sites holds."""


class DepotPlan(Record):
    sites: int
    lead_days: int
    resupply_days: int
    first_shipment: tuple[int, ...]
    """The resupply level, and the stock of all its sites."""
    resupply_level: tuple[int, ...]
    site_stock: tuple[SiteStock, ...]


class SupplyTotals(Record):
    risk: float
    """As stated."""
    kits: int
    """First shipments, central stock, and the expected replacements for expired kits."""
    kits_used: float
    kits_expired: int
    overage: float
    depot_shipments: float
    site_shipments: float
    cost: float | None


class SupplySimulation(Record):
    runs: int
    ran_out: int
    risk_range: tuple[float, float]
    """A 95% interval for the risk."""


class SupplyPlan(SupplyTotals, Answer):
    title: str
    target: int
    settings: SupplySettings
    central_stock: tuple[int, ...]
    by_depot: dict[str, DepotPlan]
    simulated_risk: float | None
    simulation: SupplySimulation | None
    scenarios: dict[str, SupplyTotals]
    warnings: tuple[str, ...]


Curves = dict[Randomization, dict[float, float]]
"""For each scheme, the overage at each value of something else."""


class OverageCurves(Record):
    by_risk: Curves
    by_arms: Curves
    by_depots: Curves


class StockLine(Record):
    row: int
    depot: str | None
    arm: str | None
    """A kind of kit. Nothing ties it to a subject."""
    kits: int
    counted_on: dt.date | None = None
    arrives_on: dt.date | None = None
    expires_on: dt.date | None = None


class Stock(Record):
    """A study's stock.csv."""

    lines: tuple[StockLine, ...] = ()
    unread: tuple[str, ...] = ()
    """Its other columns, which might have marked kits as expired or not yet there."""
    fault: str | None = None
    """Why the file could not be read. That must not hold up the recruitment report."""


class DepotForecast(Record):
    """A depot's needs. Stock and top-up are summed over the arms, since one arm's fall could unblind."""

    depot: str
    countries: tuple[str, ...]
    resupply_days: int
    lead_days: int
    demand: CountRange
    """Kits of all arms, over the next resupply period."""
    levels: tuple[int, ...]
    """For each arm, the stock that lasts for the lead time and one period."""
    stock: int | None = None
    on_order: int | None = None
    risk: float | None = None
    """That some arm runs out within the period, with no top-up."""
    risk_before_delivery: float | None = None
    """That it does so before a top-up could arrive."""
    top_up: int | None = None


class SupplyForecast(Record):
    risk: float
    """That some depot runs out before the top-up after this one arrives."""
    depots: tuple[DepotForecast, ...]
    """Empty while there are too few data for a forecast."""
    assumptions: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def at_risk(self) -> list[DepotForecast]:
        return [depot for depot in self.depots if (depot.risk or 0) > self.risk]
