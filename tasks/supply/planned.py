"""Plans a study's supply: how many kits it needs, where they go, and what drives the overage."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, get_args

from trialpace.core.planning.groups import Group, count_sites
from trialpace.core.supply.chain import Blocks, Chain, Depot
from trialpace.core.supply.demand import Accrual, arm_subjects, study_accrual
from trialpace.core.supply.policy import Policy, checked_policy, choose_policy, policy_totals
from trialpace.core.supply.running import Need
from trialpace.records.plan import PAST_RATES_CAUTION
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.supply import LARGEST_BLOCK, MOST_ARMS, Randomization, SupplySettings
from trialpace.records.supply import (
    Curves,
    DepotPlan,
    OverageCurves,
    SiteStock,
    SupplyPlan,
    SupplySimulation,
    SupplyTotals,
)
from trialpace.tasks.supply.network import Network

USUAL_RUNS = 10_000
FEWEST_RUNS = 20
SIMULATED_KITS = 10_000_000
SMALL_STUDY = 200


def supply_plan(network: Network, runs: int | None) -> SupplyPlan:
    """Plans the supply, and checks it by `runs` simulations: by default fewer for a large study."""
    plan, settings, chain, accrual = network.plan, network.settings, network.chain, network.accrual()
    scenarios = [(name, other.accrual(), other.settings) for name, other in network.scenarios()]
    if runs is None:
        runs = min(max(SIMULATED_KITS // chain.most_kits, FEWEST_RUNS), USUAL_RUNS)
    policy, outcomes, strictness = checked_policy(chain, accrual, settings.risk, runs, plan.seed)
    simulation = None
    if outcomes:
        simulation = SupplySimulation(
            runs=runs, ran_out=int(outcomes.ran_out.sum()), risk_range=outcomes.risk_range
        )
    is_missed = outcomes.misses(settings.risk) if outcomes else policy.risk > settings.risk
    return SupplyPlan(
        **dict(_totals(accrual, policy, settings)),
        title=plan.title or "Drug supply",
        target=plan.target,
        settings=settings,
        central_stock=tuple(arm.central for arm in policy.arms),
        by_depot={name: _depot(network, name, index, policy) for index, name in enumerate(network.depots)},
        simulated_risk=simulation.ran_out / runs if simulation else None,
        simulation=simulation,
        scenarios={name: _unchecked(its, own.risk / strictness, own) for name, its, own in scenarios},
        warnings=tuple(_warnings(plan, accrual, runs, is_missed=is_missed, is_raised=strictness > 1)),
    )


def _unchecked(accrual: Accrual, risk: float, settings: SupplySettings) -> SupplyTotals:
    return _totals(accrual, choose_policy(accrual, risk), settings)


def _totals(accrual: Accrual, policy: Policy, settings: SupplySettings) -> SupplyTotals:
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


def _warnings(plan: Plan, accrual: Accrual, runs: int, *, is_missed: bool, is_raised: bool) -> Iterator[str]:
    if is_missed:
        yield "This supply misses the stated risk. Try fewer depots, or shorter lead times."
    elif is_raised:
        yield (
            "The closed form alone missed the stated risk in simulation, so the stock was raised until it "
            "was met. Scenarios are raised alike, but not simulated. Charts show the closed form alone."
        )
    if not runs and plan.target < SMALL_STUDY:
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
    sites = count_sites(chain.groups)
    by_depots = {count: _with_equal_depots(chain, count, settings) for count in DEPOTS if count <= sites}

    def curves(cases: Mapping[float, tuple[Chain, float]]) -> Curves:
        return {
            scheme: {value: _overage(*case, scheme, settings) for value, case in cases.items()}
            for scheme in get_args(Randomization)
        }

    return OverageCurves(
        by_risk=curves({risk: (chain, risk) for risk in sorted({*RISKS, settings.risk})}),
        by_arms=curves({arms: (one, settings.risk) for arms, one in by_arms.items()}),
        by_depots=curves({count: (one, settings.risk) for count, one in by_depots.items()}),
    )


def _overage(chain: Chain, risk: float, scheme: Randomization, settings: SupplySettings) -> float:
    blocks = Blocks(chain.blocks.slots, scheme == "stratified")
    return _unchecked(study_accrual(replace(chain, blocks=blocks)), risk, settings).overage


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


def subjects_by_arm(network: Network, first_day: int, last_day: int) -> Iterator[dict[str, Any]]:
    """Counts the subjects on each arm, at each depot and kind of site, on these days and those between.

    A whole depot has no `sites_table`. Tables and arms count from 1, and the range is the central 90%.
    """
    for name, members in network.depots.items():
        places: list[Place] = [(None, None, tuple(member.group for member in members))]
        places += [(one.table, one.country, (replace(one.group, count=1),)) for one in members]
        for table, country, groups in places:
            for arm in range(len(network.chain.blocks.slots)):
                count = arm_subjects(network.chain, groups, arm, first_day - 1, last_day)
                low, high = map(Need(count.mean, count.variance, 1).enough, (0.95, 0.05))
                place = {"depot": name, "sites_table": table, "country": country, "arm": arm + 1}
                yield place | {
                    "mean": count.mean.item(),
                    "variance": count.variance.item(),
                    "low": low,
                    "high": high,
                }
