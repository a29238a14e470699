import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import nbinom, poisson

import trialpace
from tests.support.text import report_text
from tests.support.worlds import date, world
from trialpace.core.advice.rescue import fewest
from trialpace.tasks.advise.scenarios import try_scenarios

NOW, DEADLINE = 299, 660


def behind(simulated, **settings):
    """An analysis whose target asks 15% more than the pace of the last half year brings."""
    needed = round(1.15 * simulated.daily[:, NOW - 179 : NOW + 1].sum() / 180 * (DEADLINE - NOW))
    target = int(simulated.daily[:, : NOW + 1].sum()) + needed
    return simulated.analysis(NOW, **{"target": target, "deadline": date(DEADLINE), **settings})


def simulated_chances(simulated, needed, draws=40_000):
    """Shape and mean from their likelihood on a grid, then each site's rate, then the Poisson total."""
    rng = np.random.default_rng(0)
    counts, days = simulated.daily[:, : NOW + 1].sum(axis=1), NOW + 1 - simulated.opens
    shape, mean = (
        each.ravel() for each in np.meshgrid(np.geomspace(0.5, 20, 60), np.geomspace(0.02, 0.1, 90))
    )
    weight = nbinom.logpmf(
        counts, shape[:, None], shape[:, None] / (shape[:, None] + np.outer(mean, days))
    ).sum(1)
    weight = np.exp(weight - weight.max())
    pick = rng.choice(len(weight), draws, p=weight / weight.sum())
    shape, rate = shape[pick], shape[pick] / mean[pick]
    old = rng.gamma(shape[:, None] + counts, 1 / (rate[:, None] + days)).sum(axis=1)

    def chance(added=0, pace=1.0):
        new = rng.gamma(added * shape, 1 / rate)
        return poisson.sf(needed - 1, pace * (old * (DEADLINE - NOW) + new * (DEADLINE - NOW - 90))).mean()

    return chance


@pytest.mark.parametrize("seed", range(3))
def test_the_advice_gives_the_stated_chance_and_one_step_less_misses(seed):
    simulated = world(seed, countries=1)
    study = behind(simulated, model="constant")
    fix, needed = study.steps.fix, study.forecast.target - study.forecast.enrolled
    chance = simulated_chances(simulated, needed)
    assert chance(fix.sites.count) == pytest.approx(fix.sites.probability_on_time, abs=0.03)
    assert fix.sites.probability_on_time >= 0.8 > chance(fix.sites.count - 1)
    assert chance(pace=fix.pace) >= 0.79
    assert chance(pace=fix.pace - 0.05) < 0.8


def test_trying_the_advice_as_scenarios_gives_the_same_chances():
    simulated = world(4, countries=1)
    room = {"countries": {"DEU": {"most_new_sites": 200}}}
    fix = behind(simulated, confidence=0.9, start_up_days=30, costs=room).steps.fix
    assert fix.sites_open_on == date(NOW + 31)

    def adding(countries):
        groups = [
            {"count": count, "country": name, "opens_from": fix.sites_open_on} for name, count in countries
        ]
        return {"add_sites": groups}

    scenarios = {
        "advised": adding([("DEU", fix.sites.count)]),
        "one fewer": adding([("DEU", fix.sites.count - 1)]),
        "promise": {"deadline": fix.safe_deadline},
        "a day sooner": {"deadline": date((fix.safe_deadline - date(0)).days - 1)},
    }
    study = behind(simulated, scenarios=scenarios)
    tried = try_scenarios(study, study.forecast, study.settings.scenarios, study.events)
    chance = {each.name: each.probability_on_time for each in tried}
    assert chance["advised"] == fix.sites.probability_on_time >= 0.9 > chance["one fewer"]
    assert chance["promise"] >= 0.9 >= chance["a day sooner"]


def test_no_number_of_sites_helps_if_they_would_open_after_the_deadline():
    report = behind(world(0), start_up_days=400, model="constant").report
    assert report.advice.fix.sites is None
    assert "too late to help" in report_text(report)


def test_a_hopeless_target_is_called_so():
    text = report_text(behind(world(0), target=100_000, model="constant").report)
    assert "Reconsider the target" in text
    assert "Add " not in text


@pytest.mark.parametrize("planned_sites", [None, 3])
def test_a_young_study_is_asked_for_its_number_of_sites_before_its_target_is_doubted(planned_sites):
    rows = world(0, sites=3, rate=0.3, opening_days=5).enrollments(40)
    result = trialpace.forecast(
        rows, target=9000, deadline=date(500), as_of=date(40), planned_sites=planned_sites
    )
    text = " ".join(str(result).split())
    assert ("Say how many sites are planned" in text) == (planned_sites is None)
    assert ("Reconsider the target" in text) == (planned_sites is not None)


def test_a_country_that_is_capped_or_on_hold_gets_no_new_site():
    hold = {"start": date(NOW + 80), "end": date(NOW + 100), "countries": ["ESP"]}
    advice = behind(world(0), model="constant", country_caps={"DEU": 5000}, pauses=[hold]).steps
    assert {name for option in advice.options for name in option.add_sites} == {"FRA", "GBR"}


@given(st.integers(1, 300), st.floats(0, 1000), st.floats(0.01, 50))
def test_the_search_finds_the_first_that_suffices(first, guess, steepness):
    def chance(n):
        return 0.8 + 0.199 * np.tanh(steepness * (n - first + 0.5))

    assert fewest(chance, 0.8, guess, 200) == (first if first <= 200 else None)


def test_no_site_is_advised_in_a_country_that_has_done_badly():
    pace = np.ones((40, 500))
    pace[2::4] = pace[3::4] = 0.4
    advice = behind(world(0, shape=20, pace=pace), target=1500, model="constant").steps
    assert advice.fix.sites.count > 20, "more than the two good countries have"
    assert {name for option in advice.options for name in option.add_sites} == {"DEU", "ESP"}
