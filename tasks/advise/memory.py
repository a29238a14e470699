"""Carries the actions on from report to report: which are new, standing, set aside or recovered."""

import datetime as dt
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from trialpace.core.advice.calls import lately
from trialpace.records.advice import NEW_DAYS, Action, PastAction
from trialpace.records.forecast import StudyForecast
from trialpace.records.log import Note
from trialpace.records.report import StudyReport, advice_of
from trialpace.tasks.advise.actions import by_calendar
from trialpace.tasks.forecast.study import Study

_REMEMBERED_DAYS = 35
_RECOVERED_SHARE = 0.5
"""Of the pace that it fell short of. It is twice the default for a call, so that a site does not flicker."""
_FEWEST_SUBJECTS = 2
_LARGE_DAYS = 30
"""A call with this many days at stake outranks a smaller one, whatever has been promised."""


class Calls(NamedTuple):
    """These fields of `Advice`."""

    actions: tuple[Action, ...]
    set_aside: tuple[Action, ...]
    past_actions: tuple[PastAction, ...]


def remember(
    study: Study,
    forecast: StudyForecast,
    due: Sequence[Action],
    broken: Collection[int],
    last: StudyReport | None,
    notes: Sequence[Note],
) -> Calls:
    """Dates and ranks the actions that are due, and parts from them those that the notes set aside.

    `broken` holds the positions of all sites that break a rule, also those that a pause excuses.
    """
    today, before = study.as_of.day, _named_lately(last, study.as_of.day)
    actions = [_dated(one, before.pop(one.key, None), _until(one, notes, today), today) for one in due]
    actions.sort(
        key=lambda one: (
            (one.back_on or one.since) != today,
            not one.is_new(today),
            one.days < _LARGE_DAYS,
            not one.is_slipping,
        )
    )
    return Calls(
        actions=tuple(one for one in actions if not one.until),
        set_aside=tuple(one for one in actions if one.until),
        past_actions=_judged(list(before.values()), study, forecast, broken),
    )


def _named_lately(last: StudyReport | None, today: dt.date) -> dict[tuple[str, bool], PastAction]:
    """Gives the last report's actions, and those that it remembered for as long as they are recent.

    The report of a study that has gone quiet shows no calls, so it is not the first to name any.
    """
    if last is None:
        return {}
    advice, then = advice_of(last), last.forecast.as_of
    past = [one for one in advice.past_actions if (today - one.last_named).days <= _REMEMBERED_DAYS]
    past += [
        PastAction(**{**dict(one), "since": one.since or then}, last_named=then)
        for one in (*advice.actions, *advice.set_aside)
        if not last.has_gone_quiet or (one.since or then) < then
    ]
    return {one.key: one for one in past}


def _until(action: Action, notes: Sequence[Note], today: dt.date) -> dt.date | None:
    """Finds the day to which the call is put off, by the last note on its site or country that gives one."""
    days = [note.until for note in notes if note.until and note.is_about(action.site_id, action.country)]
    return days[-1] if days and days[-1] > today else None


def _dated(action: Action, past: PastAction | None, until: dt.date | None, today: dt.date) -> Action:
    """Goes on from the earlier action, unless the site has recovered in between."""
    if past is None or past.recovered:
        return action.model_copy(update={"since": today, "until": until})
    back_on = None if until else today if past.until else past.back_on
    return action.model_copy(update={"since": past.since, "until": until, "back_on": back_on})


def _judged(
    past: Sequence[PastAction], study: Study, forecast: StudyForecast, broken: Collection[int]
) -> tuple[PastAction, ...]:
    """Says which sites have recovered. One that has closed, is paused or only evades a rule has not."""
    counts = cache(lambda days: lately(by_calendar(study), days))
    slipping, judged = {one.name for one in forecast.slipping if one.kind == "site"}, []
    for one in past:
        if (site := study.positions.get(one.site_id)) is None:
            continue
        days = study.enrollment_day[study.enrollment_site == site]
        enrolled = int(np.sum(days > study.day(one.since or one.last_named)))
        came, usual = counts(max((study.as_of.day - one.last_named).days, NEW_DAYS))
        average = came[study.open_now].sum() / max(forecast.sites_open, 1)
        wanted = usual[site] if one.rule in ("silent", "slumped") else average
        is_going = enrolled >= _FEWEST_SUBJECTS and came[site] >= max(1, _RECOVERED_SHARE * wanted)
        is_mended = {"overdue": True, "unseen": False, "behind": enrolled and one.site_id not in slipping}
        recovered = is_mended.get(one.rule, is_going) and study.open_now[site] and site not in broken
        judged.append(one.model_copy(update={"recovered": bool(recovered), "enrolled": enrolled}))
    return tuple(judged)
