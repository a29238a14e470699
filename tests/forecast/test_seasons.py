"""Seasons, and pauses that are partial or yearly. Day 0 of the simulated studies is 1 January 2023."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

import trialpace
from tests.support.pace_studies import Simulated, date, draws, evenly, simulate
from tests.support.seasons import holiday_pace, regular_winters, winter_pace
from trialpace.records.errors import InputError
from trialpace.records.report import StudyReport
from trialpace.reports.sections.pace import season_section
from trialpace.tasks.advise.attribution import what_changed
from trialpace.tasks.forecast.forecaster import Forecaster

AUGUST = 3 * 365 + 220
"""Three winters and a half lie behind this day."""


def daily(days, start=0, sites=10):
    """Each site enrolls one subject a day, so that a constant model knows the rate."""
    day = np.repeat(np.arange(start, days), sites)
    return Simulated(np.full(sites, start), np.tile(np.arange(sites), days - start), day, day, countries=2)


def report_of(result):
    return StudyReport.from_dict(result.to_dict())


def further(result, first, last):
    totals = [result.count_quantiles(day, [0.5])[0] for day in (first - dt.timedelta(1), last)]
    return totals[1] - totals[0]


def test_in_august_a_winter_disease_is_told_of_its_finish_next_winter():
    study = regular_winters(np.random.default_rng(0))
    february = 4 * 365 + 40
    result = trialpace.forecast(
        study.enrollments(AUGUST),
        study.total(february),
        sites=study.sites(),
        as_of=date(AUGUST - 1),
        deadline=date(february + 75),
    )
    assert abs((result.completion_quantiles([0.5])[0] - date(february)).days) < 30
    # The taper and the season's own error leave the chance near the threshold of "On track".
    assert report_of(result).forecast.probability_on_time > 0.6
    (line,) = season_section(report_of(result)).lines
    assert line.startswith(("Recruitment is fastest in January", "Recruitment is fastest in February"))
    assert "learned from this study's record" in line


def test_no_spring_is_called_a_slowdown():
    def verdicts(rng):
        study = regular_winters(rng)
        return [study.pace(3 * 365 + 130, season=season).verdict for season in ("learn", "none")]

    learned, unaware = np.transpose(draws(8, verdicts))
    assert (unaware == "slowing").all()
    assert np.sum(learned == "slowing") <= 2


def test_the_published_tests_know_no_season():
    study = regular_winters(np.random.default_rng(0))
    assert study.pace(AUGUST).tests == study.pace(AUGUST, season="none").tests


def test_august_and_christmas_are_learned():
    study = simulate(np.random.default_rng(0), 60, holiday_pace(1461), 0.1)
    (season,) = study.study(1461).seasons
    assert season.by_month[7] / np.median(season.by_month) == pytest.approx(0.5, abs=0.12)
    assert season.turn_of_year == pytest.approx(0.4, abs=0.12)


def test_no_season_is_found_in_steady_studies_or_in_one_winter():
    steady = draws(6, lambda rng: simulate(rng, 30, np.ones(1100), opens=evenly(30, 180)).study(1100))
    assert all(np.ptp(study.seasons[0].by_month) < 0.2 for study in steady)
    assert np.ptp(regular_winters(np.random.default_rng(0)).study(500).seasons[0].by_month) == 0


def test_under_two_years_of_one_site_no_season_is_spoken_of_and_its_doubt_widens_the_forecast():
    simulated = simulate(np.random.default_rng(0), 1, winter_pace(700), 0.3, cv=0)
    report, study = report_of(simulated.forecast(700)), simulated.study(700)
    assert max(report.forecast.seasons[0].factors) > 1.3
    assert season_section(report) is None
    assert not any("season" in line for line in report.forecast.model.assumptions)
    known = replace(study, seasons=(replace(study.seasons[0], covariance=np.zeros((12, 12))),))
    doubted, taken_as_known = (
        np.log(Forecaster(one).fit().rates.pace[:, 25]).std() for one in (study, known)
    )
    assert doubted > taken_as_known


def test_a_learned_seasons_ranges_hold_the_true_months():
    year = winter_pace(365)
    true = np.array([month.mean() for month in np.array_split(year, 12)]) / year.mean()
    seasons = draws(12, lambda rng: simulate(rng, 3, winter_pace(1100), 0.1, cv=0).study(1100).seasons[0])
    errors = [np.log(one.by_month / true) / np.sqrt(one.covariance.diagonal()) for one in seasons]
    assert 0.65 <= np.mean(np.abs(errors) < 1.28) <= 0.95


def test_each_hemisphere_has_its_own_season():
    rng = np.random.default_rng(0)
    north, south = (simulate(rng, 15, winter_pace(1100, peak_day=peak), 0.06) for peak in (15, 196))
    day = np.append(north.day, south.day)
    study = Simulated(np.zeros(30, dtype=np.int64), np.append(north.site, south.site + 15), day, day)
    sites = study.sites().assign(country=["Poland"] * 15 + ["Australia"] * 15)
    result = trialpace.forecast(study.enrollments(1100), 10**5, sites=sites, as_of=date(1099))
    assert [np.argmax(season.factors) for season in report_of(result).forecast.seasons] == [0, 6]


def test_a_first_turn_of_the_year_is_expected_to_be_slow_unless_a_pause_says_how_slow():
    turn = dt.date(2023, 12, 21), dt.date(2024, 1, 3)
    pause = {"start": turn[0], "end": turn[1], "pace": 0.3, "yearly": True}
    plain, prior, declared = (
        further(daily(340, start=10).forecast(340, **settings), *turn)
        for settings in ({"season": "none"}, {}, {"pauses": [pause]})
    )
    assert prior / plain == pytest.approx(0.58, abs=0.06)
    assert declared / plain == pytest.approx(0.3, abs=0.06)


def test_declared_factors_scale_the_months_ahead():
    result = daily(90).forecast(90, model="constant", season=[1, 1, 1, 2, 0.5, 0, 1, 1, 1, 1, 1, 1])
    assert further(result, dt.date(2023, 4, 2), dt.date(2023, 4, 22)) == pytest.approx(21 * 20, rel=0.03)
    assert further(result, dt.date(2023, 6, 4), dt.date(2023, 6, 24)) == pytest.approx(0, abs=3)


def test_auto_follows_a_given_curve():
    curve = {"points": {date(99): 1, date(100): 0.5}}
    plain, halved = (daily(100).forecast(100, rate_curves=curves) for curves in ([], [curve]))
    counts = [further(result, date(101), date(160)) for result in (plain, halved)]
    assert counts[1] / counts[0] == pytest.approx(0.5, abs=0.02)


def test_a_yearly_pause_comes_back_and_is_no_hold():
    pause = {"start": dt.date(2020, 3, 20), "end": dt.date(2020, 4, 30), "yearly": True}
    result = daily(90).forecast(90, model="constant", pauses=[pause])
    assert further(result, dt.date(2024, 3, 20), dt.date(2024, 4, 30)) == 0
    assert further(result, dt.date(2024, 5, 1), dt.date(2024, 5, 31)) == pytest.approx(310, rel=0.03)
    assert report_of(result).study_state == "recruiting"


def test_a_competing_trial_slows_one_country_for_a_time():
    rival = {"start": date(100), "end": date(159), "countries": ["Land 00"], "pace": 0.6}
    result = daily(100).forecast(100, model="constant").what_if(pauses=[rival])
    assert further(result, date(101), date(159)) == pytest.approx(59 * (5 + 5 * 0.6), rel=0.03)
    assert further(result, date(160), date(219)) == pytest.approx(600, rel=0.03)


def test_a_newly_declared_season_is_named_as_the_cause():
    study, summer = daily(90), [1, 1, 1, 1, 0, 0, 1, 1, 1, 1, 1, 1]
    before, after = (
        report_of(
            trialpace.forecast(study.enrollments(90), 3000, as_of=date(89), model="constant", season=season)
        )
        for season in ("none", summer)
    )
    advice, version = after.advice, after.provenance.version
    (cause,) = what_changed(before, after.forecast, advice.assumptions, advice.thresholds, version).causes
    assert (cause.kind, cause.days) == ("season", pytest.approx(61, abs=3))


@pytest.mark.parametrize("season", ["winter", [1] * 11, [0] * 12, [-1] + [1] * 11, 3])
def test_a_bad_season_is_refused_with_the_remedy(season):
    with pytest.raises(InputError, match="twelve factors"):
        daily(30).forecast(30, season=season)


def test_subjects_in_a_month_with_the_factor_zero_are_not_blamed_on_a_pause():
    result = daily(90).forecast(90, model="constant", season=[1, 0, *[1] * 10])
    said = {one.code: one.message for one in report_of(result).findings}
    assert said["enrolled_off_season"].startswith("280 subjects were enrolled in a month")
    assert "enrolled_in_pause" not in said
