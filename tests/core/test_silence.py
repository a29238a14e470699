"""The chance of a silence, against closed forms and simulated trials that did not stop."""

import numpy as np
import pytest

from tests.support.events import event_trial
from trialpace.core.recruitment import Recruitment, plain_exposure
from trialpace.core.silence import enrollment_gap, event_gap


def one_site(days, length, pace=None):
    exposure = plain_exposure(np.array([0]), length, pace)
    return Recruitment(exposure, np.zeros(len(days), dtype=int), np.array(days), np.array([False]))


def test_a_gap_is_judged_by_the_days_with_a_subject_and_expects_the_subjects():
    gap = enrollment_gap(one_site(np.repeat(np.arange(60), 3), 70), 60)
    assert (gap.days, gap.expected, gap.chance) == pytest.approx((10, 30, (60 / 70) ** 60))
    assert gap.is_implausible


def test_paused_days_are_no_silence():
    pace = np.append(np.ones(60), [0] * 30 + [1] * 3)
    assert enrollment_gap(one_site(np.arange(60), 93, pace), 60).days == 3


def test_a_few_events_are_one_piece_with_the_closed_form():
    before, had_event = np.full(100, 50.0), np.arange(100) < 8
    gap = event_gap(before, np.where(had_event, 50.0, 80.0), had_event, np.arange(8))
    assert gap.chance == pytest.approx((5000 / (5000 + 92 * 30)) ** 8)
    assert gap.expected == pytest.approx(92 * (1 - np.exp(-30 * 8 / 5000)))


def test_events_that_go_on_are_seldom_taken_for_a_silence(rng):
    trials = (event_trial(rng, subjects=150, median_days=300) for _ in range(60))
    found = [one.analysis(500, events={"targets": {"final": 149}}).standstill for one in trials]
    assert found == [None] * 60
