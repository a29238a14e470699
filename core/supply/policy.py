"""The policy with the fewest kits whose risks, summed over arms and depots, stay within the stated one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.supply.chain import ArmStock, Chain, DepotStock, pack_size
from trialpace.core.supply.demand import Course, study_course
from trialpace.core.supply.risk import ArmChoices, arm_choices
from trialpace.core.supply.totals import expiry_days


@dataclass(frozen=True)
class Policy:
    arms: tuple[ArmStock, ...]
    risk: float
    """As the closed form bounds it."""


@dataclass(frozen=True)
class _Pick:
    central: int
    places: tuple[tuple[int, int], ...]
    """The level and the rung at each depot."""
    risk: float


def choose_policy(course: Course, risk: float) -> Policy:
    """Puts one price on risk, and finds the lowest at which the cheapest choices are safe enough.

    A kit more at every site is a large step, which can leave risk unspent. So the search is run again with
    the site stock fixed. Arms with equal shares get equal stock.
    """
    slots = course.chain.blocks.slots
    pack = pack_size(course.chain.visits)
    packed = course if pack == 1 else study_course(_in_packs(course.chain, pack))
    renewals = float(course.still_recruiting(expiry_days(course) - course.offsets[-1]).sum())
    kinds = sorted(set(slots))
    choices = [arm_choices(packed, slots.index(kind), risk) for kind in kinds]
    costs = [_costs(packed.chain, arm, 1 + renewals) for arm in choices]

    def cheapest(price: float) -> list[_Pick]:
        return [_pick(arm, cost, price) for arm, cost in zip(choices, costs, strict=True)]

    def spent(picks: list[_Pick]) -> float:
        return sum(slots.count(kind) * pick.risk for kind, pick in zip(kinds, picks, strict=True))

    picks = cheapest(_lowest(lambda price: spent(cheapest(price)) <= risk))
    for pick, tables in zip(picks, costs, strict=True):
        for (_, rung), table in zip(pick.places, tables, strict=True):
            table[:, np.arange(table.shape[1]) != rung] = np.inf
    picks = cheapest(_lowest(lambda price: spent(cheapest(price)) <= risk))
    stocks = [_stock(arm, pick, pack, course.chain) for arm, pick in zip(choices, picks, strict=True)]
    return Policy(tuple(stocks[kinds.index(kind)] for kind in slots), spent(picks))


def _in_packs(chain: Chain, pack: int) -> Chain:
    return replace(chain, visits=tuple(replace(visit, kits=visit.kits // pack) for visit in chain.visits))


def _costs(chain: Chain, arm: ArmChoices, times_made: float) -> list[FloatArray]:
    """Kits in the field at each depot, by level and rung. They are made again whenever a lot expires."""
    costs = []
    for depot, choices in zip(chain.depots, arm.depots, strict=True):
        at_sites = chain.visits[0].kits * choices.site_stock @ [group.count for group in depot.groups]
        costs.append(times_made * (choices.levels[:, None] + at_sites))
    return costs


def _pick(arm: ArmChoices, costs: list[FloatArray], price: float) -> _Pick:
    priced = [cost + price * depot.risk for depot, cost in zip(arm.depots, costs, strict=True)]
    central = int(np.argmin(arm.central + sum(table.min(axis=(1, 2)) for table in priced)))
    places = tuple(divmod(int(table[central].argmin()), table.shape[2]) for table in priced)
    risk = sum(depot.risk[central][place] for depot, place in zip(arm.depots, places, strict=True))
    return _Pick(central, places, float(risk))


def _lowest(is_safe: Callable[[float], bool]) -> float:
    low, high = 0.0, 32.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if is_safe(np.exp(middle)) else (middle, high)
    return float(np.exp(high))


def _stock(arm: ArmChoices, pick: _Pick, pack: int, chain: Chain) -> ArmStock:
    depots = tuple(
        DepotStock(
            pack * int(depot.levels[level]), tuple((chain.visits[0].kits * depot.site_stock[rung]).tolist())
        )
        for depot, (level, rung) in zip(arm.depots, pick.places, strict=True)
    )
    return ArmStock(depots, pack * int(arm.central[pick.central]))
