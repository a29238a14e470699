"""The sites enroll like clockwork, 2 a day in all, so the true effect of each change is plain arithmetic."""

import numpy as np
import pytest

from tests.support.text import report_text
from tests.support.worlds import World, date
from trialpace.records.report import StudyReport
from trialpace.tasks.advise.track_record import reports_to_compare

NOW = 399
SETTINGS = {"target": 1400, "deadline": date(720), "model": "constant"}
SPAIN = np.arange(40) % 4 == 1


def clockwork():
    daily = ((np.arange(700) + np.arange(40)[:, None]) % 20 == 0).astype(int)
    return World(np.full(40, 0.05), np.zeros(40, dtype=int), daily)


@pytest.fixture(scope="module")
def before():
    return clockwork().report(NOW, **SETTINGS)


def causes(analysis):
    change = analysis.changes["since_last"]
    assert sum(cause.days for cause in change.causes) == change.days
    return {cause.label: cause.days for cause in change.causes}


def later(before, simulated=None, day=NOW + 20, **settings):
    return (simulated or clockwork()).analysis(day, [before], **SETTINGS | settings)


def test_a_higher_target_and_a_hold_get_their_own_days(before):
    hold = {"start": date(450), "end": date(497), "countries": ["ESP"]}
    after = later(before, target=1460, pauses=[hold])
    found = causes(after)
    assert found.pop("higher target") == pytest.approx(60 / 2, abs=1)
    assert found.pop("hold in Spain") == pytest.approx(48 / 4, abs=1)
    assert all(abs(days) <= 2 for days in found.values())
    assert "days later: higher target +" in report_text(after.report)


def test_the_end_of_a_silence_is_named(before):
    simulated = clockwork()
    simulated.daily[:, NOW - 30 : NOW + 1] = 0
    silent = later(before, simulated, NOW, model="auto").report
    assert silent.silence
    assert causes(later(silent, simulated, NOW + 7, model="auto"))["the end of the silence"] < -30


def test_closed_sites(before):
    simulated = clockwork()
    simulated.daily[SPAIN, NOW + 1 :] = 0
    sites = simulated.sites.assign(closed_on=np.where(SPAIN, str(date(NOW)), None))
    found = causes(later(before, simulated, sites=sites))
    assert found.pop("sites closed") == pytest.approx(600 / 1.5 - 600 / 2, abs=4)
    assert all(abs(days) <= 4 for days in found.values())


def test_new_sites(before):
    sites = clockwork().sites
    for at in range(40, 50):
        sites.loc[at] = [f"S{at:03}", "POL", str(date(NOW + 51))]
    found = causes(later(before, sites=sites))
    assert found.pop("more or earlier new sites") == pytest.approx(500 / 2.5 - 500 / 2, abs=3)
    assert all(abs(days) <= 3 for days in found.values())


def test_corrected_data(before):
    simulated = clockwork()
    simulated.daily[:, 100:110] = 0
    assert causes(later(before, simulated))["corrected data"] == pytest.approx(20 / 2, abs=1)


def test_a_slowdown_is_put_down_to_the_pace(before):
    simulated = clockwork()
    simulated.daily[::2, NOW + 1 :] = 0
    found = causes(later(before, simulated, NOW + 60))
    assert list(found) == ["slower pace"]
    assert found["slower pace"] > 60 / 2


def test_what_a_change_of_model_moves_is_not_put_down_to_the_pace():
    simulated = clockwork()
    simulated.daily[:, NOW - 99 :] *= 2
    after = later(
        simulated.report(NOW, **SETTINGS | {"target": 3000}), simulated, model="window", target=3000
    )
    found = causes(after)
    # The first model expected 2.5 a day, and the 20 days brought 4 a day.
    assert found["faster pace"] == pytest.approx(-20 * 1.5 / 2.5, abs=2)
    assert found["a change of model"] == pytest.approx(1920 / 4 - 1920 / 2.5, abs=15)
    assert "up by 80, against a forecast of 50" in report_text(after.report)


def test_a_new_version_of_auto_is_named_as_a_cause_but_its_heaviest_form_is_not(before):
    simulated = clockwork()
    simulated.daily[::2, NOW + 1 :] = 0
    first = later(before, simulated, NOW, model="auto").report
    model = first.forecast.model.model_copy(update={"name": "another form"})
    renamed = first.model_copy(update={"forecast": first.forecast.model_copy(update={"model": model})})
    assert list(causes(later(renamed, simulated, NOW + 60, model="auto"))) == ["slower pace"]

    old = first.model_copy(update={"provenance": first.provenance.model_copy(update={"version": "0.0.9"})})
    found = causes(later(old, simulated, NOW + 60, model="auto"))
    assert set(found) == {"slower pace", "a new version of trialpace"}
    # 60 days brought 1 a day in place of 2, and the 60 subjects that are missing take 30 days.
    assert found["slower pace"] == pytest.approx(30, abs=4)


def test_a_moved_deadline_is_named_as_the_cause_of_a_better_status(before):
    late = later(before, day=NOW, deadline=date(600)).report
    text = report_text(later(late, deadline=date(800)).report)
    assert 'The status was "Off track", and has changed because the deadline moved.' in text


def test_without_new_data_the_pace_is_not_blamed(before):
    assert list(causes(later(before, day=NOW, target=1333))) == ["lower target"]
    assert causes(later(before, day=NOW)) == {}


def test_the_final_report_says_how_the_finish_differs_from_the_forecast(before):
    after = later(before, day=NOW + 20, target=820)
    assert after.report.status == "complete"
    assert causes(after)["lower target"] == pytest.approx(-580 / 2, abs=2)


def test_the_month_and_the_track_record_come_from_stored_reports(before):
    recent = later(StudyReport.from_dict(before.to_dict()), day=NOW + 28).report
    advice = clockwork().report(NOW + 30, [before, recent], **SETTINGS).advice
    assert (advice.since_last.since, advice.since_month.since) == (date(NOW + 28), date(NOW))
    *replayed, judged, too_recent = advice.track_record
    assert replayed == list(before.advice.track_record)
    assert (judged.as_of, judged.replayed, judged.actual, judged.within) == (date(NOW), False, 860, True)
    assert judged.median == pytest.approx(860, abs=2)
    assert too_recent.within is None


def test_a_replayed_forecast_knows_nothing_of_what_came_after(before):
    simulated, last = clockwork(), before.advice.track_record[-1]
    simulated.daily[:, (last.as_of - date(0)).days + 1 :] *= 2
    replayed = simulated.report(NOW, **SETTINGS).advice.track_record[-1]
    assert (replayed.completion, replayed.median) == (last.completion, last.median)
    assert (last.within, replayed.within) == (True, False)


def test_few_reports_are_recalled_from_years_of_nights():
    days = [date(day) for day in range(1000)]
    recalled = reports_to_compare(days, date(900))
    assert len(recalled) <= 14
    assert {0, 870, 900} <= set(recalled)
    assert max(recalled) == 900


def test_the_plan_to_date(before):
    assert (before.advice.plan.source, before.advice.plan.due) == ("straight line", round(1400 * 400 / 721))
    plan = later(before, planned_totals={date(319): 700, date(519): 1100}).advice.plan
    assert (plan.source, plan.due) == ("plan", 900)
