"""What a policy comes to: kits made, used and expired, and shipments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.planning.groups import total_moments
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
    """Averages over equally likely ends of recruitment, with the mean curve stretched to fit each."""
    chain = course.chain
    ends = np.interp(QUANTILES, 1 - course.recruiting, chain.clock.days)[:, None]
    at_end = np.maximum(np.interp(ends, chain.clock.days, course.enrolled), 1e-12)

    def ordered(curve: FloatArray, times: FloatArray) -> FloatArray:
        enrolled = np.interp(
            np.minimum(times[:, None] - course.offsets, ends[..., None]), chain.clock.days, curve
        )
        return np.asarray(enrolled @ course.kits * chain.target / at_end)

    central, expiries = sum(arm.central for arm in arms), expiry_days(course)
    stocked, expired, depot_shipments, site_shipments = central, 0.0, 0.0, 0.0
    for index, depot in enumerate(chain.depots):
        curve = total_moments(depot.groups, chain.clock)[0]
        level = sum(arm.depots[index].level for arm in arms)
        first = sum(arm.depots[index].first_shipment(depot) for arm in arms)
        stocked += first

        reviews = np.arange(0, course.late_end + course.offsets[-1], depot.resupply_days)
        own, everyone = ordered(curve, reviews), ordered(course.enrolled, reviews)
        filled = np.clip((central - everyone[:, :-1]) / np.maximum(np.diff(everyone), 1e-12), 0, 1)
        sent = np.diff(own) * filled * (reviews[1:] < ends + course.offsets[-1])
        depot_shipments += 1 - np.expm1(-sent).sum(axis=1).mean()
        site_shipments += sum(g.count * g.opening.moment(0, ends).mean() for g in depot.groups)

        replaced = np.cumsum(np.pad(sent, ((0, 0), (1, 0))), axis=1)[
            :, (expiries // depot.resupply_days).astype(int)
        ]
        in_field = np.maximum(level + replaced - ordered(curve, expiries), 0) + (first - level) * (
            expiries < ends
        )
        expired += (in_field * (expiries < ends + course.offsets[-1])).sum(axis=1).mean()
        depot_shipments += (expiries < ends + course.offsets[-1]).sum(axis=1).mean()
        site_shipments += sum(
            g.count * (g.opening.moment(0, expiries) * (expiries < ends)).sum(axis=1).mean()
            for g in depot.groups
        )
    site_shipments += chain.target * sum(visit.staying for visit in chain.visits)
    used = chain.target * float(course.kits.sum())
    return Totals(stocked, used, float(expired), float(depot_shipments), float(site_shipments))
