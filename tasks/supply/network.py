"""Turns a plan's [supply] table, and the scenarios that vary it, into the chain that core stocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from trialpace.core.planning.groups import Group
from trialpace.core.supply.chain import Chain, Depot
from trialpace.records.base import Record
from trialpace.records.errors import InputError
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.supply import LONGEST_RESUPPLY_DAYS, SupplySettings
from trialpace.records.wording import did_you_mean, quoted
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.plan.groups import plan_clock, plan_groups
from trialpace.tasks.plan.history import plan_history
from trialpace.tasks.supply.depots import ONLY_DEPOT, OTHER_DEPOT, blocks_of, named_depots, visits_of

SHORTEST_LOT_DAYS = 7


@dataclass(frozen=True)
class Member:
    """Like sites of one [[sites]] table."""

    table: int
    """Counted from 1."""
    country: str | None
    depot: str | None
    group: Group


@dataclass(frozen=True)
class Network:
    """A plan's sites under their depots, with one set of supply settings."""

    plan: Plan
    members: Sequence[Member]
    source: str
    """Its name in messages."""
    settings: SupplySettings
    depots: dict[str, list[Member]]
    chain: Chain


def planned_members(plan: Plan, trials: Sequence[FinishedTrial]) -> list[Member]:
    tables = zip(plan.sites, plan_groups(plan, plan_history(plan, trials)), strict=True)
    return [
        Member(number, table.country, table.depot, group)
        for number, (table, groups) in enumerate(tables, 1)
        for group in groups
        if group.count
    ]


def network_of(plan: Plan, members: Sequence[Member], settings: SupplySettings, source: str) -> Network:
    """Sorts the sites under depots. A depot's `countries` come first, so that a scenario can move them."""
    named = named_depots(settings, source)
    own = [named.get(member.country or "") or member.depot for member in members]
    depots: dict[str, list[Member]] = {}
    for name, member in zip(own, members, strict=True):
        depots.setdefault(name or (OTHER_DEPOT if any(own) else ONLY_DEPOT), []).append(member)
    for name in settings.depots:
        if name not in depots:
            raise InputError(
                f'{source}: "supply.depots" has {quoted(name)}, which serves no site.'
                f"{did_you_mean(name, depots)} Give a [[sites]] table that depot, or the depot its countries."
            )
    stores = tuple(
        Depot(tuple(member.group for member in served), *settings.depot_days(name))
        for name, served in depots.items()
    )
    chain = Chain(
        plan.target,
        plan_clock(plan),
        stores,
        blocks_of(settings),
        settings.site_lead_days,
        visits_of(settings),
        _lot_days(settings, max(store.lead_days for store in stores), source),
    )
    return Network(plan, members, source, settings, depots, chain)


def _lot_days(settings: SupplySettings, lead_days: float, source: str) -> float | None:
    """Returns the shelf life, less what the longest journey takes of it."""
    if settings.shelf_life_days is None:
        return None
    journey = lead_days + settings.site_lead_days
    if settings.shelf_life_days < journey + SHORTEST_LOT_DAYS:
        raise InputError(
            f'{source}: "supply.shelf_life_days" is {settings.shelf_life_days}, but a kit takes {journey:g} '
            f"days to reach a site. It must last at least {SHORTEST_LOT_DAYS} days more. Correct one of them."
        )
    return settings.shelf_life_days - journey


_BLOCK_KEYS = {"arms", "ratio", "block_size"}


class _Table(Record):
    """Makes messages name each key as supply.KEY."""

    supply: SupplySettings


def supply_settings(plan: Plan, changes: Mapping[str, Any], source: str) -> SupplySettings:
    if plan.supply is None and not changes:
        raise InputError(f"{source}: there is no [supply] table. Add one, with at least arms = 2.")
    return _changed(plan.supply or {}, changes, source)


def scenario_networks(network: Network) -> Iterator[tuple[str, Network]]:
    """Applies each scenario. Where there are costs but no scenarios, two other periods are tried."""
    settings = network.settings
    scenarios = settings.scenarios
    if settings.has_costs and not scenarios:
        days = settings.resupply_days
        periods = [other for other in (days // 2, 2 * days) if 0 < other <= LONGEST_RESUPPLY_DAYS]
        scenarios = {f"Resupply every {other} days": {"resupply_days": other} for other in periods}
    base = settings.model_dump(exclude_defaults=True, exclude={"scenarios"})
    for name, changes in scenarios.items():
        source = f'{network.source}, scenario "{name}"'
        yield name, network_of(network.plan, network.members, _changed(base, changes, source), source)


def _changed(values: Mapping[str, Any], changes: Mapping[str, Any], source: str) -> SupplySettings:
    """Applies changes to a [supply] table. New arms do not inherit the old ones' ratio or block."""
    dropped = _BLOCK_KEYS if changes.keys() & {"arms", "ratio"} else set()
    kept = {key: value for key, value in values.items() if key not in dropped}
    return parse_settings({"supply": {**kept, **changes}}, _Table, source).supply
