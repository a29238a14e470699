"""Drug supply in a running study: the stock that was counted, and what each depot is likely to need."""

import datetime as dt

from trialpace.records.base import Record
from trialpace.records.finding import Finding
from trialpace.records.projection import CountRange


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


class DepotOutlook(Record):
    """Stock and top-up are summed over the arms, since one arm's fall could show what a subject was given."""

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


class SupplyOutlook(Record):
    risk: float
    """That some depot runs out before the top-up after this one arrives."""
    depots: tuple[DepotOutlook, ...]
    """Empty while there are too few data for a forecast."""
    assumptions: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def at_risk(self) -> list[DepotOutlook]:
        return [depot for depot in self.depots if (depot.risk or 0) > self.risk]
