"""Targets, deadlines and plans that change."""

import datetime as dt
import tomllib

import pandas as pd
import pytest

import trialpace
from tests.life.worlds import day as nth
from tests.plan.plans import PLAN_FILE
from tests.support.portfolios import DAY, day
from trialpace.records.errors import InputError
from trialpace.records.report import Baseline, Terms
from trialpace.tasks.advise.baselines import baselines_of, overruled_edits
from trialpace.tasks.config.settings import study_settings

WIDER = {"effective": nth(50), "reason": "Wider", "target": 720}
EARLIER = {"effective": nth(20), "reason": "Later end", "deadline": nth(900)}
STEADY = pd.DataFrame({"enrolled_on": [nth(number) for number in range(200)]})


def settings(folder=None, **values):
    return study_settings({"target": 600, **values}, folder, "study.toml")


def history(*reports):
    """The baselines after reports on days 10, 60, 110 and so on, each with its own settings."""
    kept = ()
    for at, values in enumerate(reports):
        kept = baselines_of(settings(**values), nth(10 + 50 * at), kept)
    return [(one.effective, one.terms.target, one.reason) for one in kept]


ORIGINAL, AMENDED = (None, 600, None), (nth(50), 720, "Wider")


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([{}, {}], []),
        ([{"amendments": [WIDER]}], []),
        ([{"amendments": [WIDER]}] * 3, [AMENDED]),
        ([{}, {"target": 720}, {}], [(nth(60), 720, None), (nth(110), 600, None)]),
        ([{}, {"target": 720, "amendments": [WIDER]}], [AMENDED]),
        (
            [{"amendments": [WIDER]}] * 2
            + [{"amendments": [WIDER | {"effective": nth(55), "reason": "New"}]}],
            [(nth(55), 720, "New")],
        ),
        ([{}, {"target": 720}, {"target": 720, "amendments": [WIDER]}], [AMENDED]),
        ([{}, {"amendments": [WIDER]}, {}], [AMENDED, (nth(110), 600, None)]),
        (
            [{}, {"amendments": [WIDER]}, {"amendments": [WIDER | {"target": 750}]}],
            [AMENDED, (nth(110), 750, None)],
        ),
        (
            [{}, {"amendments": [WIDER]}, {"amendments": [WIDER | {"effective": nth(40)}]}],
            [(nth(40), 720, "Wider")],
        ),
        (
            [{}, {"amendments": [WIDER]}, {"amendments": [WIDER, EARLIER]}],
            [(nth(20), 600, "Later end"), AMENDED],
        ),
    ],
    ids=[
        *("unchanged", "to come", "declared", "edited and back", "edited and declared", "relabeled"),
        *("explained later", "withdrawn", "its number edited", "its date corrected", "backdated"),
    ],
)
def test_every_value_that_was_in_force_is_kept(reports, expected):
    assert history(*reports) == [ORIGINAL, *expected]


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([{"target": 60}, {}], [ORIGINAL]),
        ([{"target": 6000}] * 3 + [{}], [ORIGINAL]),
        ([{}, {"target": 6000}, {}], [ORIGINAL]),
        ([{"target": 60, "amendments": [WIDER]}] * 2 + [{"amendments": [WIDER]}], [ORIGINAL, AMENDED]),
        ([{"target": 60}, {"target": 720, "amendments": [WIDER]}], [(None, 60, None), AMENDED]),
    ],
    ids=["a digit dropped", "a digit doubled", "a slip on the way", "under an amendment", "declared"],
)
def test_a_mistyped_target_that_was_corrected_is_no_baseline(reports, expected):
    assert history(*reports) == expected


def test_a_correction_that_an_earlier_release_kept_as_an_edit_is_dropped():
    kept = (Baseline(terms=Terms(target=60)), Baseline(terms=Terms(target=600), effective=nth(5)))
    assert baselines_of(settings(), nth(10), kept) == (Baseline(terms=Terms(target=600)),)


def test_an_edit_that_an_amendment_overrules_is_named():
    kept = baselines_of(settings(amendments=[WIDER]), nth(60), ())
    edited = settings(target=800, amendments=[WIDER])
    (finding,) = overruled_edits(edited, baselines_of(edited, nth(70), kept))
    assert "target = 800 at its top, but an amendment sets the target to 720" in finding.message
    assert not list(overruled_edits(settings(amendments=[WIDER]), kept))


def test_an_amendments_plan_gives_its_target_and_the_first_plan_is_kept(tmp_path):
    (tmp_path / "first.toml").write_text(PLAN_FILE)
    (tmp_path / "second.toml").write_text(PLAN_FILE.replace("target = 400", "target = 500"))
    amendment = {"effective": dt.date(2027, 3, 1), "reason": "More power", "plan": "second.toml"}
    amended = settings(tmp_path, target=400, plan="first.toml", amendments=[amendment])
    first, second = (one.terms for one in baselines_of(amended, dt.date(2027, 3, 1), ()))
    assert [(terms.target, max(terms.planned_totals.values())) for terms in (first, second)] == [
        (400, 400),
        (500, 500),
    ]


@pytest.mark.parametrize(
    ("amendments", "message"),
    [
        ([{"effective": nth(1), "reason": "None"}], "changes nothing"),
        ([{"effective": nth(1), "target": 5}], r"amendments\[1\].reason\" is missing"),
        ([WIDER, WIDER], "two take effect on 2025-02-20"),
        ([WIDER | {"plan": "gone.toml"}], "gone.toml"),
    ],
)
def test_a_faulty_amendment_is_explained(tmp_path, amendments, message):
    with pytest.raises(InputError, match=message):
        settings(tmp_path, amendments=amendments)


def test_a_forecast_uses_the_target_in_force_and_so_do_its_replays():
    amendments = [
        {"effective": nth(100), "reason": "More power", "target": 300},
        {"effective": nth(230), "reason": "More still", "target": 400},
    ]
    report = trialpace.forecast(STEADY, 150, nth(199), model="constant", amendments=amendments).to_dict()
    record = [(one["as_of"] < str(nth(100)), one["target"]) for one in report["advice"]["track_record"]]
    assert (report["target"], set(record)) == (300, {(True, 150), (False, 300)})
    assert report["advice"]["track_record"][0]["reached_on"] == str(nth(149))
    (coming,) = report["advice"]["scenarios"]
    assert coming["days_later"] == pytest.approx(100, abs=5), "100 more subjects at one a day"


def test_an_amendment_reopens_a_complete_study_and_its_report_refits_the_same(study, mailbox, cli):
    study.configure(target=25).drop(2)
    study.run()
    study.configure(f'[[amendments]]\neffective = {DAY}\nreason = "Dropouts"\ntarget = 60', target=25)
    assert not study.run().reported
    study.drop()
    assert study.run().status.forecast.state == "forecast"
    assert "Original baseline: 25 subjects, with no deadline. Current: 60" in mailbox.letters[1].text
    assert f"The original target was reached on {day(5).day} " in mailbox.letters[1].text
    assert cli("render", study.root, "alpha", "--refit").status == 0


def test_the_command_line_and_python_read_an_amendments_plan_alike(tmp_path, cli):
    (tmp_path / "plan.toml").write_text(PLAN_FILE)
    amendment = f'[[amendments]]\neffective = {nth(50)}\nreason = "Replanned"\nplan = "plan.toml"\n'
    (settings_file := tmp_path / "study.toml").write_text(f'target = 250\nmodel = "constant"\n{amendment}')
    STEADY.to_csv(export := tmp_path / "export.csv", index=False)
    from_python = trialpace.forecast(export, settings=settings_file).to_dict()
    assert from_python["target"] == tomllib.loads(PLAN_FILE)["target"]
    assert cli("forecast", export, "--settings", settings_file, "--json").json == from_python
    assert cli("check", export, "--settings", settings_file).status == 0
