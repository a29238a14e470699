"""The verdict on simulated studies. `python -m benchmarks.pace` measures the same on many more."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.support.pace_studies import (
    PAUSE,
    STEADY,
    date,
    draws,
    fast_sites_join,
    share,
    simulate,
    step,
    summary,
)
from trialpace.core.pace.change import compare, compare_periods, judge_pace
from trialpace.core.pace.dispersion import Dispersion, within_site_dispersion
from trialpace.core.recruitment import plain_exposure
from trialpace.core.simulation import observed, simulate_study
from trialpace.records.export import AsOf
from trialpace.tasks.forecast.homogeneity import pace_of_sites


def at_most(chance, runs):
    """The share of runs that an event of this chance exceeds less than one time in 500."""
    return stats.binom.ppf(0.998, runs, chance) / runs


def record(rng, rates, pace, batch=1.0):
    exposure = plain_exposure(np.zeros(len(rates), dtype=int), len(pace))
    return observed(
        *simulate_study(rates, plain_exposure(exposure.opens, len(pace), pace), rng, batch), exposure
    )


@pytest.mark.parametrize("export", [{}, {"site_list": False}, {"months": True}])
def test_forecast_gives_the_verdict_that_is_measured_here(rng, export):
    study = fast_sites_join(rng, batch=2, **export)
    assert summary(study.forecast(300))["homogeneity"] == study.pace(300).model_dump(mode="json")


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_study_keeps_the_level(name):
    assert share(draws(15, STEADY[name]), "steady") >= 1 - at_most(0.1, 15)


@pytest.mark.parametrize(("sites", "batch"), [(200, 1), (8, 3)])
def test_the_test_behind_the_verdict_keeps_its_level_closely(sites, batch):
    def one(rng):
        return judge_pace(record(rng, rng.gamma(1 / 1.44, 0.04 * 1.44, sites), step(180), batch), 90, 0.1)

    changes = draws(300, one)
    assert 0.05 <= np.mean([change.comparison.p.upper <= 0.1 for change in changes]) <= at_most(0.1, 300)
    assert share(changes, "slowing", "rising") <= at_most(0.005, 300)


def test_few_steady_studies_are_called_slowing_in_a_year_of_weekly_looks():
    def ever_slowing(rng):
        study = record(rng, np.full(5, 0.5), step(545))
        nights = (study.under(study.exposure.calendars[:, :days]) for days in range(181, 546, 7))
        return any(judge_pace(night, 90, 0.1).verdict == "slowing" for night in nights)

    assert np.mean(draws(20, ever_slowing)) <= at_most(0.15, 20)


def test_a_drop_to_seven_tenths_at_26_sites_is_caught_as_its_z_foretells_and_its_interval_covers():
    changes = draws(500, lambda rng: judge_pace(record(rng, np.full(26, 0.04), step(180, 90, 0.7)), 90, 0.1))
    low, high = np.transpose([change.comparison.ratio_interval for change in changes])
    z = 26 * 0.04 * 90 * 0.3 / np.sqrt(26 * 0.04 * 90 * 1.7)
    assert share(changes, "slowing") == pytest.approx(stats.norm.sf(stats.norm.isf(0.003) - z), abs=0.08)
    assert 0.87 <= np.mean((low <= 0.7) & (high >= 0.7)) <= 0.94


def test_a_wave_that_has_collapsed_is_slowing_although_its_window_is_the_higher():
    weeks = [3] * 14 + [40, 37, 32, 26, 26, 23, 34, 24, 12, 14, 11, 9, 6, 4, 1]
    days = np.concatenate([7 * week + np.arange(count) % 7 for week, count in enumerate(weeks)])
    study = observed(np.zeros_like(days), np.sort(days), plain_exposure(np.array([0]), 7 * len(weeks)))
    assert judge_pace(study, 90, 0.1).verdict == "slowing"


@pytest.mark.parametrize(("ratio", "verdict"), [(0.4, "slowing"), (2.5, "rising")])
def test_the_start_of_a_change_is_located(ratio, verdict):
    paces = draws(15, lambda rng: simulate(rng, 100, step(400, 333, ratio)).pace(400))
    assert share(paces, verdict) == 1
    assert np.median([abs((pace.changed_around - date(333)).days) for pace in paces]) <= 2


def test_a_sudden_stop_overrules_an_earlier_rise(rng):
    pace = simulate(rng, 100, step(180, 90, 2, 155) * step(180, 155, 0)).pace(180, season="none")
    assert (pace.verdict, pace.changed_around) == ("slowing", date(155))
    assert pace.total_ratio == pytest.approx(pace.later.enrolled / pace.earlier.enrolled)


def test_the_scan_finds_an_old_change_that_the_verdict_no_longer_sees(rng):
    found = simulate(rng, 100, step(720, 300, 0.5)).pace(720).clearest_change
    assert abs((found.split - date(300)).days) <= 30
    assert found.ratio == pytest.approx(0.5, abs=0.15)


def test_sites_can_slow_while_the_total_rises(rng):
    study = simulate(rng, 300, step(180, 90, 0.5), opens=np.repeat([0, 90], [60, 240]))
    pace = study.pace(180)
    assert pace.verdict == "slowing"
    assert pace.total_ratio > 1.5


@pytest.mark.parametrize("batch", [1, 3])
def test_dispersion_is_that_of_the_batches(rng, batch):
    found = within_site_dispersion(
        record(rng, np.full(500, 0.1), step(180, 90, 0.5), batch), np.array([0, 90, 180])
    )
    assert found.factor == pytest.approx(batch + (batch - 1) / batch, rel=0.06)


@pytest.mark.parametrize("later", [1400, 200])
def test_large_batches_are_allowed_for_however_small_the_exact_p_value(later):
    days = np.repeat([0, 90], [2000, later])
    study = observed(np.zeros_like(days), days, plain_exposure(np.array([0]), 180))
    z = (2000 - later) / np.sqrt((2000 + later) * 400)
    assert compare(study, np.array([0, 90, 180]), Dispersion(400)).p.upper == pytest.approx(
        stats.norm.sf(z), rel=0.02
    )


def test_any_two_periods_can_be_compared(rng):
    comparison = compare_periods(record(rng, np.ones(50), step(300, 70, 0.5)), np.array([20, 70, 100]))
    low, high = comparison.ratio_interval
    assert comparison.ratio == pytest.approx(0.5, rel=0.1)
    assert np.log(high / low) == pytest.approx(2 * 1.645 * np.sqrt(1 / 2500 + 1 / 750), rel=0.1)


def test_a_steady_verdict_says_what_fall_it_would_have_caught(rng):
    # 94 subjects a window, and a z of 2.75 + 0.84: 94 (1 - r) = 3.59 root(94 (1 + r)) at r = 0.54.
    assert simulate(rng, 26, step(180), cv=0).pace(180).detectable_ratio == pytest.approx(0.54, abs=0.05)


def test_weekends_do_not_move_the_ratio(rng):
    study = simulate(rng, 20, np.resize([0.0, 1, 1, 1, 1, 1, 0], 29), rate=200, cv=0)
    assert study.pace(29, window_days=9).rate_ratio.estimate == pytest.approx(1, abs=0.03)


def test_only_an_undeclared_pause_is_a_slowdown(rng):
    study = simulate(rng, 60, step(181, 135, 0, 165), rate=2)
    declared = study.pace(181, pauses=PAUSE)
    assert (declared.rate_ratio.estimate, declared.total_ratio) == pytest.approx((1, 1), abs=0.05)
    assert study.pace(181).verdict == "slowing"


def test_one_countrys_pause_lowers_neither_pace(rng):
    study = simulate(rng, 60, step(181), rate=2, countries=2)
    paused = (study.site % 2 == 0) & (study.day >= 135) & (study.day < 165)
    study = replace(study, entered=np.where(paused, 181, study.day))
    pace = study.pace(181, pauses=[PAUSE[0] | {"countries": ["Land 00"]}])
    assert (pace.rate_ratio.estimate, pace.total_ratio) == pytest.approx((1, 1), abs=0.05)


def test_a_window_that_is_all_pause_gives_no_verdict(rng):
    pace = simulate(rng, 60, step(300, 200, 0)).pace(300, pauses=[{"start": date(200), "end": date(400)}])
    assert (pace.verdict, pace.total_ratio) == ("too_few_data", None)


@pytest.mark.parametrize(
    ("covered", "as_of", "source", "last_tested"),
    [
        (212, 190, "given", 180),
        (181, 180, "given", 180),
        (191, 190, "file name", 190),
        (191, 211, "last enrollment", 180),
    ],
)
def test_a_month_is_tested_only_where_its_exposure_is_known(rng, covered, as_of, source, last_tested):
    study = simulate(rng, 60, step(covered), rate=0.5, months=True)
    pace = study.pace(covered, as_of=AsOf(day=date(as_of), source=source))
    assert pace.later.end == date(last_tested)
    assert pace.rate_ratio.estimate == pytest.approx(1, abs=0.1)


def test_a_halving_is_caught_when_dates_are_months(rng):
    assert simulate(rng, 60, step(181, 90, 0.5), months=True, site_list=False).pace(181).verdict == "slowing"


@pytest.mark.parametrize("months", [False, True])
@pytest.mark.parametrize(("sites", "days", "rate"), [(1, 1, 5), (5, 13, 5), (3, 200, 0), (2, 200, 0.01)])
def test_too_little_data_is_said_so(rng, sites, days, rate, months):
    assert simulate(rng, sites, step(days), rate, cv=0, months=months).pace(days).verdict == "too_few_data"


def test_the_country_that_slowed_is_named(rng):
    study = simulate(rng, 160, step(180), countries=4)
    lost = (study.site % 4 == 1) & (study.day >= 90) & (rng.random(len(study.day)) > 0.4)
    report = summary(replace(study, entered=np.where(lost, 180, study.day)).forecast(180, model="constant"))
    slowed = report["countries"][1]["homogeneity"]
    assert slowed["verdict"] == "slowing"
    assert slowed["rate_ratio"]["high"] < 0.7


def test_many_steady_countries_share_one_level():
    def any_changed(rng):
        study = simulate(rng, 100, step(180), countries=10).study(180)
        return any(pace_of_sites(study, study.site_country == at).changed_around for at in range(10))

    assert np.mean(draws(15, any_changed)) <= at_most(0.1, 15)
