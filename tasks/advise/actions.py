"""Which sites to call, chase or close, by plain rules that a site manager can repeat."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trialpace.core.advice.calls import Silences, days_open, days_to_reach, lately, silences
from trialpace.core.advice.site_performance import FEWEST_TO_COMPARE
from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.recruitment import NEVER, Recruitment
from trialpace.records import wording
from trialpace.records.advice import Action, Rule, SitePerformance
from trialpace.records.finding import Finding
from trialpace.records.forecast import NEAR_DAYS, StudyForecast
from trialpace.records.settings.advice import CallRules
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.regions import site_names
from trialpace.tasks.forecast.study import Study

_FEWEST_GAPS = 3
"""With fewer, a site's usual gap is a guess, and its silence must also last `never_enrolled_days`."""
_FEWEST_EXPECTED, _FEWEST_LATELY = 8, 12
_SHORT_SPANS = (7, 14)
_OFF_SEASON = 0.5
"""Nobody is called on a day that counts for no more than this share of an ordinary one."""
_TOO_LATE_DAYS = 14


@dataclass(frozen=True)
class BrokenRule:
    rule: Rule
    reason: str
    days: float
    """Without a subject, or past the planned opening."""


def broken_rules(study: Study, performance: SitePerformance, rules: CallRules) -> dict[int, BrokenRule]:
    """Finds the first rule that each site breaks, by the site's position. Pauses do not excuse it here."""
    if not study.has_sites:
        return {}
    quiet, found = _silences(study), dict(_overdue(study, rules))
    below = dict(_far_below(study, performance, rules))
    slumped = dict(_slumped(study, rules))
    # A site needs some weeks to show what it can do.
    is_judged = study.open_now & (
        study.days - study.opens >= min(rules.silent_days, rules.never_enrolled_days)
    )
    for site in map(int, np.flatnonzero(is_judged)):
        days, gap, enrolled = quiet.days[site], quiet.usual_gap_days[site], study.site_enrolled[site]
        too_long = max(rules.silent_days, rules.silent_gaps * gap if quiet.gaps[site] else 0)
        if quiet.gaps[site] < _FEWEST_GAPS:
            too_long = max(too_long, rules.never_enrolled_days)
        if enrolled == 0 and days >= rules.never_enrolled_days:
            age = wording.span(study.days - study.opens[site])
            found[site] = BrokenRule("never_enrolled", f"open for {age} with no subject", days)
        elif enrolled and days >= too_long:
            found[site] = BrokenRule("silent", _silent_reason(study, site), days)
        elif site in slumped:
            found[site] = BrokenRule("slumped", slumped[site], days)
        elif site in below:
            found[site] = BrokenRule("far_below", below[site], days)
    return found


def behind_target(study: Study, forecast: StudyForecast, rules: CallRules) -> dict[int, BrokenRule]:
    """Finds the sites whose commitment is slipping, that trail it by more than chance and still lose ground.

    At the promised pace, a site's count would have a standard deviation of the root of what is due.
    """
    promised = [one for one in forecast.slipping if one.kind == "site"]
    if not promised:
        return {}
    came, found = lately(by_calendar(study), rules.silent_days)[0], {}
    for one in promised:
        site, due = study.positions[one.name], one.due or 0
        age = study.days - study.opens[site]
        is_behind = age >= rules.silent_days and due - one.enrolled > 2 * due**0.5
        if is_behind and came[site] / rules.silent_days < due / age:
            reason = f"{one.enrolled:,} enrolled of its target of {one.target:,}, with {due:,} due by now"
            found[site] = BrokenRule("behind", reason, 0)
    return found


def site_actions(
    study: Study,
    forecast: StudyForecast,
    baseline: StudyPrediction | None,
    broken: dict[int, BrokenRule],
    settings: AdviceSettings,
    *,
    may_close: bool,
) -> tuple[Action, ...]:
    """Ranks the sites that break a rule by the days at stake, leaving out any in a pause or off season."""
    likely = forecast.completion["0.5"]
    days_to_go = (likely - forecast.as_of).days if likely else None
    if not broken or study.screening_has_stopped or (days_to_go is not None and days_to_go <= _TOO_LATE_DAYS):
        return ()
    # An off season is the time to get a late site open, so only a full pause excuses that.
    weights = _weights_today(study)
    due = [site for site, one in broken.items() if weights[site] > _OFF_SEASON * (one.rule != "overdue")]
    sites = np.array(due, dtype=np.int64)
    rules = np.array([broken[site].rule for site in sites])
    gained, lost, is_weak = _days_at_stake(study, forecast, baseline, sites, rules)
    chance_late = 0 if forecast.probability_on_time is None else 1 - forecast.probability_on_time
    slipping = {(one.kind, one.name) for one in forecast.slipping}
    actions, names = [], site_names(study, settings.calls.name_column)
    for at, site in enumerate(sites):
        (site_id, country), one, costs = study.places[site], broken[site], settings.costs
        saving = costs.of_site(country)[1] * (days_to_go or 0) / DAYS_PER_MONTH
        delay_cost = chance_late * costs.delay_month * lost[at] / DAYS_PER_MONTH
        close = (
            may_close
            and is_weak[at]
            and one.rule != "overdue"
            and one.days >= settings.calls.close_days
            and study.closes[site] == NEVER
            and (saving > delay_cost or not costs.has_prices)
        )
        actions.append(
            Action(
                kind="close" if close else "chase_opening" if one.rule == "overdue" else "call",
                site_id=str(site_id),
                rule=one.rule,
                reason=one.reason,
                days=round(lost[at] if close else gained[at]),
                saving=round(saving) if close and saving else None,
                country=country,
                name=names.get(str(site_id)),
                contact=_listed(study, site_id, settings.calls.contact_column),
                is_slipping=not close and not slipping.isdisjoint({("site", site_id), ("country", country)}),
            )
        )
    keys = ([broken[site].days for site in sites], gained.round(2), [action.days for action in actions])
    return tuple(actions[at] for at in np.lexsort(-np.array(keys)))


def follow_up_actions(events: StudyEvents, rules: CallRules) -> tuple[Action, ...]:
    """Names the sites whose subjects are overdue for follow-up, which puts no day of recruitment at stake."""
    (overdue, days), study = events.overdue(), events.study
    countries, names = dict(study.places), site_names(study, rules.name_column)
    return tuple(
        Action(
            kind="chase_follow_up",
            site_id=site_id,
            rule="unseen",
            reason=f"{wording.plural(count, 'subject')} not seen for over {wording.span(days)}",
            days=0,
            country=countries.get(site_id),
            name=names.get(site_id),
            contact=_listed(study, site_id, rules.contact_column),
        )
        for site_id, count in overdue.items()
    )


def unknown_columns(study: Study, rules: CallRules) -> Iterator[Finding]:
    """Warns of a column in [calls] that the site list lacks."""
    columns = [name for name in study.covariates.columns if name != "country"]
    for name in (rules.name_column, rules.contact_column):
        if name is not None and name not in columns and study.has_site_list:
            message = (
                f"[calls] names the column {wording.quoted(name)}, which is not among the site list's "
                f"further columns.{wording.did_you_mean(name, columns)} Correct the name."
            )
            yield Finding(severity="warning", code="unknown_name", message=message)


def by_calendar(study: Study) -> Recruitment:
    """Leaves out a given r(t), whose scale is arbitrary, so that an ordinary day counts as one."""
    return (replace(study, curves=()) if study.curves else study).recruitment


def _silences(study: Study) -> Silences:
    return silences(by_calendar(study), study.enrollment_site, study.enrollment_day)


def _silent_reason(study: Study, site: int) -> str:
    last = study.sites["last"].iloc[site] - study.first_day
    since = f"since {wording.month(study.date(last))}"
    since = since if study.month_dates else f"for {wording.span(study.days - 1 - last)}"
    enrolled = int(study.site_enrolled[site])
    if enrolled == 1:
        return f"no subject {since}, after its first"
    return (
        f"no subject {since}, after {wording.count(enrolled)} in {wording.span(last + 1 - study.opens[site])}"
    )


def _overdue(study: Study, rules: CallRules) -> Iterator[tuple[int, BrokenRule]]:
    late_days = study.days - 1 - study.planned
    waiting = (study.opens == NEVER) & (study.closes == NEVER)
    for site in np.flatnonzero(waiting & (late_days > rules.overdue_days)):
        yield (
            int(site),
            BrokenRule("overdue", f"{wording.span(late_days[site])} overdue to open", late_days[site]),
        )


def _slumped(study: Study, rules: CallRules) -> Iterator[tuple[int, str]]:
    """Finds the sites far below their own pace, over any of a few spans. A large one shows it soonest."""
    spans = [days for days in _SHORT_SPANS if days < rules.silent_days and not study.month_dates]
    for days in (*spans, rules.silent_days):
        came, usual = lately(by_calendar(study), days)
        for site in np.flatnonzero((usual >= _FEWEST_LATELY) & (came < rules.below_share * usual)).tolist():
            last = f"{came[site] or 'nobody'} in the last {wording.span(days)}"
            yield site, f"{last}, against its usual {wording.count(usual[site])}"


def _far_below(study: Study, performance: SitePerformance, rules: CallRules) -> Iterator[tuple[int, str]]:
    """Finds the sites far below the average. One giant can lift that, so they must also trail the median."""
    judged = [each for each in performance.sites if each.expected > 0]
    if len(judged) < FEWEST_TO_COMPARE:
        return
    median = np.median([each.counted / each.expected for each in judged])
    for each in judged:
        enrolled = int(study.site_enrolled[site := study.positions[each.name]])
        expected = each.expected + enrolled - each.counted
        is_low = enrolled < rules.below_share * expected and each.counted < median * each.expected / 2
        if is_low and expected >= _FEWEST_EXPECTED:
            yield site, f"{enrolled:,} enrolled, where an average site would have {wording.count(expected)}"


def _weights_today(study: Study) -> FloatArray:
    """Says how much the last day that the export shows counts at each site, by its pauses and its season."""
    exposure, day = by_calendar(study).exposure, np.flatnonzero(study.seen > 0).max(initial=0)
    return np.asarray(exposure.calendars[exposure.site_calendar, day] / max(study.seen[day], 1e-12))


def _days_at_stake(
    study: Study,
    forecast: StudyForecast,
    baseline: StudyPrediction | None,
    sites: IntArray,
    rules: np.ndarray,
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Returns the days gained if each site gets going, the days lost if it closes, and whether it is weak.

    A silent or slumped site gets going at its own average pace, one behind its target at the pace that it
    promised, and any other at that of the average open site. Its subjects are added to the median forecast,
    or taken from it. A weak site is forecast at under half the average pace, and has no record that would be
    worth winning back.
    """
    own = _silences(study).own_rate_per_day
    gaps = {one.name: one.gap or 0 for one in forecast.slipping if one.kind == "site"}
    trails = [gaps.get(study.sites.index[site], 0) / max(study.days - study.opens[site], 1) for site in sites]

    def going(otherwise: FloatArray | float) -> FloatArray:
        return np.select(
            [rules == "behind", np.isin(rules, ("silent", "slumped"))], [trails, own[sites]], otherwise
        )

    likely = forecast.completion["0.5"]
    if baseline is None or likely is None:
        # With no finish in sight, a straight line at the study's pace so far stands in for the forecast.
        pace, average = max(study.enrolled, 1) / study.days, own[study.opens < study.days].sum()
        extra = going(average / max(forecast.sites_open, 1))
        days_to_go = min(max(forecast.target - study.enrolled, 0) / pace, HORIZON_DAYS)
        return days_to_go * extra / (pace + extra), 0 * extra, extra < 0

    finish = (likely - forecast.as_of).days
    days = np.unique(np.linspace(1, min(2 * finish, HORIZON_DAYS), 80).astype(np.int64))
    totals = baseline.further.count_quantiles([0, finish, *days], [0.5])[:, 0].astype(float)
    now, level, median = totals[0], totals[1], totals[2:]
    schedule = baseline.enrollment.cohorts[0][0].schedule
    exposure = schedule.exposure.of_sites(pd.Index(schedule.site_ids).get_indexer(study.sites.index))
    soon = days_open(exposure, schedule.now, np.array([NEAR_DAYS]))[:, 0]
    rates = np.array([site.expected_further or 0 for site in forecast.sites]) / np.maximum(soon, 1)
    steps = np.diff(days_open(exposure, schedule.now, days), prepend=0)
    # Where the forecast falls below what today's rates would bring, every site's pace falls with it.
    fade = np.minimum(np.diff(median, prepend=now) / np.maximum(rates @ steps, 1e-9), 1)
    exposed = np.cumsum(steps[sites] * fade, axis=1)
    average = rates[study.open_now].sum() / max(np.count_nonzero(rates[study.open_now]), 1)
    extra = going((average - own[sites] * (rules == "far_below")).clip(0))
    more, fewer = (
        np.minimum(each[:, None] * exposed, study.site_room[sites, None]) for each in (extra, rates[sites])
    )
    usual, sooner, later = (
        days_to_reach(level, days, each) for each in (median[None], median + more, median - fewer)
    )
    is_weak = (rates[sites] < average / 2) & (own[sites] < own[study.open_now].mean() / 2)
    return (usual - sooner).clip(0), (later - usual).clip(0), is_weak


def _listed(study: Study, site_id: str | None, column: str | None) -> str | None:
    value = study.covariates[column].get(site_id) if column in study.covariates else None
    return wording.one_line(value, 200) if isinstance(value, str) else None
