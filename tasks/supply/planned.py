"""How many kits a plan needs, where they go, and the risk that a simulation then finds."""

import math
from collections import Counter
from collections.abc import Iterator

from scipy import special

from trialpace.core.supply.chain import Chain
from trialpace.core.supply.demand import Course, study_course
from trialpace.core.supply.policy import Policy, choose_policy
from trialpace.core.supply.simulation import simulate
from trialpace.core.supply.totals import policy_totals
from trialpace.records.errors import InputError
from trialpace.records.supply_plan import DepotPlan, SiteStock, SupplyPlan, SupplySimulation, SupplyTotals
from trialpace.records.supply_settings import SupplySettings
from trialpace.tasks.supply.network import Network, Recruiters, network_of
from trialpace.tasks.supply.scenarios import scenario_settings, scenario_source

MOST_KITS = 2_000_000
MOST_IN_A_LEAD_TIME = 100
"""Patients at a busy site. Beyond it, the tables of a site's stock outgrow the memory."""
USUAL_RUNS = 10_000
FEWEST_RUNS = 20
SIMULATED_KITS = 10_000_000


def supply_plan(
    recruiters: Recruiters, network: Network, title: str, runs: int | None, seed: int
) -> SupplyPlan:
    """By default a large study is simulated fewer times. With 0 runs there is no simulation."""
    settings, source = network.settings, network.source
    course, policy = _solved(network)
    scenarios = {}
    for name, changed in scenario_settings(settings, source).items():
        other = network_of(recruiters, changed, scenario_source(source, name))
        scenarios[name] = totals_of(*_solved(other), changed)
    if runs is None:
        runs = min(max(SIMULATED_KITS // _most_kits(network.chain), FEWEST_RUNS), USUAL_RUNS)
    simulation = _simulation(network.chain, policy, runs, seed) if runs else None
    return SupplyPlan(
        **dict(totals_of(course, policy, settings)),
        title=title,
        target=recruiters.target,
        settings=settings,
        central_stock=tuple(arm.central for arm in policy.arms),
        by_depot={name: _depot(network, name, index, policy) for index, name in enumerate(network.depots)},
        simulated_risk=simulation.ran_out / runs if simulation else None,
        simulation=simulation,
        scenarios=scenarios,
        warnings=tuple(_warnings(course, policy, settings, simulation)),
    )


def totals_of(course: Course, policy: Policy, settings: SupplySettings) -> SupplyTotals:
    totals = policy_totals(course, policy.arms)
    expired = round(totals.expired)
    kits, to_depot = totals.stocked + expired, settings.shipment_cost or 0
    to_site = to_depot if settings.site_shipment_cost is None else settings.site_shipment_cost
    cost = (
        kits * (settings.kit_cost or 0) + totals.depot_shipments * to_depot + totals.site_shipments * to_site
    )
    return SupplyTotals(
        risk=settings.risk,
        kits=kits,
        kits_used=totals.used,
        kits_expired=expired,
        overage=kits / totals.used - 1,
        depot_shipments=round(totals.depot_shipments, 1),
        site_shipments=round(totals.site_shipments, 1),
        cost=round(cost, 2) if settings.has_costs else None,
    )


def _most_kits(chain: Chain) -> int:
    return chain.target * sum(visit.kits for visit in chain.visits)


def _solved(network: Network) -> tuple[Course, Policy]:
    chain, source = network.chain, network.source
    if _most_kits(chain) > MOST_KITS:
        raise InputError(
            f"{source}: the patients could use {_most_kits(chain):,} kits, and supply is planned for at most "
            f"{MOST_KITS:,}. Plan each region on its own, or count a box of kits as one."
        )
    busy_rate = max(group.rates.mean * max(1 / group.rates.shape, 1) for group in chain.groups)
    busiest = busy_rate * chain.clock.pace.max() * chain.site_lead_days
    if busiest > MOST_IN_A_LEAD_TIME:
        raise InputError(
            f"{source}: a site could enroll {busiest:,.0f} patients while it waits for one delivery, and "
            f"supply is planned for at most {MOST_IN_A_LEAD_TIME}. Check the rates, which are for one site."
        )
    course = study_course(chain)
    if course.recruiting[-1] > 0.5:
        raise InputError(
            f"{source}: these sites are unlikely to reach the target of {chain.target:,} within "
            f"{len(chain.clock.pace) // 365} years, so there is no whole study to supply. Check the rates, "
            "or add sites: trialpace plan says how many."
        )
    return course, choose_policy(course, network.settings.risk)


def _depot(network: Network, name: str, index: int, policy: Policy) -> DepotPlan:
    stocks = [arm.depots[index] for arm in policy.arms]
    alike: Counter[tuple[str | None, tuple[int, ...]]] = Counter()
    for place, member in enumerate(network.depots[name]):
        alike[member.country, tuple(stock.site_stock[place] for stock in stocks)] += member.group.count
    lead_days, resupply_days = network.settings.depot_days(name)
    return DepotPlan(
        sites=alike.total(),
        lead_days=lead_days,
        resupply_days=resupply_days,
        first_shipment=tuple(stock.first_shipment(network.chain.depots[index]) for stock in stocks),
        resupply_level=tuple(stock.level for stock in stocks),
        site_stock=tuple(
            SiteStock(country=country, sites=n, kits=kits) for (country, kits), n in alike.items()
        ),
    )


def _simulation(chain: Chain, policy: Policy, runs: int, seed: int) -> SupplySimulation:
    """The interval is Clopper and Pearson's."""
    outcomes = simulate(chain, policy.arms, runs, seed)
    failed = int(outcomes.ran_out.sum())
    low = special.betaincinv(failed, runs - failed + 1, 0.025) if failed else 0.0
    high = special.betaincinv(failed + 1, runs - failed, 0.975) if failed < runs else 1.0
    return SupplySimulation(
        runs=runs,
        seed=seed,
        ran_out=failed,
        risk_range=(math.floor(low * 1e5) / 1e5, math.ceil(high * 1e5) / 1e5),
        kits_used=round(outcomes.used.mean(), 1),
        kits_expired=round(outcomes.expired.mean(), 1),
    )


def _warnings(
    course: Course, policy: Policy, settings: SupplySettings, simulation: SupplySimulation | None
) -> Iterator[str]:
    if policy.risk > settings.risk or (simulation and simulation.risk_range[0] > settings.risk):
        yield "This supply misses the stated risk. State a lower one, until the simulated risk is right."
    if course.recruiting[-1] > 0.05:
        yield (
            f"There is a {course.recruiting[-1]:.0%} chance that recruitment is not over after "
            f"{len(course.chain.clock.pace) // 365} years. Nothing later is counted."
        )
