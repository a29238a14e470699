"""Describes a supply chain: its permuted blocks, visits and depots, and the stock that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import gcd

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray
from trialpace.core.planning.groups import Clock, Group


@dataclass(frozen=True)
class Blocks:
    slots: tuple[int, ...]
    """Each arm's places in a block."""
    stratified: bool
    """Each site has a list of its own."""

    @property
    def size(self) -> int:
        return sum(self.slots)

    def share(self, arm: int) -> float:
        return self.slots[arm] / self.size

    def imbalance(self, arm: int) -> float:
        """Returns the variance that one unfinished block of unknown length adds: p (1 - p) (B + 1) / 6."""
        return self.share(arm) * (1 - self.share(arm)) * (self.size + 1) / 6


def independent_tails(blocks: Blocks, arm: int, most_subjects: int, most_count: int) -> FloatArray:
    """Returns `arm_tails` for subjects far apart on a list, whose arms are binomial. Blocks vary less."""
    subjects, counts = np.arange(most_subjects + 1)[:, None], np.arange(most_count + 1)
    return np.asarray(special.bdtrc(np.minimum(counts, subjects), subjects, blocks.share(arm)))


def arm_tails(blocks: Blocks, arm: int, most_subjects: int, most_count: int) -> FloatArray:
    """Returns P(more than k are on the arm) for n in a row (rows), anywhere in a block, by k (columns)."""
    subjects, counts = np.arange(most_subjects + 1), np.arange(most_count + 1)
    size, slots = blocks.size, blocks.slots[arm]
    shifts = np.maximum(subjects // size - 1, 0)[:, None]
    columns = np.clip(counts + 1 - shifts * slots, 0, 3 * slots + 1)
    return np.asarray(_at_least(size, slots)[subjects[:, None] - shifts * size, columns])


@cache
def _at_least(size: int, slots: int) -> FloatArray:
    """Tabulates P(k or more) for runs of less than two blocks. Each further block only shifts the count.

    A run takes the rest of a block, perhaps a whole one, and the start of another. Parts are hypergeometric.
    """
    taken, on_arm, lengths = np.arange(size + 1)[:, None], np.arange(slots + 1), np.arange(2 * size)
    drawn = (
        special.comb(slots, on_arm) * special.comb(size - slots, taken - on_arm) / special.comb(size, taken)
    )
    head = np.minimum(lengths, taken[1:])
    whole, tail = np.divmod(lengths - head, size)
    short = np.zeros((2 * size, 3 * slots + 2))
    for k in range(slots + 1):
        places = k + slots * whole[..., None] + on_arm
        np.add.at(short, (lengths[:, None], places), drawn[head, k][..., None] * drawn[tail] / size)
    return np.cumsum(short[:, ::-1], axis=1)[:, ::-1]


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
        """Counts the days from randomization to the site's order: just in time, or at once for the shelf."""
        return max(self.day - site_lead_days, 0)


def pack_size(visits: Sequence[Visit]) -> int:
    """Finds the number of kits in whose multiples they always move."""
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

    @property
    def most_kits(self) -> int:
        return self.target * sum(visit.kits for visit in self.visits)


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
