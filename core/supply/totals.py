"""What a policy comes to: kits made, used and expired, and shipments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.planning.groups import site_moments
from trialpace.core.supply.chain import ArmStock
from trialpace.core.supply.demand import Course

QUANTILES = (np.arange(24) + 0.5) / 24


@dataclass(frozen=True)
class Totals:
    """All but `stocked` are means."""

    stocked: int
    """First shipments and central stock."""
    used: float
    expired: float
    depot_shipments: float
    site_shipments: float


def expiry_days(course: Course) -> FloatArray:
    """When one lot gives way to the next, for as long as the study may last."""
    lot_days = course.chain.lot_days
    return np.arange(lot_days, course.late_end + course.offsets[-1], lot_days) if lot_days else np.zeros(0)


def policy_totals(course: Course, arms: Sequence[ArmStock]) -> Totals:
    """Averages over equally likely ends of recruitment (rows), with the mean curve stretched to fit each."""
    chain = course.chain
    ends = np.interp(QUANTILES, 1 - course.recruiting, chain.clock.days)[:, None]
    stretch = chain.target / np.maximum(np.interp(ends, chain.clock.days, course.enrolled), 1e-12)
    last_orders = ends + course.offsets[-1]

    def ordered(curve: FloatArray, times: FloatArray) -> FloatArray:
        randomized = np.minimum(times[:, None] - course.offsets, ends[..., None])
        return np.asarray(np.interp(randomized, chain.clock.days, curve) @ course.kits * stretch)

    central, expiries = sum(arm.central for arm in arms), expiry_days(course)
    curves = iter(site_moments(chain.groups, chain.clock)[0])
    stocked, expired, depot_shipments = central, 0.0, 0.0
    for index, depot in enumerate(chain.depots):
        curve = np.sum([group.count * next(curves) for group in depot.groups], axis=0)
        level = sum(arm.depots[index].level for arm in arms)
        first = sum(arm.depots[index].first_shipment(depot) for arm in arms)
        stocked += first

        reviews = np.arange(0, course.late_end + course.offsets[-1], depot.resupply_days)
        own, everyone = ordered(curve, reviews), ordered(course.enrolled, reviews)
        filled = np.clip((central - everyone[:, :-1]) / np.maximum(np.diff(everyone), 1e-12), 0, 1)
        sent = np.diff(own) * filled * (reviews[1:] < last_orders)
        depot_shipments += 1 - np.expm1(-sent).sum(axis=1).mean()

        sent_so_far = np.cumsum(np.pad(sent, ((0, 0), (1, 0))), axis=1)
        replaced = sent_so_far[:, (expiries // depot.resupply_days).astype(int)]
        at_depot = np.maximum(level + replaced - ordered(curve, expiries), 0) * (expiries < last_orders)
        expired += (at_depot + (first - level) * (expiries < ends)).sum(axis=1).mean()
        depot_shipments += (expiries < last_orders).sum(axis=1).mean()

    used = chain.target * float(course.kits.sum())
    return Totals(stocked, used, float(expired), float(depot_shipments), _site_shipments(course, ends))


def _site_shipments(course: Course, ends: FloatArray) -> float:
    """One as a site opens, one whenever its shelf expires, and one for each visit."""
    chain, expiries = course.chain, expiry_days(course)
    shipments = chain.target * sum(visit.staying for visit in chain.visits)
    for group in chain.groups:
        renewals = (group.opening.moment(0, expiries) * (expiries < ends)).sum(axis=1)
        shipments += group.count * (group.opening.moment(0, ends).mean() + renewals.mean())
    return float(shipments)
