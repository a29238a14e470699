"""The numbers behind milestones, against closed forms and independent simulations."""

import numpy as np
import pytest
from scipy import integrate, stats

from tests.support.events import event_trial, holds_its_date
from trialpace.core.events.counts import EventModel
from trialpace.core.events.follow_up import follow_up_of
from trialpace.core.events.hazards import DRAWS, EDGES, Hazards, kaplan_meier
from trialpace.core.forecast.entry_delay import PROMPT, stated_delay
from trialpace.core.forecast.futures import Futures

EVENT, DROPOUT = 1 / 500, 1 / 2000
KNOTS = np.arange(0, 1001, 10)


def constant(longest=np.inf, delay=PROMPT):
    event, dropout = (np.full((DRAWS, len(EDGES)), rate) for rate in (EVENT, DROPOUT))
    return Hazards(event, dropout, longest, [delay] * DRAWS)


def within(days):
    return EVENT / (EVENT + DROPOUT) * -np.expm1(-(EVENT + DROPOUT) * days)


def followed(on_study, contact=np.nan, longest=np.inf):
    none = np.full(len(on_study), np.nan)
    return follow_up_of(np.array(on_study, dtype=float), none, none, contact + np.zeros(len(none)), longest)


def model(subjects, longest=np.inf, delay=PROMPT):
    return EventModel(constant(longest, delay), subjects, KNOTS, np.random.default_rng(0))


def test_expected_events_agree_with_the_closed_form():
    """300 are at risk, and two a day enroll for 200 more days."""
    counts = model(followed(np.arange(300))).predict(Futures.of(KNOTS, 2 * KNOTS[:, None]), 400)
    rate = EVENT + DROPOUT
    recruits = 2 * EVENT / rate * (200 - (np.exp(-rate * 400) - np.exp(-rate * 600)) / rate)
    assert counts.at([600]).mean() == pytest.approx(300 * within(600) + recruits, rel=1e-4)


def test_no_event_counts_after_the_last_visit():
    counts = model(followed([100, 300, 400], longest=365), 365).predict(None, 0)
    assert counts.at([1000]).mean() == pytest.approx(within(265) + within(65), abs=0.01)
    assert counts.at([1000]).max() == 2


def test_a_changing_hazard_agrees_with_its_integral():
    event = 0.02 / np.sqrt(1 + EDGES)

    def piece(day):
        return np.searchsorted(EDGES, day, side="right") - 1

    def rates(day, free):
        return [-(event[piece(day)] + DROPOUT) * free[0], event[piece(day)] * free[0]]

    solved = integrate.solve_ivp(rates, (45, 445), [1, 0], max_step=0.5, rtol=1e-8)
    hazards = Hazards(event[None], np.full((1, len(EDGES)), DROPOUT))
    assert hazards.chance(np.array([45.0]), np.array([400.0])).item() == pytest.approx(
        solved.y[1, -1], rel=1e-4
    )


def test_events_not_yet_entered_are_expected_today():
    """With a delay of mean m, a subject without a report hides an event with odds of rate / (1/m - rate)."""
    counts = model(followed([900] * 1000), delay=stated_delay(20)).predict(None, 0)
    odds = EVENT / (1 / 20 - EVENT)
    assert counts.at([0]).mean() == pytest.approx(1000 * odds / (1 + odds), rel=0.07)


def test_a_subject_past_the_last_visit_may_still_hide_an_event():
    """An event on day s of 28 is missing on day 60 with the chance exp(-(60 - s) / 30)."""
    counts = model(followed([60] * 1000, longest=28), 28, stated_delay(30)).predict()
    hidden = 1000 * EVENT * 30 * (np.exp(-32 / 30) - np.exp(-60 / 30))
    assert counts.at([0, 500]).mean(axis=1) == pytest.approx(hidden, rel=0.03)


def test_contacts_that_are_entered_late_show_their_lag():
    since_visit = np.linspace(0, 90, 200)
    lags = [followed([800] * 200, contact=800 - since_visit - late).contact_lag_days for late in (0, 30)]
    assert lags == pytest.approx([0, 30], abs=0.5)
    assert followed([800] * 200).contact_lag_days is None


def test_only_those_unseen_for_far_longer_than_the_others_are_overdue():
    subjects = followed([800] * 5, contact=np.array([790, 750, 720, 700, 200]))
    assert subjects.free_days.tolist() == [800, 800, 800, 800, 200]
    assert subjects.chance_lost.tolist() == pytest.approx([0, 0, 0, 0, 600 / (600 + 240)])


def test_like_subjects_give_the_binomial():
    (counts,) = model(followed([100] * 6)).predict().at([700])
    assert np.bincount(counts) / len(counts) == pytest.approx(
        stats.binom.pmf(range(7), 6, within(700)), abs=1e-3
    )


def test_the_observed_curve_is_kaplan_and_meiers():
    rng = np.random.default_rng(0)
    days, had_event, at = rng.integers(1, 30, 80).astype(float), rng.random(80) < 0.6, np.arange(30.0)
    reference = stats.ecdf(stats.CensoredData.right_censored(days, ~had_event)).sf.evaluate(at)
    assert kaplan_meier(days, had_event, at)[0] == pytest.approx(reference)


@pytest.mark.parametrize(("delay", "stated"), [(0, None), (60, None), (60, 60)])
def test_80_percent_ranges_hold_their_dates(delay, stated):
    """Fewer than 25 of 40 would happen once in 300 times at a coverage of 0.8."""
    trials = [event_trial(np.random.default_rng(seed), delay_days=delay) for seed in range(40)]
    assert sum(holds_its_date(trial, 500, 220, (0.1, 0.9), entry_delay_days=stated) for trial in trials) >= 25
