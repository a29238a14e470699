import pytest

from tests.reports import samples
from tests.support.text import report_text
from tests.support.worlds import date, world
from trialpace.records.status import Thresholds


def statuses(chances, thresholds):
    found = [None]
    for chance in chances:
        found.append(thresholds.status(samples.forecast(probability_on_time=chance), found[-1]))
    return found[1:]


@pytest.mark.parametrize(
    ("chances", "expected"),
    [
        ([0.71, 0.68, 0.72, 0.66], ["on_track"] * 4),
        ([0.69, 0.73, 0.28, 0.74], ["at_risk"] * 4),
        (
            [0.29, 0.33, 0.36, 0.76, 0.64, 0.24],
            ["off_track"] * 2 + ["at_risk", "on_track", "at_risk", "off_track"],
        ),
        ([0.9, 0.1, 0.9], ["on_track", "off_track", "on_track"]),
    ],
)
def test_a_study_near_a_threshold_does_not_flip(chances, expected):
    assert statuses(chances, Thresholds()) == expected


def test_a_threshold_near_one_can_still_be_reached():
    assert statuses([0.5, 0.995], Thresholds(on_track=0.98)) == ["at_risk", "on_track"]


def test_statuses_that_need_no_chance():
    assert samples.complete_report().status == "complete"
    assert samples.empty_report().status == "too_early"
    assert samples.report(deadline=None, probability_on_time=None).status == "no_deadline"
    assert samples.report(deadline=samples.day(-1), probability_on_time=0).status == "off_track"


def test_a_report_says_when_it_keeps_its_status():
    simulated = world(0)
    settings = {"target": 1100, "model": "constant"}
    settings["deadline"] = simulated.analysis(300, **settings).forecast.completion["0.5"]
    first = simulated.report(300, **settings, status={"on_track": 0.4})
    limits = {"on_track": first.forecast.probability_on_time + 0.02}
    kept = simulated.report(300, [first], **settings, status=limits)
    assert (first.status, kept.status) == ("on_track", "on_track")
    assert "so still on track" in report_text(kept)
    moved = settings | {"deadline": date((settings["deadline"] - date(0)).days - 1)}
    assert simulated.analysis(300, [first], **moved, status=limits).steps.status == "at_risk"
