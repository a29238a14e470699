"""Turns a plan's [supply] table, and the scenarios that vary it, into the chain that core stocks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from trialpace.core.planning.groups import Group
from trialpace.core.supply.chain import Chain, Depot
from trialpace.core.supply.demand import Accrual, study_accrual
from trialpace.records.base import Record
from trialpace.records.errors import InputError
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.supply import LONGEST_RESUPPLY_DAYS, SupplySettings
from trialpace.records.wording import did_you_mean, quoted
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.plan.groups import plan_clock
from trialpace.tasks.supply.depots import ONLY_DEPOT, OTHER_DEPOT, blocks_of, named_depots, visits_of

SHORTEST_LOT_DAYS = 7
MOST_KITS = 2_000_000
MOST_IN_A_LEAD_TIME = 100
"""Subjects at a busy site. Beyond it, the tables of a site's stock outgrow the memory."""


class Member(NamedTuple):
    """Like sites of one [[sites]] table."""

    table: int
    """Counted from 1."""
    country: str | None
    group: Group


@dataclass(frozen=True)
class Network:
    """A plan's sites under their depots, with one set of supply settings."""

    plan: Plan
    tables: list[list[Group]]
    settings: SupplySettings
    source: str
    """Its name in messages."""

    @cached_property
    def depots(self) -> dict[str, list[Member]]:
        """Sorts the sites under depots. A depot's `countries` come first, so a scenario can move them."""
        named = named_depots(self.settings, self.source)
        served = [
            (named.get(table.country or "") or table.depot, Member(number, table.country, group))
            for number, (table, groups) in enumerate(zip(self.plan.sites, self.tables, strict=True), 1)
            for group in groups
            if group.count
        ]
        rest = OTHER_DEPOT if any(name for name, _ in served) else ONLY_DEPOT
        depots: dict[str, list[Member]] = {}
        for name, member in served:
            depots.setdefault(name or rest, []).append(member)
        if idle := [name for name in self.settings.depots if name not in depots]:
            raise InputError(
                f'{self.source}: "supply.depots" has {quoted(idle[0])}, which serves no site.'
                f"{did_you_mean(idle[0], depots)} Give a [[sites]] table that depot, or the depot its "
                "countries."
            )
        return depots

    @cached_property
    def chain(self) -> Chain:
        """A lot is in use for its shelf life, less what the longest journey takes of it."""
        settings, life = self.settings, self.settings.shelf_life_days
        depots = tuple(
            Depot(tuple(member.group for member in served), *settings.depot_days(name))
            for name, served in self.depots.items()
        )
        journey = max(depot.lead_days for depot in depots) + settings.site_lead_days
        if life is not None and life < journey + SHORTEST_LOT_DAYS:
            raise InputError(
                f'{self.source}: "supply.shelf_life_days" is {life}, but a kit takes {journey:g} days to '
                f"reach a site. It must last at least {SHORTEST_LOT_DAYS} days more. Correct one of them."
            )
        design = blocks_of(settings), settings.site_lead_days, visits_of(settings)
        return Chain(self.plan.target, plan_clock(self.plan), depots, *design, life and life - journey)

    def accrual(self) -> Accrual:
        """Computes the study's enrollment, and refuses one that cannot be supplied."""
        chain, source = self.chain, self.source
        if chain.most_kits > MOST_KITS:
            raise InputError(
                f"{source}: the subjects could use {chain.most_kits:,} kits, and supply is planned for at "
                f"most {MOST_KITS:,}. Plan each region on its own, or count a box of kits as one."
            )
        busy_rate = max(group.rates.mean * max(1 / group.rates.shape, 1) for group in chain.groups)
        busiest = busy_rate * chain.clock.pace.max() * chain.site_lead_days
        if busiest > MOST_IN_A_LEAD_TIME:
            raise InputError(
                f"{source}: a site could enroll {busiest:,.0f} subjects while it waits for one delivery, "
                f"and supply is planned for at most {MOST_IN_A_LEAD_TIME}. Check the rates, which are for "
                "one site."
            )
        accrual = study_accrual(chain)
        if accrual.recruiting[-1] > 0.5:
            raise InputError(
                f"{source}: these sites are unlikely to reach the target of {chain.target:,} within "
                f"{len(chain.clock.pace) // 365} years, so there is no whole study to supply. Check the "
                "rates, or add sites: trialpace plan says how many."
            )
        return accrual

    def scenarios(self) -> Iterator[tuple[str, "Network"]]:
        """Applies each scenario. Where there are costs but no scenarios, two other periods are tried."""
        scenarios, days = self.settings.scenarios, self.settings.resupply_days
        if self.settings.has_costs and not scenarios:
            periods = [other for other in (days // 2, 2 * days) if 0 < other <= LONGEST_RESUPPLY_DAYS]
            scenarios = {f"Resupply every {other} days": {"resupply_days": other} for other in periods}
        base = self.settings.model_dump(exclude_defaults=True, exclude={"scenarios"})
        for name, changes in scenarios.items():
            source = f'{self.source}, scenario "{name}"'
            yield name, replace(self, settings=supply_settings(base, changes, source), source=source)


class _Table(Record):
    """Makes messages name each key as supply.KEY."""

    supply: SupplySettings


def supply_settings(values: Mapping[str, Any], changes: Mapping[str, Any], source: str) -> SupplySettings:
    """Applies changes to a [supply] table. New arms do not inherit the old ones' ratio or block."""
    dropped = {"arms", "ratio", "block_size"} if changes.keys() & {"arms", "ratio"} else set()
    kept = {key: value for key, value in values.items() if key not in dropped}
    return parse_settings({"supply": {**kept, **changes}}, _Table, source).supply
