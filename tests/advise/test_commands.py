"""What-ifs and comparisons, as a user reaches them."""

import html
import json

import pandas as pd
import pytest

import trialpace
from tests.advise.test_changes import NOW, clockwork
from tests.support.worlds import date, world
from trialpace.api.compare import compare

pytestmark = pytest.mark.usefixtures("few_draws")

LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    clockwork().enrollments(NOW + 30).to_csv(folder / "export.csv", index=False)
    clockwork().sites.to_csv(folder / "sites.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def result(files):
    return trialpace.forecast(
        files / "export.csv", 1400, date(NOW), date(720), files / "sites.csv", model="constant"
    )


@pytest.fixture
def forecast(cli, files):
    usual = ["--sites", files / "sites.csv", "--model", "constant", "--deadline", date(720)]
    return lambda *more, day=NOW, target=1400: cli(
        "forecast", files / "export.csv", "--target", target, "--as-of", date(day), *usual, *more
    )


def test_a_scenario_without_changes_is_the_baseline(files):
    result = trialpace.forecast(files / "export.csv", 1400, planned_sites=45)
    same = result.what_if()
    assert same.completion_quantiles(LEVELS) == result.completion_quantiles(LEVELS)
    assert same.count_quantiles(date(600), LEVELS) == result.count_quantiles(date(600), LEVELS)


@pytest.mark.parametrize(
    ("changes", "days"),
    [
        ({"pace": 1.5}, -100),
        ({"target": 1500}, 50),
        ({"target": 700}, -350),
        ({"deadline": date(800)}, 0),
        ({"pauses": [{"start": date(450), "end": date(479)}]}, 30),
        ({"pauses": [{"start": date(450), "end": date(489), "countries": ["Spain"]}]}, 10),
        ({"close_sites": {f"S{at:03}": date(NOW) for at in range(10)}}, 100),
        ({"add_sites": [{"count": 10, "country": "POL", "opens_from": date(NOW + 51)}]}, -50),
    ],
)
def test_each_change_moves_the_finish_as_arithmetic_says(result, changes, days):
    """600 subjects are still to come, at 2 a day."""
    scenario = result.what_if(**changes)
    moved = scenario.completion_quantiles([0.5])[0] - result.completion_quantiles([0.5])[0]
    assert scenario.to_dict()["days_later"] == moved.days == pytest.approx(days, abs=3)


def test_flags_make_the_same_scenario_as_python(forecast, result):
    hold = f"{date(450)}..{date(470)}"
    flags = ["--add-sites", "5:ESP", "--add-sites", f"2@{date(500)}", "--close-site", "S003", "--pace", 1.1]
    flags += ["--pause", f"DEU@{hold}", "--pause", f"S005@{hold}", "--new-target", 1450]
    printed = forecast(*flags, "--new-deadline", date(730), "--json").json
    days = {"start": date(450), "end": date(470)}
    expected = result.what_if(
        add_sites=[
            {"count": 5, "country": "ESP", "opens_from": date(NOW + 91)},
            {"count": 2, "opens_from": date(500)},
        ],
        close_sites={"S003": date(NOW)},
        pauses=[{**days, "countries": ["DEU"]}, {**days, "sites": ["S005"]}],
        pace=1.1,
        target=1450,
        deadline=date(730),
    ).to_dict()
    (scenario,) = printed["advice"]["scenarios"]
    assert all(scenario[key] == expected[key] for key in ("scenario", "completion", "probability_on_time"))
    assert printed["completion"] == result.to_dict()["completion"]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--add-sites", "five"], "5:ESP@2027-01-15"),
        (["--add-sites", "5@2027-02-30"], "2027-02-30"),
        (["--close-site", "S99"], "S99"),
        (["--pause", "Narnia@2027-01-01..2027-02-01"], "Narnia"),
        (["--pause", "2027-02-01..2027-01-01"], "swap the dates"),
        (["--pace", "0"], "pace"),
        (["--confidence", "80"], "confidence"),
    ],
)
def test_a_bad_what_if_is_named(forecast, flags, named):
    outcome = forecast(*flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert named in outcome.err


def test_named_scenarios_come_from_the_settings(forecast, tmp_path):
    (tmp_path / "study.toml").write_text('[scenarios."Wider criteria"]\npace = 1.5\n')
    outcome = forecast("--settings", tmp_path / "study.toml", "--report", tmp_path / "report.html")
    assert "Wider criteria (pace up 50%)" in outcome.out
    assert "Wider criteria" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_at_night_a_bad_scenario_does_not_cost_the_report():
    scenarios = {"typo": {"close_sites": {"S99": date(500)}}, "fine": {"pace": 2}}
    typo, fine = clockwork().report(NOW, target=1400, model="constant", scenarios=scenarios).advice.scenarios
    assert "S99" in typo.problem
    assert fine.days_later == pytest.approx(-150, abs=3)


def test_cohorts_and_open_holds_pass_through_the_advice():
    rows = clockwork().enrollments(NOW)
    rows["cohort"] = ["A", "A", "A", "B"] * 200
    settings = {"cohorts": {"A": {"target": 500}, "B": {"target": 300}}, "export": {"cohort": "cohort"}}
    result = trialpace.forecast(rows, 800, date(NOW), date(560), model="constant", **settings)
    # The total is at the target, but cohort B needs 100 more, at 1 in 2 days.
    assert result.to_dict()["status"] == "off_track"
    assert len(result.to_dict()["advice"]["track_record"]) == 3
    assert result.what_if(pace=2).to_dict()["days_later"] == pytest.approx(-100, abs=8)
    assert "with no end given" in repr(result.what_if(pauses=[{"start": date(410)}]))


def test_sites_cannot_be_added_to_a_study_without_any():
    result = trialpace.forecast(clockwork().enrollments(100)[["enrolled_on"]], 500, model="constant")
    with pytest.raises(trialpace.InputError, match="names none"):
        result.what_if(add_sites=[{"count": 1, "opens_from": date(200)}])


def test_tables_as_dataframes_and_the_notebook_view(result):
    frames = result.to_frames()
    assert frames["sites"].set_index("site_id")["enrolled"].to_dict() == {f"S{at:03}": 20 for at in range(40)}
    assert list(frames["countries"]["expected"]) == pytest.approx([200] * 4, abs=1)
    assert frames["models"]["completion.0.5"][0] == pd.Timestamp(result.completion_quantiles([0.5])[0])
    few = trialpace.forecast(pd.DataFrame({"enrolled_on": ["2026-01-05"]}), 10).to_frames()
    assert {name: list(frame) for name, frame in few.items()} == {
        name: list(frame) for name, frame in frames.items()
    }
    view = result._repr_html_()
    assert view.startswith("<iframe")
    assert result.to_html() in html.unescape(view)


def test_compare_reads_saved_reports_in_either_order(cli, forecast, result, tmp_path):
    old, new = tmp_path / "old.json", tmp_path / "new.json"
    old.write_text(json.dumps(result.to_dict()))
    new.write_text(forecast("--json", day=NOW + 30, target=1460).out)
    printed = cli("compare", new, old.with_suffix(".html"), "--json", "--report", tmp_path / "page.html").json
    assert (printed["before"]["enrolled"], printed["after"]["enrolled"]) == (800, 860)
    assert printed["causes"][0] == {
        "kind": "target",
        "label": "higher target",
        "days": pytest.approx(30, abs=1),
    }
    assert printed == compare(result, new).to_dict()
    assert "Higher target" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "800 of 1,400" in cli("compare", old, new).out
    assert cli("compare", old, new, "--report", old).status == 2


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (None, "cannot be read"),
        ("a,b", "not JSON"),
        ("[]", "not a report"),
        ('{"schema": 1}', "not a whole report"),
    ],
)
def test_compare_names_a_file_that_is_no_report(cli, tmp_path, content, named):
    if content:
        (tmp_path / "x.json").write_text(content)
    outcome = cli("compare", tmp_path / "x.json", tmp_path / "x.json")
    assert outcome.status == 2
    assert "x.json" in outcome.err
    assert named in outcome.err


def test_compare_refuses_two_studies(cli, result, tmp_path):
    for study in "ab":
        (tmp_path / f"{study}.json").write_text(json.dumps(result.to_dict() | {"study": study}))
    assert "two studies" in cli("compare", tmp_path / "a.json", tmp_path / "b.json").err


def test_a_what_if_is_told_as_it_was_forecast(result):
    past = {"start": date(10), "end": date(20)}
    told = repr(result.what_if(add_sites=[{"count": 5, "opens_from": date(0)}], pauses=[past]))
    tomorrow = date(NOW + 1)
    assert f"5 more sites from {tomorrow.day} {tomorrow:%b %Y}; pause" in told
    assert "which is over" in told
    (group,) = result.what_if(add_sites=[{"count": 5}]).to_dict()["scenario"]["add_sites"]
    assert group["opens_from"] == str(date(NOW + 1 + 90)), "decided tomorrow, as with the flag"


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda result: result.completion_quantiles(0.5), "a list of numbers"),
        (lambda result: result.what_if(add_sites=5), "a list of tables, with keys such as count"),
        (lambda result: result.what_if(add_sites=[{"count": 5, "country": "Spian"}]), 'mean "ESP"'),
        (lambda result: result.what_if(close_sites=["S001"]), "a dict in Python"),
        (lambda result: compare(result, result.what_if(pace=1.2)), "two results of trialpace.forecast"),
        (lambda result: trialpace.forecast("export.csv", 10, date="day"), r"under \[export\]"),
        (lambda result: trialpace.forecast("export.csv", 10, confidence=90), "Write 90% as 0.9"),
    ],
)
def test_a_slip_in_python_gets_its_remedy(result, call, remedy):
    with pytest.raises(trialpace.InputError, match=remedy):
        call(result)


def test_no_site_is_forecast_more_than_its_country():
    simulated = world(0, 3, rate=1, countries=3)
    forecast = trialpace.forecast(simulated.enrollments(400), 5000, planned_sites=3).to_dict()
    countries = {one["country"]: one["further"] for one in forecast["countries"]}
    for site in forecast["sites"]:
        assert all(count <= countries[site["country"]][level] for level, count in site["further"].items())
