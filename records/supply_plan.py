"""The drug supply of a plan. Lists of kits have one entry for each arm, in the order of the ratio."""

from typing import Any

from trialpace.records.base import Record
from trialpace.records.supply_settings import Randomization, SupplySettings
from trialpace.records.version import JSON_SCHEMA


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
    seed: int
    ran_out: int
    risk_range: tuple[float, float]
    """A 95% interval for the risk."""
    kits_used: float
    kits_expired: float


class SupplyPlan(SupplyTotals):
    title: str
    target: int
    settings: SupplySettings
    central_stock: tuple[int, ...]
    by_depot: dict[str, DepotPlan]
    simulated_risk: float | None
    simulation: SupplySimulation | None
    scenarios: dict[str, SupplyTotals]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The public JSON."""
        return {"schema": JSON_SCHEMA, **self.model_dump(mode="json")}


class ArmSubjects(Record):
    """Those randomized to one arm in an interval, at a whole depot or at one site of a [[sites]] table."""

    depot: str
    sites_table: int | None
    """Counted from 1. None for the whole depot."""
    country: str | None
    arm: int
    """Counted from 1."""
    mean: float
    variance: float
    low: int
    high: int
    """The 5% and 95% quantiles."""


Curves = dict[Randomization, dict[float, float]]
"""For each scheme, the overage at each value of something else."""


class OverageCurves(Record):
    by_risk: Curves
    by_arms: Curves
    by_depots: Curves
