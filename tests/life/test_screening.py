from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialpace
from tests.life.worlds import day, projected, projection_of, study_of
from tests.support.screening import export_on, simulate
from trialpace.core.forecast.pass_rate import ScreeningLog, fit_passing
from trialpace.core.forecast.screening import stop_at_count
from trialpace.records.settings.forecast import Scenario
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.screening import screening_data, screening_forecast
from trialpace.tasks.forecast.summary import summarize

NOW = 199
LAG, FAILING = stats.lognorm(0.35, scale=35), stats.lognorm(0.6, scale=18)


def crowd(per_day, seed=0, pass_rate=0.55, days=NOW + 200):
    """So many subjects, at twelve equal sites, that what happened is close to what was to be expected."""
    rng = np.random.default_rng(seed)
    when = np.repeat(np.arange(days), rng.poisson(per_day, days))
    passes = rng.random(len(when)) < (pass_rate(when) if callable(pass_rate) else pass_rate)
    wait = np.where(passes, LAG.rvs(len(when), rng), FAILING.rvs(len(when), rng)).round().astype(int)
    return pd.DataFrame(
        {"site": rng.integers(0, 12, len(when)), "day": when, "passes": passes, "decided": when + wait}
    )


def prediction_of(snapshot, **settings):
    return Forecaster(study_of(snapshot, target=10**6, **settings)).predict()


def screening_of(snapshot, **settings):
    """Gives the funnel and the lag alone, which take no forecast."""
    return screening_forecast(screening_data(study_of(snapshot, target=10**6, **settings)), None, None)


def randomized_by(people, number):
    return int(np.sum(people["passes"] & (people["decided"] <= number)))


@pytest.fixture(scope="module")
def people():
    return crowd(40)


@pytest.fixture(scope="module")
def steady(people):
    return Forecaster(study_of(export_on(people, NOW), target=10**6))


@pytest.fixture(scope="module")
def small():
    return simulate(np.random.default_rng(1))


@pytest.mark.parametrize("marks", ["dated", "undated", "never"])
def test_pass_rate_lag_and_those_to_come_are_recovered_however_failures_are_marked(people, marks):
    screening = screening_of(export_on(people, NOW, marks))
    seen = people[people["day"] <= NOW]
    waiting = seen["decided"] > NOW
    assert randomized_by(seen, NOW) / len(seen) < 0.46
    assert screening.funnel.pass_rate.estimate == pytest.approx(0.55, abs=0.02)
    lag = screening.lag
    assert [lag.short, lag.median, lag.long] == pytest.approx(LAG.ppf([0.1, 0.5, 0.9]), abs=1.5)
    assert screening.funnel.expected == pytest.approx(np.sum(waiting & seen["passes"]), rel=0.07)
    assert (screening.overdue > 1000) == (marks == "never")


def test_the_funnel_counts_each_subject_once_in_study_country_and_site(small):
    screening = screening_of(export_on(small, 300))
    seen = small[small["day"] <= 300]
    for funnel, rows in [
        (screening.funnel, seen),
        (screening.countries[1], seen[seen["site"] % 3 == 1]),
        *((site, seen[seen["site"] == int(site.name[1:])]) for site in screening.sites),
    ]:
        decided = rows["decided"] <= 300
        assert (funnel.screened, funnel.in_screening) == (len(rows), np.sum(~decided))
        assert (funnel.randomized, funnel.failed) == (
            sum(decided & rows["passes"]),
            sum(decided & ~rows["passes"]),
        )


def test_a_later_export_read_at_an_earlier_date_knows_nothing_of_the_future(small):
    for marks, then in (("dated", "dated"), ("undated", "never")):
        earlier = export_on(small, 300, then)
        later = replace(export_on(small, 500, marks), as_of=earlier.as_of)
        assert projection_of(later, target=500) == projection_of(earlier, target=500)


def test_a_small_site_is_shrunk_toward_the_study_and_a_large_one_is_not():
    subjects = np.array([2, 400, *[100] * 10])
    passed = np.array([0, 80, *range(45, 75, 3)])
    site = np.repeat(np.arange(12), subjects)
    passes = np.concatenate([np.arange(n) < k for n, k in zip(subjects, passed, strict=True)])
    log = ScreeningLog(
        site, np.full(len(site), 300), np.where(passes, 30, -1), ~passes, np.full(len(site), -1)
    )
    passing = fit_passing(log, 12, np.random.default_rng(0))
    assert 0.3 < passing.site_rates[:, 0].mean() < 0.47
    assert passing.site_rates[:, 1].mean() == pytest.approx(0.2, abs=0.025)
    # With nobody undecided, the posterior is the beta of a uniform prior.
    exact = stats.beta(passes.sum() + 1, (~passes).sum() + 1)
    assert np.quantile(passing.rate, [0.05, 0.5, 0.95]) == pytest.approx(
        exact.ppf([0.05, 0.5, 0.95]), abs=0.004
    )


def test_the_pass_rate_is_that_since_a_declared_break():
    snapshot = export_on(crowd(10, pass_rate=lambda when: np.where(when < 90, 0.3, 0.7)), NOW)
    rate = screening_of(snapshot, breaks=[day(90)]).funnel.pass_rate
    assert rate.estimate == pytest.approx(0.7, abs=0.05)


def test_the_forecast_sees_a_surge_that_is_still_in_screening(people):
    surge = crowd(80, seed=1).query(f"{NOW - 15} < day <= {NOW}")
    everyone = pd.concat([people, surge], ignore_index=True)
    snapshot, enrolled = export_on(everyone, NOW), randomized_by(everyone, NOW)
    truth = randomized_by(everyone, NOW + 30) - enrolled
    with_log, without = (
        prediction_of(snapshot, screening={"in_forecast": used}).totals([day(NOW + 30)], [0.5])[0][0]
        for used in (True, False)
    )
    assert with_log - enrolled == pytest.approx(truth, rel=0.07)
    assert without - enrolled < 0.75 * truth


def test_a_steady_study_goes_on_at_its_screening_rate_times_its_pass_rate(steady):
    prediction = steady.predict()
    for days in (14, 35, 90, 365):
        further = prediction.totals([day(NOW + days)], [0.5])[0][0] - prediction.enrolled
        assert further == pytest.approx(40 * 0.55 * days, rel=0.07)
    assert sum(prediction.enrollment.by_country_and_site(90)[1].values()).mean() == pytest.approx(
        40 * 0.55 * 90, rel=0.05
    )


def test_a_faster_pace_reaches_the_randomizations_only_after_the_lag(steady):
    usual, faster = (
        np.ravel(steady.predict(one).totals([day(NOW + 7), day(NOW + 200)], [0.5]))
        for one in (Scenario(), Scenario(pace=2))
    )
    assert faster[0] - usual[0] <= 1
    assert faster[1] - usual[1] == pytest.approx(40 * 0.55 * (200 - LAG.mean()), rel=0.05)


def test_those_in_screening_wait_out_a_hold_but_not_the_end_of_screening(people):
    snapshot, days = export_on(people, NOW), [day(NOW + 20), day(NOW + 300)]
    screened = people[people["day"] <= NOW]
    held = prediction_of(snapshot, pauses=[{"start": day(NOW + 1), "end": day(NOW + 60)}])
    assert held.totals(days, [0.95])[0] == [held.enrolled]
    stopped = prediction_of(snapshot, screening={"last_day": day(NOW)})
    further = np.ravel(stopped.totals(days, [0.5])) - stopped.enrolled
    truth = [randomized_by(screened, number) - stopped.enrolled for number in (NOW + 20, NOW + 300)]
    assert further == pytest.approx(truth, rel=0.08)


def test_country_caps_count_those_in_screening_and_are_filled_in_the_end(small):
    snapshot = export_on(small, 300)
    enrolled = snapshot.export.enrollments["country"].value_counts()
    caps = {name: int(enrolled[name] + room) for name, room in (("DEU", 2), ("ESP", 12), ("USA", 60))}
    prediction = prediction_of(snapshot, country_caps=caps)
    for name, cap in caps.items():
        assert prediction.country(name).totals([day(2000)], [0.02, 0.98]) == [[cap, cap]]
    assert projection_of(snapshot, target=sum(caps.values()) + 20, country_caps=caps).screening.stop is None


def test_the_count_at_which_to_stop_is_the_negative_binomial_quantile():
    stop = stop_at_count(np.array([70]), np.array([0.55]), 0.9)
    assert stop.at == 70 + stats.nbinom.ppf(0.9, 70, 0.55)
    passed = stats.binom(stop.at, 0.55)
    assert stop.probability == pytest.approx(passed.sf(69))
    assert stop.overshoot == pytest.approx(passed.expect(lambda count: np.maximum(count - 70, 0)))


def test_both_rules_reach_the_target_as_often_as_they_say_when_the_rates_are_well_known():
    """Many years of data, so that a simulation with the true rates is the right answer."""
    now = 1500
    everyone = crowd(20, days=now + 1).query(f"day <= {now - 100}")
    recent = crowd(20, seed=3, days=now + 1).query(f"day > {now - 100}")
    everyone = pd.concat([everyone, recent], ignore_index=True)
    snapshot = export_on(everyone, now)
    projection = projection_of(snapshot, target=len(snapshot.export.enrollments) + 500)
    stop, rate = projection.screening.stop, projection.screening.funnel.pass_rate.estimate
    age = now - everyone["day"][everyone["decided"] > now].to_numpy() + 0.5
    chances = rate * LAG.sf(age) / (rate * LAG.sf(age) + (1 - rate) * FAILING.sf(age))
    rng = np.random.default_rng(0)
    waiting = np.sum(rng.random((4000, len(age))) < chances, axis=1)
    by_count = waiting + rng.binomial(stop.more_to_screen, rate, 4000)
    by_date = waiting + rng.poisson(20 * rate * (stop.on_date - day(now)).days, 4000)
    assert np.mean(by_count >= 500) == pytest.approx(stop.probability, abs=0.07)
    assert np.mean(by_date >= 500) == pytest.approx(stop.probability_on_date, abs=0.07)
    assert np.mean((by_count - 500).clip(0)) == pytest.approx(stop.overshoot, abs=4)
    assert (stop.count_reached["0.5"] - day(now)).days == pytest.approx(stop.more_to_screen / 20, abs=1.5)


def test_the_date_stays_until_its_tripwire_which_trips_if_screening_slows():
    steady = crowd(10)
    slowed = steady[(steady["day"] <= NOW) | (np.arange(len(steady)) % 2 == 0)]
    target = randomized_by(steady, NOW) + 500

    def forecast(people, number, before=None):
        return summarize(Forecaster(study_of(export_on(people, number), target=target)), before)

    first = forecast(steady, NOW)
    stop = first.screening.stop
    waiting = forecast(slowed, NOW + 14, first).screening.stop
    assert (waiting.on_date, waiting.tripwire) == (stop.on_date, stop.tripwire)
    due = forecast(slowed, NOW + (stop.tripwire.by - day(NOW)).days, first).screening.stop
    assert due.last_tripwire.tripped
    assert due.on_date > stop.on_date > stop.tripwire.by


def test_screening_can_stop_when_enough_are_waiting(people):
    snapshot = export_on(people, NOW)
    stop = projection_of(snapshot, target=len(snapshot.export.enrollments) + 300).screening.stop
    assert (stop.more_to_screen, stop.on_date, stop.probability) == (0, day(NOW), 1)


def test_a_log_that_leaves_subjects_out_does_not_reach_the_forecast(small):
    snapshot = export_on(small, 300)

    def with_log(log):
        return projection_of(replace(snapshot, export=replace(snapshot.export, screenings=log)), target=500)

    none = with_log(None)
    for kept, why in [
        ("outcome == 'randomized'", "no screen failures"),
        ("outcome != 'screening'", "nobody in screening"),
        ("country == 'DEU'", "have a screening date"),
        ("row < 12", "fewer than 10"),
    ]:
        partial = with_log(snapshot.export.screenings.query(kept))
        assert why in partial.screening.unused_because
        assert partial.screening.stop is None
        assert partial.fan == none.fan


def test_screenings_from_an_edc_join_randomizations_from_an_irt(shared):
    files = [
        shared / "exports/ctms_irt" / name for name in ("DERIVED_edc_enroll.csv", "irt_ixrsrand.parquet")
    ]
    result = trialpace.forecast(files, 1300, as_of="2018-06-30", export={"screened": "enroll_dt"})
    screening = projected(result)["screening"]
    assert [screening["funnel"][key] for key in ("screened", "failed", "randomized")] == [2387, 1086, 1301]
    assert screening["lag"]["median"] == pytest.approx(35, abs=2)
