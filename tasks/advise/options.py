"""What to do about the deadline now: the options, and a recommendation that changes only for a reason."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache

import pandas as pd

from trialpace.core.advice.rescue import LEAST_SAVING, fewest, saves
from trialpace.records.advice import Advice, ChangeReason, Decision, ExtraSites, Fix, Option, TripwireResult
from trialpace.records.settings.advice import Costs
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.tasks.advise.new_sites import unnamed_sites
from trialpace.tasks.advise.packages import CLEAR_GAIN, LIKELY, Package, Packages

_CLEAR_SAVING, _CLEAR_CHANGE = 2 * LEAST_SAVING, 2 * CLEAR_GAIN
"""Standing advice gives way only to twice the margin that first advice needs, so that it does not flicker."""
_LEAST_GAIN_DAYS, _LEAST_GAIN_CHANCE = 14, CLEAR_GAIN / 2
_PACE_STEP, _MOST_PACE_STEPS = 0.05, 80
_FEWEST_SITES_TRIED, _MOST_SITES_TRIED = 100, 2000


def standing_first(possible: Sequence[str], standing: Decision | None, costs: Costs) -> list[str]:
    """Puts the sites of the standing advice first. A country keeps them while it has any room by default."""
    kept = Counter(standing.option.add_sites if standing else {})
    for name in kept:
        is_stated = name in costs.countries and costs.countries[name].most_new_sites is not None
        if is_stated or name not in possible:
            kept[name] = min(kept[name], possible.count(name))
    rest = list(possible)
    for name in (kept & Counter(possible)).elements():
        rest.remove(name)
    return [*kept.elements(), *rest][: max(len(possible), kept.total())]


def decide(
    packages: Packages, closable: tuple[str, ...], before: Advice, result: TripwireResult | None
) -> tuple[Package, Decision]:
    """Takes the first step: what the likely course needs, and some more once a tripwire has tripped.

    `result` is that of the last tripwire whose day has come.
    """
    forecast, study, standing = packages.forecast, packages.forecaster.study, before.decision
    aim = packages.aim_after_trip if result and result.tripped else LIKELY
    wanted = _with_closings(packages, packages.worth_buying(Package, aim), closable)
    planned = len(study.sites) + unnamed_sites(study)
    if standing is None:
        return wanted, Decision(option=packages.option(wanted), since=forecast.as_of, planned_sites=planned)

    advised = sum(standing.option.add_sites.values())
    funded = 0 if forecast.guesses_sites else min(max(planned - standing.planned_sites, 0), advised)
    unfunded = min(advised - funded, len(packages.possible))
    kept = _with_closings(packages, unfunded, closable * bool(standing.option.close_sites))
    is_due = result != before.last_tripwire
    # The sites that were bought get until the tripwire's day to show what they do.
    is_waiting = bool(funded or standing.funded) and before.tripwire is not None and not is_due
    reason: ChangeReason | None = None
    if kept.sites < advised - funded or (kept.sites and not packages.room(Package())):
        chosen, reason = wanted, "not_possible"
    elif kept.sites and not _is_worth_it(packages, Package(kept.sites)):
        chosen, reason = wanted, "not_worth_it"
    elif is_due and result and result.tripped and wanted.sites > kept.sites:
        chosen, reason = wanted, "tripped"
    elif not is_waiting and _is_clearly_better(packages, wanted, kept):
        chosen, reason = wanted, "better"
    else:
        chosen, reason = kept, "funded" if funded else None
    decision = Decision(
        option=packages.option(chosen),
        since=forecast.as_of if reason else standing.since,
        planned_sites=planned,
        funded=(standing.funded + funded) * is_waiting,
        reason=reason or standing.reason,
        replaced=standing.replaced,
    )
    if reason:
        former = standing.option if reason in ("funded", "not_possible") else packages.option(kept)
        decision = decision.model_copy(update={"replaced": former})
    return chosen, decision


def _with_closings(packages: Packages, sites: int, closable: tuple[str, ...]) -> Package:
    """Lets new sites replace the idle ones, where that saves. Closing alone rescues nothing."""
    adding, replacing = Package(sites), Package(sites, closable)
    is_priced = sites and packages.settings.costs.has_prices
    return replacing if is_priced and saves(packages.cost(replacing), packages.cost(adding)) else adding


def _is_worth_it(packages: Packages, package: Package) -> bool:
    """Tells whether a package saves enough or, without prices, whether it helps."""
    if packages.settings.costs.has_prices:
        return saves(packages.cost(package), packages.cost(Package()))
    return _gain(packages, package, Package()) >= _LEAST_GAIN_CHANCE


def _is_clearly_better(packages: Packages, new: Package, old: Package) -> bool:
    """Without prices, `new` is just enough, so one whose chance is far from it is too small or too large."""
    if packages.settings.costs.has_prices:
        return saves(packages.cost(new), packages.cost(old), _CLEAR_SAVING)
    if not new.sites:
        return old.sites > 0 and packages.chance(new) >= packages.settings.status.on_track
    return abs(_gain(packages, new, old)) >= _CLEAR_CHANGE


def _gain(packages: Packages, new: Package, old: Package) -> float:
    return packages.chance(new) - packages.chance(old)


def rescue_options(
    packages: Packages, chosen: Package, fix: Fix, earlier: Sequence[Option]
) -> tuple[Option, ...]:
    """Lists the study as it stands, the recommended package, a safe or the largest one, and an extension."""
    room = packages.room(Package()) * fix.needed
    most = min(room, fix.sites.count) if fix.sites else room
    none = packages.option(Package())
    shown = {Package(): none, chosen: packages.option(chosen)}
    for sites in (most, *[math.ceil(most / 2)] * (not chosen.sites)):
        larger = Package(sites, chosen.closed * bool(sites))
        if _helps(option := packages.option(larger), none):
            shown[larger] = option
    in_order = sorted(shown, key=lambda package: (package.sites, package.closed))
    options = [shown[package].model_copy(update={"recommended": package == chosen}) for package in in_order]
    months = next((one.extend_months for one in earlier if one.extend_months), 0)
    return (*options, *filter(None, [_extension(packages, none, months) if fix.needed else None]))


def _helps(option: Option, as_it_stands: Option) -> bool:
    """Tells whether a package gains two weeks, or five points of the chance on time."""
    was, now = (one.completion["0.5"] or dt.date.max for one in (as_it_stands, option))
    gain = option.probability_on_time - as_it_stands.probability_on_time
    return (was - now).days >= _LEAST_GAIN_DAYS or gain >= _LEAST_GAIN_CHANCE


def _extension(packages: Packages, as_it_stands: Option, standing_months: int) -> Option | None:
    """Moves the deadline by whole months to a safe one. The standing number stays while it is about right."""
    forecast, confidence = packages.forecast, packages.settings.confidence
    if as_it_stands.safe_deadline is None or forecast.deadline is None:
        return None
    due = pd.Timestamp(forecast.deadline)

    def extended(months: int) -> Option:
        day = (due + pd.DateOffset(months=months)).date()
        chance = (packages.finish_days(Package()) <= (day - forecast.as_of).days).mean()
        cost = packages.extension_cost((day - due.date()).days) if as_it_stands.cost is not None else None
        changes = {"extend_months": months, "deadline": day, "extension_cost": cost}
        return as_it_stands.model_copy(update={**changes, "probability_on_time": round(float(chance), 4)})

    if (
        standing_months
        and abs(extended(standing_months).probability_on_time - confidence) < _LEAST_GAIN_CHANCE
    ):
        return extended(standing_months)
    months = max(int((as_it_stands.safe_deadline - forecast.deadline).days / DAYS_PER_MONTH), 1)
    return extended(months + (extended(months).probability_on_time < confidence))


def with_remedies(fix: Fix, packages: Packages) -> Fix:
    """Adds the fewest sites (Anisimov 2009, section 3.3) and the least rise in pace that would each do."""
    forecast, study = packages.forecast, packages.forecaster.study
    if not fix.needed or packages.days_left <= 0:
        return fix

    @cache
    def chance(steps: int) -> float:
        faster = packages.predict(Package(), 1 + steps * _PACE_STEP)
        return faster.probability_by(forecast.target, forecast.deadline) or 0.0

    short = packages.shortfall(Package(), fix.confidence, 0)
    steps = fewest(chance, fix.confidence, short / _PACE_STEP, _MOST_PACE_STEPS)
    most = min(max(3 * len(study.sites), _FEWEST_SITES_TRIED), _MOST_SITES_TRIED) * study.has_sites
    count = packages.fewest(Package, fix.confidence, most)
    sites = ExtraSites(count=count, probability_on_time=packages.chance(Package(count))) if count else None
    return fix.model_copy(update={"sites": sites, "pace": steps and round(1 + steps * _PACE_STEP, 2)})
