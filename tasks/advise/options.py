"""Advice on the deadline: a first step that changes only for a reason, a tripwire, and the options."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from trialpace.core.advice.rescue import LEAST_SAVING, fewest, saves, threshold
from trialpace.records.advice import (
    Action,
    Advice,
    ChangeReason,
    Decision,
    ExtraSites,
    Fix,
    Option,
    Tripwire,
    TripwireResult,
)
from trialpace.records.forecast import StudyForecast
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.advise.new_sites import possible_sites, unnamed_sites
from trialpace.tasks.advise.packages import CLEAR_GAIN, NOTHING, SHORTEST_WAIT_DAYS, Package, Packages
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction

_LIKELY, _LEAST_DOUBT = 0.5, 0.05
_CLEAR_SAVING, _CLEAR_CHANGE = 2 * LEAST_SAVING, 2 * CLEAR_GAIN
"""Standing advice gives way only to twice the margin that first advice needs, so that it does not flicker."""
_LEAST_GAIN_DAYS, _LEAST_GAIN_CHANCE = 14, CLEAR_GAIN / 2
_PACE_STEP, _MOST_PACE_STEPS = 0.05, 80
_FEWEST_SITES_TRIED, _MOST_SITES_TRIED = 100, 2000


def two_steps(
    forecaster: Forecaster,
    forecast: StudyForecast,
    settings: AdviceSettings,
    failing: Collection[int],
    actions: Sequence[Action],
    before: Advice,
    *,
    stopped: bool = False,
) -> Advice:
    """Gives only the advice on the deadline, which goes on from that `before`.

    A study that has `stopped` has no reason to expect more of new sites, so its advice is only handed on.
    """
    baseline, chance, standing = forecaster.predict(), forecast.probability_on_time, before.decision
    assert baseline is not None
    needed = chance is not None and chance < settings.confidence
    fix = Fix(
        confidence=settings.confidence,
        safe_deadline=baseline.completion_dates(forecast.target, [settings.confidence])[0],
        needed=needed,
        sites_open_on=settings.new_sites_open_on(forecast.as_of) if forecaster.study.has_sites else None,
    )
    tripwire, result = before.tripwire, before.last_tripwire
    options: tuple[Option, ...] = ()
    if tripwire and tripwire.by <= forecast.as_of:
        result = _check_tripwire(tripwire, baseline)
        tripwire = None
    if chance is not None and not stopped:
        possible = _standing_first(
            possible_sites(forecaster, forecast, failing, settings), standing, settings
        )
        packages, first = Packages(forecaster, forecast, settings, possible), NOTHING
        if needed or (standing and standing.option.changes_sites):
            closable = tuple(action.site_id for action in actions if action.kind == "close")
            first, standing = _decide(packages, closable, before, result)
            fix = _with_remedies(fix, packages)
            options = _rescue_options(packages, first, fix, before.options)
        tripwire = tripwire or _set_tripwire(packages, first)
    return Advice(
        status=before.status,
        fix=fix,
        options=options,
        decision=standing,
        tripwire=tripwire,
        last_tripwire=result,
    )


def chance_with_open_sites(forecaster: Forecaster, baseline: StudyPrediction) -> float | None:
    """Gives the chance on time if no further site opens. It is None where none is expected to."""
    study, own = forecaster.study, [arrivals[0] for arrivals in baseline.enrollment.cohorts]
    if not (own[0].openings or np.any(study.named & (study.opens >= study.days))):
        return None
    at_open_sites = [
        [replace(one, sites=np.flatnonzero(one.schedule.exposure.opens < one.schedule.now), openings=())]
        for one in own
    ]
    without = forecaster.enrolling(at_open_sites, study.settings.model)
    return without.probability_by(study.settings.target, study.settings.deadline)


def _standing_first(
    possible: Sequence[str], standing: Decision | None, settings: AdviceSettings
) -> list[str]:
    """Puts the sites of the standing advice first. A country keeps them while it has any room by default."""
    kept, costs = Counter(standing.option.add_sites if standing else {}), settings.costs
    for name in kept:
        is_stated = name in costs.countries and costs.countries[name].most_new_sites is not None
        if is_stated or name not in possible:
            kept[name] = min(kept[name], possible.count(name))
    rest = list(possible)
    for name in (kept & Counter(possible)).elements():
        rest.remove(name)
    return [*kept.elements(), *rest][: max(len(possible), kept.total())]


def _decide(
    packages: Packages, closable: tuple[str, ...], before: Advice, result: TripwireResult | None
) -> tuple[Package, Decision]:
    """Takes the first step: what the likely course needs, and some more once a tripwire has tripped.

    `result` is that of the last tripwire whose day has come.
    """
    forecast, study, standing = packages.forecast, packages.forecaster.study, before.decision
    aim = _aim_after_trip(packages) if result and result.tripped else _LIKELY
    wanted = _with_closings(packages, packages.worth_buying(aim), closable)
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
    if kept.sites < advised - funded or (kept.sites and not packages.room()):
        chosen, reason = wanted, "not_possible"
    elif kept.sites and not _is_worth_it(packages, NOTHING.plus(kept.sites)):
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


def _aim_after_trip(packages: Packages) -> float:
    """Aims halfway to `confidence`. The forecast is still wide then, so that would buy far too many sites."""
    return (_LIKELY + packages.settings.confidence) / 2


def _set_tripwire(packages: Packages, first: Package) -> Tripwire | None:
    """Sets a tripwire for a study that takes the `first` step. It is None where the outcome is not in doubt.

    Its chances are those of the study as it stands, like every other figure of the report.
    """
    forecast, wait = packages.forecast, packages.tripwire_days
    is_in_doubt = packages.chance(first) >= _LEAST_DOUBT and packages.chance(NOTHING) <= 1 - _LEAST_DOUBT
    if not (is_in_doubt and SHORTEST_WAIT_DAYS <= wait < packages.days_left):
        return None
    counts, advised = (packages.outcome(one).by_tripwire for one in (NOTHING, first))
    if (count := threshold(advised, 1 - packages.chance(first))) is None:
        return None
    below, trips = counts < count, advised < count
    return Tripwire(
        by=forecast.as_of + dt.timedelta(wait),
        enrolled=forecast.enrolled + count,
        on_time_if_below=packages.chance(NOTHING, below if below.any() else trips),
        on_time_if_above=packages.chance(NOTHING, ~trips if below.all() else ~below),
        set_on=forecast.as_of,
        advised_if_below=packages.chance(first, trips),
        add_sites=packages.worth_buying(_aim_after_trip(packages), first, wait, trips),
    )


def _check_tripwire(tripwire: Tripwire, baseline: StudyPrediction) -> TripwireResult:
    """Judges a tripwire whose day has come. Those who enrolled in time but are not yet entered count."""
    counted = sum(baseline.study.enrolled_by_country(tripwire.by).values())
    unentered = baseline.unentered_by(tripwire.by, 0.5)
    return TripwireResult(
        by=tripwire.by,
        enrolled=tripwire.enrolled,
        checked_on=baseline.as_of,
        counted=counted,
        unentered=unentered,
        tripped=counted + unentered < tripwire.enrolled,
    )


def _with_closings(packages: Packages, sites: int, closable: tuple[str, ...]) -> Package:
    """Lets new sites replace the idle ones, where that saves. Closing alone rescues nothing."""
    adding, replacing = NOTHING.plus(sites), Package(closed=closable).plus(sites)
    is_priced = sites and packages.settings.costs.has_prices
    return replacing if is_priced and saves(packages.cost(replacing), packages.cost(adding)) else adding


def _is_worth_it(packages: Packages, package: Package) -> bool:
    """Tells whether a package saves enough or, without prices, whether it helps."""
    if packages.settings.costs.has_prices:
        return saves(packages.cost(package), packages.cost(NOTHING))
    return _gain(packages, package, NOTHING) >= _LEAST_GAIN_CHANCE


def _is_clearly_better(packages: Packages, new: Package, old: Package) -> bool:
    """Without prices, `new` is just enough, so one whose chance is far from it is too small or too large."""
    if packages.settings.costs.has_prices:
        return saves(packages.cost(new), packages.cost(old), _CLEAR_SAVING)
    if not new.sites:
        return old.sites > 0 and packages.chance(new) >= packages.settings.status.on_track
    return abs(_gain(packages, new, old)) >= _CLEAR_CHANGE


def _gain(packages: Packages, new: Package, old: Package) -> float:
    return packages.chance(new) - packages.chance(old)


def _rescue_options(
    packages: Packages, chosen: Package, fix: Fix, earlier: Sequence[Option]
) -> tuple[Option, ...]:
    """Lists the study as it stands, the recommended package, a safe or the largest one, and an extension."""
    room = packages.room() * fix.needed
    most = min(room, fix.sites.count) if fix.sites else room
    none = packages.option(NOTHING)
    shown = {NOTHING: none, chosen: packages.option(chosen)}
    for sites in (most, *[math.ceil(most / 2)] * (not chosen.sites)):
        larger = Package(closed=chosen.closed * bool(sites)).plus(sites)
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
        chance = (packages.outcome(NOTHING).finish_days <= (day - forecast.as_of).days).mean()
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


def _with_remedies(fix: Fix, packages: Packages) -> Fix:
    """Adds the fewest sites (Anisimov 2009, section 3.3) and the least rise in pace that would each do."""
    forecast, study = packages.forecast, packages.forecaster.study
    if not fix.needed or packages.days_left <= 0:
        return fix

    @cache
    def chance(steps: int) -> float:
        faster = packages.predict(NOTHING, 1 + steps * _PACE_STEP)
        return faster.probability_by(forecast.target, forecast.deadline) or 0.0

    short = packages.shortfall(fix.confidence, 0)
    steps = fewest(chance, fix.confidence, short / _PACE_STEP, _MOST_PACE_STEPS)
    most = min(max(3 * len(study.sites), _FEWEST_SITES_TRIED), _MOST_SITES_TRIED) * study.has_sites
    count = packages.fewest(fix.confidence, most)
    sites = (
        ExtraSites(count=count, probability_on_time=packages.chance(NOTHING.plus(count))) if count else None
    )
    return fix.model_copy(update={"sites": sites, "pace": steps and round(1 + steps * _PACE_STEP, 2)})
