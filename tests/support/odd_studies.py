"""Simulated studies that are stopped, tiny, nearly done, amended or seasonal, and checks of their reports."""

import datetime as dt
import re

import numpy as np

from tests.support.text import report_text
from tests.support.worlds import date, world

KINDS = ("stopped", "tiny", "nearly done", "amended", "seasonal", "unopened", "paused", "priced", "overdue")
NOW, MONTH = 420, 365.25 / 12
_NONSENSE = re.compile(
    r"\b(None\b(?! of)|nan|inf)\b|(?<![\d,.])(0 (days?|sites)|1 (sites|days|months))\b|\.\.|\(\)"
)


def odd_study(kind, seed):
    """Returns the simulated study, and its report on day NOW, which follows one of two weeks before."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sites = int(rng.integers(1, 4) if kind == "tiny" else rng.integers(6, 25))
    pace, settings = np.ones((sites, NOW + 1)), {}
    pace[rng.random(sites) < 0.2, rng.integers(0, NOW) :] = 0
    if kind == "stopped":
        pace[:, rng.integers(200, NOW - 30) :] = 0
    if kind == "seasonal":
        pace *= np.sin(np.pi * (np.arange(NOW + 1) / 365 + rng.random())) ** 4 * 2
    if kind == "paused":
        pace[:, (start := rng.integers(250, NOW - 20)) :] = 0
        settings["pauses"] = [{"start": date(start), "end": date(NOW + rng.integers(1, 100))}]
    simulated = world(rng, sites, NOW + 1, rng.uniform(0.02, 0.1), 1.5, pace=pace, countries=min(sites, 3))
    listed, enrolled = simulated.sites, int(simulated.daily.sum())
    if kind == "unopened":
        for at in range(sites):
            listed.loc[sites + at, ["site_id", "country", "planned_on"]] = (
                f"N{at}",
                "POL",
                str(date(rng.integers(200, 500))),
            )
    if kind == "priced":
        delay = 10 ** rng.uniform(3, 6)
        settings["costs"] = {
            "currency": "EUR",
            "site_opening": 25000,
            "site_month": 1500,
            "delay_month": delay,
        }
    to_go = int(rng.integers(1, 8) if kind == "nearly done" else enrolled * rng.uniform(0.3, 1.5) + 5)
    days_left = to_go * NOW / max(enrolled, 1) * rng.uniform(0.5, 1.5)
    deadline = NOW + (-10 if kind == "overdue" else min(days_left, 2000) + 1)
    settings |= {"target": enrolled + to_go, "deadline": date(deadline)}
    first = simulated.report(NOW - 14, sites=listed, **settings)
    if kind == "amended":
        settings["deadline"] = date(deadline + 2 * days_left)
    return simulated, simulated.report(NOW, [first], listed, **settings)


def contradictions(simulated, report):
    """Lists what a report says against the simulated record, or against itself."""
    text = report_text(report)
    checks = (_status, _pace, _actions, _options)
    found = [name for check in checks for name, holds in check(simulated, report, text) if not holds]
    return found + [match[0] for match in _NONSENSE.finditer(text)]


def _status(_, report, text):
    headline, chance = text.partition("Likely finish")[0], report.forecast.probability_on_time
    yield "on track but late", not (report.status == "on_track" and "after the deadline" in headline)
    yield "off track but early", not (report.status == "off_track" and "before the deadline" in headline)
    if chance is not None and report.forecast.deadline > report.forecast.as_of:
        earned = "on_track" if chance >= 0.7 else "at_risk" if chance >= 0.3 else "off_track"
        yield "status unexplained", earned == report.status or re.search("so still|enrollment resumes", text)
    change = report.advice.since_last
    if change.deadline != report.forecast.deadline and (change.status, report.status) == (
        "off_track",
        "on_track",
    ):
        yield "moved deadline not named", "because the deadline moved" in text
    yield "a plan is invented", not re.search(r"(behind|ahead of) (plan|an even)", text)


def _pace(simulated, report, text):
    projection, by_day = report.forecast, simulated.daily.sum(axis=0)
    yield "recent pace", abs(report.advice.pace_per_month.recent - by_day[-28:].sum() * MONTH / 28) < 0.01
    yield "faster with nobody", by_day[-14:].any() or "faster pace" not in text
    held, lately = projection.if_pace_holds, by_day[-90:].sum()
    if held and held.completion["0.5"] and lately >= 20 and not report.advice.assumptions.pauses:
        days = (held.completion["0.5"] - projection.as_of).days
        needed = (projection.target - projection.enrolled) / lately * 90
        yield "today's pace", abs(days - needed) < 0.2 * needed + 5


def _actions(simulated, report, _):
    actions = report.advice.actions
    yield (
        "actions out of order",
        [one.days for one in actions] == sorted((one.days for one in actions), reverse=True),
    )
    yield "calls in a pause", not (actions and report.advice.assumptions and report.advice.assumptions.pauses)
    projection, named = report.forecast, {action.site_id for action in actions}
    is_over = (projection.completion["0.5"] or dt.date.max) <= date(NOW + 14)
    if not (
        is_over or projection.has_season or (report.advice.assumptions and report.advice.assumptions.pauses)
    ):
        dead = np.flatnonzero((simulated.daily.sum(axis=1) >= 10) & ~simulated.daily[:, -200:].any(axis=1))
        yield "a dead site is not named", {f"S{site:03}" for site in dead} <= named
    for action in actions:
        own = simulated.daily[int(action.site_id[1:])]
        is_true = {"silent": own.any() and not own[-28:].any(), "never_enrolled": not own.any()}
        yield f"{action.site_id} is not {action.rule}", is_true.get(action.rule, True)
        yield f"{action.site_id} is not overdue", (action.rule == "overdue") == action.site_id.startswith("N")


def _options(_, report, __):
    if not (options := report.advice.options):
        return
    yield "first option is not the forecast", options[0].completion == report.forecast.completion
    for option in options:
        added = sum(option.add_sites.values())
        yield "too many sites", added <= np.ceil(len(report.forecast.sites) / 2)
        is_no_worse = option.probability_on_time > options[0].probability_on_time - 0.01
        yield "more sites do harm", is_no_worse or option.close_sites
        is_priced_change = option.recommended and option.changes_sites and option.cost is not None
        yield "a small saving is recommended", not is_priced_change or option.cost <= 0.95 * options[0].cost
