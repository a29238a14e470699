import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.support.pace_studies import date, draws, share, simulate, step
from tests.validate.snapshots import snapshot_of
from trialpace.core.forecast.entry_delay import stated_delay
from trialpace.records.export import AsOf
from trialpace.tasks.forecast.study import entry_delay, seen_shares
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.enrollments import load_arrivals
from trialpace.tasks.store.snapshots import add_snapshot

NIGHTLY = range(140, 200)


def ten_days_late(rng, pace, sites=60, rate=0.04):
    study = simulate(rng, sites, pace, rate)
    return study.entered_late(rng.exponential(10, len(study.day)), rng)


@pytest.mark.parametrize("days", [1, 10, 60])
def test_a_stated_delay_keeps_its_mean(days):
    assert stated_delay(days).mean_days == pytest.approx(days, rel=0.05)


@pytest.mark.parametrize(
    "exports", [NIGHTLY, range(108, 200, 7), [100, 101, 130, 134, 171, 190, 199], [185, 199]]
)
@pytest.mark.parametrize(("late_share", "shape"), [(1, 1), (1, 5), (0.5, 1)])
def test_the_delay_is_learned_from_regular_and_irregular_exports(rng, exports, late_share, shape):
    study = simulate(rng, 1, step(200), rate=150, cv=0)
    delays = rng.gamma(shape, 10 / late_share / shape, len(study.day)) * (
        rng.random(len(study.day)) < late_share
    )
    learned = entry_delay(study.entered_late(delays, rng).arrivals(exports), None)
    assert learned.mean_days == pytest.approx(10, rel=0.15)


def test_the_learned_delay_knows_its_own_error():
    learned = draws(40, lambda rng: entry_delay(ten_days_late(rng, step(200)).arrivals(NIGHTLY), None))
    spread = np.std([delay.mean_days for delay in learned])
    assert np.mean([delay.mean_sd_days for delay in learned]) == pytest.approx(spread, rel=0.3)


def test_nothing_is_corrected_without_a_sign_of_delay_or_when_turned_off(rng):
    late = ten_days_late(rng, step(200))
    assert entry_delay(replace(late, entered=late.day).arrivals(NIGHTLY), None) is None
    assert entry_delay(late.arrivals([199]), None) is None
    assert entry_delay(late.arrivals(NIGHTLY), 0) is None


def test_snapshots_take_over_from_a_stated_delay(rng):
    prompt = simulate(rng, 60, step(200))
    assert entry_delay(prompt.arrivals([199]), 20).mean_days == pytest.approx(20, rel=0.01)
    assert entry_delay(prompt.arrivals(NIGHTLY), 20).mean_days < 0.5


@pytest.mark.parametrize("reloaded_sites", [15, 60])
def test_old_subjects_loaded_in_bulk_teach_no_delay(rng, reloaded_sites):
    study = ten_days_late(rng, step(200), rate=0.3)
    entered = np.where(study.site < reloaded_sites, np.maximum(study.entered, 180), study.entered)
    assert entry_delay(replace(study, entered=entered).arrivals(NIGHTLY), None).mean_days == pytest.approx(
        10, rel=0.15
    )


def test_a_long_delay_is_not_taken_for_a_bulk_load(rng):
    study = simulate(rng, 1, step(300), rate=20, cv=0)
    arrivals = study.entered_late(rng.exponential(25, len(study.day)), rng).arrivals(range(29, 300, 30))
    assert entry_delay(arrivals, None).mean_days == pytest.approx(25, rel=0.15)


def test_exports_made_at_noon_lose_half_a_day_only_once(rng):
    study = simulate(rng, 1, step(200), rate=50, cv=0)
    delay = entry_delay(study.entered_late(np.full(len(study.day), 0.5), rng).arrivals(NIGHTLY), None)
    shares = seen_shares(200, AsOf(day=date(199), source="file name", day_fraction=0.5), delay)
    assert shares[-3:] == pytest.approx([1, 1, 0.5], abs=0.03)


def test_a_late_study_looks_slower_only_when_uncorrected():
    studies = draws(15, lambda rng: ten_days_late(rng, step(200), 200))

    def slower(**how):
        return np.mean([study.pace(200, **how).looks[0].p <= 0.08 for study in studies])

    assert slower() > 0.7
    # The bound allows about 1 of 15, and chance gives more than 5 less than one time in 500.
    assert slower(exports=NIGHTLY) <= 5 / 15


def test_a_halving_is_caught_within_a_window():
    paces = draws(20, lambda rng: ten_days_late(rng, step(200, 110, 0.5)).pace(200, exports=NIGHTLY))
    assert share(paces, "slowing") >= 0.85


@pytest.mark.parametrize("correction", [{"exports": NIGHTLY}, {"entry_delay_days": 10}])
def test_the_forecast_counts_those_not_yet_entered(rng, correction):
    study = ten_days_late(rng, step(230), rate=2)
    _, median, _, truth = study.further(200, 230, model="window", **correction)
    assert median == pytest.approx(truth, rel=0.06)
    assert study.further(200, 230, model="window")[1] < 0.7 * truth


def test_forecast_takes_the_stated_delay(rng):
    report = (
        ten_days_late(rng, step(200), rate=1).forecast(200, entry_delay_days=10, model="constant").to_dict()
    )
    assert report["homogeneity"]["rate_ratio"]["estimate"] == pytest.approx(1, abs=0.05)
    assert any("10 days late" in line for line in report["model"]["assumptions"])


@pytest.mark.parametrize("named", [True, False])
def test_the_store_knows_when_each_subject_first_showed(rng, tmp_path, named):
    study, exports, ids = ten_days_late(rng, step(100), sites=3, rate=0.5), [40, 41, 55, 90], []
    with open_store(tmp_path / "study.duckdb") as store:
        for day in [41, 90, 40, 55]:
            rows = [
                (subject if named else None, site, f"{enrolled_on:%Y-%m-%d}")
                for subject, site, enrolled_on in study.enrollments(day + 1).to_numpy()
            ]
            ids.append(
                add_snapshot(store, snapshot_of(rows, str(date(day))), [], "", dt.datetime.now(dt.UTC))
            )
        stored = load_arrivals(store, ids[1], ids)
    expected = study.arrivals(exports)
    assert stored.snapshot_days == expected.snapshot_days
    in_order = expected.subjects.sort_values(["enrolled_on", "first_seen_on"], ignore_index=True)
    pd.testing.assert_frame_equal(stored.subjects, in_order)
