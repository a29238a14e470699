"""Plans a study's drug supply."""

import datetime as dt
from typing import Any

import pandas as pd
from pydantic import PrivateAttr

from trialpace.api.frames import supply_frames
from trialpace.api.plan import PlanSource, read_plan
from trialpace.api.results import WithPage
from trialpace.records.base import as_date
from trialpace.records.errors import InputError
from trialpace.records.supply import SupplyPlan
from trialpace.reports.supply import supply_page, supply_text
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.supply.network import Network, network_of, planned_members, supply_settings
from trialpace.tasks.supply.planned import overage_curves, subjects_by_arm, supply_plan

MOST_RUNS = 1_000_000


class SupplyResult(SupplyPlan, WithPage):
    """The result of `trialpace.supply`. Its attributes are the keys that `--json` prints."""

    _network: Network = PrivateAttr()

    def subjects(self, first: dt.date, last: dt.date) -> list[dict[str, Any]]:
        """Counts each arm's subjects from `first` to `last`, by depot and site, were there no target."""
        plan = self._network.plan
        start, end = (plan.day(as_date(*day)) for day in ((first, "first"), (last, "last")))
        if not 1 <= start <= end <= (days := len(self._network.chain.clock.pace)):
            raise InputError(
                f"{first} to {last} is not an interval within the plan. Give two days in order, from "
                f"{plan.start} to {plan.date(days)}."
            )
        return [row.model_dump() for row in subjects_by_arm(self._network, start, end)]

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the tables depots, site_stock and scenarios."""
        return supply_frames(self)

    def to_html(self) -> str:
        """Returns the full report, as one self-contained page. Its charts take some forty scenarios."""
        return supply_page(self, overage_curves(self._network))

    def __str__(self) -> str:
        return supply_text(self)

    __repr__ = __str__


def supply(
    source: PlanSource, *, runs: int | None = None, seed: int | None = None, **changes: Any
) -> SupplyResult:
    """Finds the kits that a plan needs for a stated risk of running out. Bad input raises InputError.

    `source` is a plan file, or its keys as a dict. Further keywords replace keys of its [supply] table, as
    in `risk=0.01`. `runs` is the size of the simulation that checks the answer; 0 leaves it out.
    """
    if runs is not None and not (type(runs) is int and 0 <= runs <= MOST_RUNS):
        raise InputError(f"runs is {runs}, but must be a whole number from 0 to {MOST_RUNS:,}.")
    plan, name = read_plan(source, {"seed": seed})
    settings = supply_settings(plan, changes, name)
    members = planned_members(plan, read_history(plan.history) if plan.takes_past_rates else ())
    network = network_of(plan, members, settings, name)
    result = SupplyResult(**dict(supply_plan(network, runs)))
    result._network = network
    return result
