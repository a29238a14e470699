"""A supply chain, and the policy that stocks it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import gcd

from trialpace.core.planning.groups import Clock, Group
from trialpace.core.supply.blocks import Blocks


@dataclass(frozen=True)
class Depot:
    groups: tuple[Group, ...]
    lead_days: float
    resupply_days: float


@dataclass(frozen=True)
class Visit:
    day: float
    """Days after randomization."""
    kits: int
    staying: float = 1.0
    """The chance that a subject is still in the study."""

    def ordered_on(self, site_lead_days: float) -> float:
        """Days from randomization to the site's order: just in time, or at once to refill the shelf."""
        return max(self.day - site_lead_days, 0)


def pack_size(visits: Sequence[Visit]) -> int:
    """Kits only ever move in multiples of this."""
    return gcd(*(visit.kits for visit in visits))


@dataclass(frozen=True)
class Chain:
    target: int
    clock: Clock
    depots: tuple[Depot, ...]
    blocks: Blocks
    site_lead_days: float
    visits: tuple[Visit, ...] = (Visit(0, 1),)
    """In order, from the one on day 0. Later ones are at least the site's lead time after it."""
    lot_days: float | None = None
    """How long one lot is in use before the next replaces it."""

    @property
    def groups(self) -> list[Group]:
        return [group for depot in self.depots for group in depot.groups]


@dataclass(frozen=True)
class DepotStock:
    level: int
    """At each review the depot orders up to this, counting what is on its way."""
    site_stock: tuple[int, ...]
    """What one site of each group holds."""

    def first_shipment(self, depot: Depot) -> int:
        sites = zip(depot.groups, self.site_stock, strict=True)
        return self.level + sum(group.count * stock for group, stock in sites)


@dataclass(frozen=True)
class ArmStock:
    """The kits of one arm."""

    depots: tuple[DepotStock, ...]
    central: int
    """Kept back for resupply."""
