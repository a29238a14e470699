"""Simulated studies and plans of several kinds, and what their pages answer to a what-if."""

import datetime as dt
import tomllib

import numpy as np

import trialpace
from tests.support import screening
from tests.support.worlds import date, world
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis

NOW = 300
COSTS = {"currency": "EUR", "site_opening": 25000, "site_month": 1500, "delay_month": 200_000}
KINDS = {
    "usual": {"sites": 60, "costs": COSTS},
    "constant": {"model": "constant"},
    "plateau": {"model": "plateau", "opening_days": 280},
    "tiny": {"sites": 3},
    "nearly done": {"to_go": 0.03},
    "young": {"opening_days": 500, "to_go": 6},
    "unlisted": {"planned_sites": 50},
    "batches": {"batch": 3, "model": "constant"},
    "fading": {"pace": np.exp(-np.arange(NOW + 1) / 150), "model": "trend", "to_go": 0.1},
    "seasonal": {"season": [3, 3, 2, 1, 0.3, 0, 0, 0, 0.3, 1, 2, 3]},
    "paused": {"pauses": [{"start": date(NOW + 40), "end": date(NOW + 130), "countries": ["DEU", "ESP"]}]},
    "on hold": {"pauses": [{"start": date(NOW + 5)}]},
    "country on hold": {"pauses": [{"start": date(NOW + 5), "countries": ["ESP"]}]},
    "late entry": {"entry_delay_days": 20, "to_go": 0.4},
    "screening": {},
    "capped": {"to_go": 0.6},
    "one series": {},
}
PLAN = {
    "target": 400,
    "start": date(0),
    "deadline": date(450),
    "sites": [
        {"country": "DEU", "count": 12, "rate_per_month": 1.2, "opening_days": [0, 180]},
        {"country": "ESP", "count": 8, "rate_per_month": 2, "opening_days": [60, 240]},
        {"country": "FRA", "count": 4, "rate_per_month": 0.7, "opening_days": 30},
    ],
}


def study_of(kind, seed=0, **changes):
    """Analyzes a study on day NOW. Its deadline is about when it would finish at its mean pace so far."""
    settings = KINDS[kind] | changes
    made = {key: settings.pop(key) for key in ("sites", "opening_days", "batch", "pace") if key in settings}
    simulated, to_go = world(seed, days=NOW + 1, **{"sites": 24} | made), settings.pop("to_go", 1)
    inputs, listed = simulated.analysis(NOW, target=10**6).inputs, simulated.sites
    snapshot, sites = inputs.snapshot, inputs.sites
    if kind == "capped":
        listed["cap"] = simulated.daily.sum(axis=1) + 15
        sites = simulated.analysis(NOW, sites=listed, target=10**6).inputs.sites
    elif kind == "screening":
        snapshot, sites = screening.export_on(screening.simulate(np.random.default_rng(seed)), NOW), None
    elif kind in ("unlisted", "one series"):
        sites = None
    if kind == "one series":
        snapshot.export.enrollments[["site_id", "country"]] = None
    enrolled = len(snapshot.export.enrollments)
    terms = {"target": enrolled + int(to_go * enrolled) + 1, "deadline": date(NOW + 250 * to_go**0.7)}
    return Analysis(ReportInputs("aurora", snapshot, sites, StudySettings(**terms | settings)))


def asked(page, address):
    """Gives the page's chance in percent, its likely finish, and its lines of settings, read as TOML."""
    chance, finish, lines = page.evaluate(
        """address => {
            history.replaceState(null, "", location.href.split("#")[0] + "#" + address);
            dispatchEvent(new Event("hashchange"));
            const text = name => document.getElementById(`what-if-${name}`).textContent;
            return ["chance", "finish", "lines"].map(text);
        }""",
        address,
    )
    day = None if finish.startswith("after") else dt.datetime.strptime(finish, "%d %b %Y").date()
    return float(chance.strip("<>%")), day, tomllib.loads(lines)


def by_scenario(analysis, lines):
    """Gives the chance in percent and the likely finish of the one scenario in these lines of study.toml."""
    (scenario,) = StudySettings(target=1, **lines).scenarios.values()
    prediction, terms = analysis.predict(scenario), analysis.settings
    target, deadline = scenario.target or terms.target, scenario.deadline or terms.deadline
    return 100 * prediction.probability_by(target, deadline), prediction.completion(target)["0.5"]


def by_plan(plan, lines, without=()):
    """Does the same for a plan with these lines, and without the sites of some countries."""
    sites = [one for one in plan["sites"] if one["country"] not in without] + lines.get("sites", [])
    answer = trialpace.plan(plan | lines | {"sites": sites}).uncertain_pace
    return 100 * answer.probability_on_time, answer.completion["0.5"]
