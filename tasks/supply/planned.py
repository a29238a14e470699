"""Plans a study's supply: how many kits it needs, where they go, and what drives the overage."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import get_args

from trialpace.core.planning.groups import Group
from trialpace.core.supply.chain import Blocks, Chain, Depot
from trialpace.core.supply.demand import Accrual, arm_subjects, study_accrual
from trialpace.core.supply.policy import Policy, checked_policy, choose_policy, policy_totals
from trialpace.core.supply.running import Need
from trialpace.core.supply.simulation import Outcomes
from trialpace.records.errors import InputError
from trialpace.records.plan import PAST_RATES_CAUTION
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.supply import LARGEST_BLOCK, MOST_ARMS, Randomization, SupplySettings
from trialpace.records.supply import (
    ArmSubjects,
    Curves,
    DepotPlan,
    OverageCurves,
    SiteStock,
    SupplyPlan,
    SupplySimulation,
    SupplyTotals,
)
from trialpace.tasks.supply.network import Network, scenario_networks

MOST_KITS = 2_000_000
MOST_IN_A_LEAD_TIME = 100
"""Subjects at a busy site. Beyond it, the tables of a site's stock outgrow the memory."""
USUAL_RUNS = 10_000
FEWEST_RUNS = 20
SIMULATED_KITS = 10_000_000
SMALL_STUDY = 200


def supply_plan(network: Network, runs: int | None) -> SupplyPlan:
    """Plans the supply, and checks it by `runs` simulations: by default fewer for a large study."""
    plan, settings, chain = network.plan, network.settings, network.chain
    accrual = _accrual(network)
    if runs is None:
        runs = min(max(SIMULATED_KITS // _most_kits(chain), FEWEST_RUNS), USUAL_RUNS)
    policy, outcomes, strictness = checked_policy(chain, accrual, settings.risk, runs, plan.seed)
    simulation = _simulation(outcomes) if outcomes else None
    scenarios = {}
    for name, other in scenario_networks(network):
        its_accrual = _accrual(other)
        its_policy = choose_policy(its_accrual, other.settings.risk / strictness)
        scenarios[name] = totals_of(its_accrual, its_policy, other.settings)
    return SupplyPlan(
        **dict(totals_of(accrual, policy, settings)),
        title=plan.title or "Drug supply",
        target=plan.target,
        settings=settings,
        central_stock=tuple(arm.central for arm in policy.arms),
        by_depot={name: _depot(network, name, index, policy) for index, name in enumerate(network.depots)},
        simulated_risk=simulation.ran_out / runs if simulation else None,
        simulation=simulation,
        scenarios=scenarios,
        warnings=(
            *_risk_warnings(policy, settings.risk, outcomes, strictness),
            *_plan_warnings(plan, accrual, simulation),
        ),
    )


def totals_of(accrual: Accrual, policy: Policy, settings: SupplySettings) -> SupplyTotals:
    totals = policy_totals(accrual, policy.arms)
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


def _accrual(network: Network) -> Accrual:
    chain, source = network.chain, network.source
    if _most_kits(chain) > MOST_KITS:
        raise InputError(
            f"{source}: the subjects could use {_most_kits(chain):,} kits, and supply is planned for at most "
            f"{MOST_KITS:,}. Plan each region on its own, or count a box of kits as one."
        )
    busy_rate = max(group.rates.mean * max(1 / group.rates.shape, 1) for group in chain.groups)
    busiest = busy_rate * chain.clock.pace.max() * chain.site_lead_days
    if busiest > MOST_IN_A_LEAD_TIME:
        raise InputError(
            f"{source}: a site could enroll {busiest:,.0f} subjects while it waits for one delivery, and "
            f"supply is planned for at most {MOST_IN_A_LEAD_TIME}. Check the rates, which are for one site."
        )
    accrual = study_accrual(chain)
    if accrual.recruiting[-1] > 0.5:
        raise InputError(
            f"{source}: these sites are unlikely to reach the target of {chain.target:,} within "
            f"{len(chain.clock.pace) // 365} years, so there is no whole study to supply. Check the rates, "
            "or add sites: trialpace plan says how many."
        )
    return accrual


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


def _simulation(outcomes: Outcomes) -> SupplySimulation:
    return SupplySimulation(
        runs=len(outcomes.ran_out),
        ran_out=int(outcomes.ran_out.sum()),
        risk_range=outcomes.risk_range,
    )


def _risk_warnings(policy: Policy, risk: float, outcomes: Outcomes | None, strictness: int) -> Iterator[str]:
    if outcomes.misses(risk) if outcomes else policy.risk > risk:
        yield "This supply misses the stated risk. Try fewer depots, or shorter lead times."
    elif strictness > 1:
        yield (
            "The closed form alone missed the stated risk in simulation, so the stock was raised until it "
            "was met. Scenarios are raised alike, but not simulated. Charts show the closed form alone."
        )


def _plan_warnings(plan: Plan, accrual: Accrual, simulation: SupplySimulation | None) -> Iterator[str]:
    if simulation is None and plan.target < SMALL_STUDY:
        yield "In so small a study the closed form can miss the stated risk. Let the simulation check it."
    if plan.takes_past_rates:
        yield f"{PAST_RATES_CAUTION} A slower study has more kits expire, and a faster one runs out sooner."
    if accrual.recruiting[-1] > 0.05:
        yield (
            f"There is a {accrual.recruiting[-1]:.0%} chance that recruitment is not over after "
            f"{len(accrual.chain.clock.pace) // 365} years. Nothing later is counted."
        )


RISKS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
DEPOTS = (1, 2, 3, 5, 7, 10)


def overage_curves(network: Network) -> OverageCurves:
    """Varies the risk, the arms and the depots of one plan, as in section 4.4 of Anisimov (2009)."""
    chain, settings = network.chain, network.settings
    places = min(*chain.blocks.slots, LARGEST_BLOCK // MOST_ARMS)
    by_arms = {
        arms: replace(chain, blocks=Blocks((places,) * arms, True)) for arms in range(2, MOST_ARMS + 1)
    }
    sites = sum(group.count for group in chain.groups)
    by_depots = {count: _with_equal_depots(chain, count, settings) for count in DEPOTS if count <= sites}
    return OverageCurves(
        by_risk=_curves({risk: (chain, risk) for risk in sorted({*RISKS, settings.risk})}, settings),
        by_arms=_curves({arms: (one, settings.risk) for arms, one in by_arms.items()}, settings),
        by_depots=_curves({count: (one, settings.risk) for count, one in by_depots.items()}, settings),
    )


def _curves(cases: Mapping[float, tuple[Chain, float]], settings: SupplySettings) -> Curves:
    def overage(chain: Chain, risk: float, scheme: Randomization) -> float:
        accrual = study_accrual(replace(chain, blocks=Blocks(chain.blocks.slots, scheme == "stratified")))
        return totals_of(accrual, choose_policy(accrual, risk), settings).overage

    return {
        scheme: {value: overage(*case, scheme) for value, case in cases.items()}
        for scheme in get_args(Randomization)
    }


def _with_equal_depots(chain: Chain, count: int, settings: SupplySettings) -> Chain:
    """Deals the same sites in turn to this many like depots."""
    groups: list[list[Group]] = [[] for _ in range(count)]
    dealt = 0
    for group in chain.groups:
        for turn in range(min(count, group.count)):
            groups[(dealt + turn) % count].append(replace(group, count=len(range(turn, group.count, count))))
        dealt += group.count
    depots = (Depot(tuple(own), settings.depot_lead_days, settings.resupply_days) for own in groups)
    return replace(chain, depots=tuple(depots))


Place = tuple[int | None, str | None, tuple[Group, ...]]


def subjects_by_arm(network: Network, first_day: int, last_day: int) -> Iterator[ArmSubjects]:
    """Counts the subjects on each arm, at each depot and kind of site, on these days and those between."""
    for name, members in network.depots.items():
        places: list[Place] = [(None, None, tuple(member.group for member in members))]
        places += [(one.table, one.country, (replace(one.group, count=1),)) for one in members]
        for table, country, groups in places:
            for arm in range(len(network.chain.blocks.slots)):
                count = arm_subjects(network.chain, groups, arm, first_day - 1, last_day)
                low, high = map(Need(count.mean, count.variance, 1).enough, (0.95, 0.05))
                yield ArmSubjects(
                    depot=name,
                    sites_table=table,
                    country=country,
                    arm=arm + 1,
                    mean=count.mean.item(),
                    variance=count.variance.item(),
                    low=low,
                    high=high,
                )
