"""The replay: its protocol, its scores, and that it sees nothing of the future."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import trialpace
from tests.support.browser import check_page
from tests.support.pace_studies import date, evenly, simulate, step
from trialpace.core.forecast import scores

pytestmark = pytest.mark.usefixtures("few_draws")

WORLD = simulate(np.random.default_rng(0), 12, step(300), 0.1, opens=evenly(12, 250))
ROWS = WORLD.enrollments(300)
MODELS = ["auto", "constant"]


def daily(days=100):
    return pd.DataFrame({"enrolled_on": pd.date_range("2024-01-01", periods=days)})


def first_looks(rows, models=MODELS, **more):
    looks = trialpace.backtest(rows, models=models, **more).to_dict()["looks"]
    return [look for look in looks if look["as_of"] == looks[0]["as_of"]]


def count_forecasts(looks):
    return [[count["quantiles"] for count in look["counts"]] for look in looks]


def test_cuts_horizons_and_truths_follow_the_protocol():
    looks = trialpace.backtest(daily(), models=["constant"]).to_dict()["looks"][::2]
    assert [look["enrolled"] for look in looks] == [30, 45, 60, 75]
    assert (looks[0]["as_of"], looks[0]["days_truth"]) == ("2024-01-30", 70)
    assert [(count["by"], count["truth"]) for count in looks[0]["counts"]] == [
        ("2024-03-05", 35),
        ("2024-04-09", 70),
    ]


def test_where_dates_are_months_every_cut_is_a_months_end():
    rows = pd.DataFrame({"enrolled_on": pd.date_range("2022-01-01", "2023-12-31").strftime("%Y-%m")})
    looks = trialpace.backtest(rows, models=["constant"]).to_dict()["looks"]
    days = {day for look in looks for day in (look["as_of"], *(count["by"] for count in look["counts"]))}
    assert all((dt.date.fromisoformat(day) + dt.timedelta(1)).day == 1 for day in days)
    assert looks[0]["enrolled"] == 243  # 30% of 730 days ends on 7 August, so January to August


def test_the_straight_line_is_poisson_at_the_mean_rate():
    line = first_looks(daily(), ["constant"])[-1]
    simulated = np.random.default_rng(1).poisson(70, 100_000)
    expected = np.quantile(simulated, scores.SCORED_LEVELS, method="inverted_cdf")
    assert line["counts"][1]["quantiles"] == pytest.approx(expected, abs=1)


def test_no_model_sees_later_enrollments_or_the_final_total():
    models = ["auto", "constant", "window", "trend", "procedure", "plateau"]
    looks = first_looks(ROWS, models)
    later = ROWS[ROWS["enrolled_on"] > looks[0]["as_of"]]
    last = ROWS["enrolled_on"].max()
    altered = pd.concat(
        [
            ROWS.drop(later.index),
            later.assign(enrolled_on=last),
            later.assign(subject_id="x" + later["subject_id"], site_id="0"),
        ]
    )
    others = first_looks(altered, models)
    assert others[0]["counts"][1]["truth"] == 2 * looks[0]["counts"][1]["truth"]
    assert count_forecasts(others) == count_forecasts(looks)
    assert others[0]["days_quantiles"][6] > looks[0]["days_quantiles"][6]


def test_later_activations_and_closings_are_hidden_unless_asked_for():
    sites = WORLD.sites()
    looks = first_looks(ROWS, sites=sites)
    later = sites["activated_on"] > looks[0]["as_of"]
    soon = pd.Timestamp(looks[0]["as_of"]) + pd.Timedelta(days=1)
    sooner = sites.assign(activated_on=sites["activated_on"].mask(later, soon))
    assert first_looks(ROWS, sites=sooner.assign(closed_on=date(299))) == looks
    told = [first_looks(ROWS, sites=listed, known_openings=True)[0] for listed in (sites, sooner)]
    assert told[1]["counts"][0]["quantiles"][6] > 1.2 * told[0]["counts"][0]["quantiles"][6]


def test_the_interval_score_is_twice_the_mean_pinball_loss_of_logarithms():
    # Each quantile is off by a factor of e, and the levels average 1/2.
    assert scores.interval_score(np.full((1, 13), np.e), np.array([1.0])) == pytest.approx(1.0)
    levels = np.array(scores.SCORED_LEVELS)
    truths = np.exp(norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    quantiles = np.tile(np.exp(norm.ppf(levels)), (len(truths), 1))
    expected = 2 * norm.pdf(norm.ppf(levels)).mean()
    assert scores.interval_score(quantiles, truths) == pytest.approx(expected, abs=1e-3)
    assert scores.coverage(quantiles, truths) == pytest.approx(0.9, abs=1e-3)
    assert scores.share_below(quantiles, truths) == pytest.approx(levels, abs=1e-3)
    assert scores.width(quantiles) == pytest.approx(np.exp(2 * 1.6449), rel=1e-3)


def test_a_folder_of_studies_gives_a_table_json_and_a_page(cli, tmp_path, browser):
    folder = tmp_path / "trials"
    (folder / "listed").mkdir(parents=True)
    ROWS.to_csv(folder / "listed" / "export.csv", index=False)
    WORLD.sites().to_csv(folder / "listed" / "sites.csv", index=False)
    daily().to_csv(folder / "<img src=x>.csv", index=False)
    daily(2).to_csv(folder / "young.csv", index=False)
    (folder / "README.md").write_text("Simulated.")
    page = tmp_path / "page.html"
    result = cli("backtest", folder, "--model", "constant", "--json", "--report", page).json
    assert {one["study"] for one in result["by_study"]} == {"listed", "<img src=x>"}
    assert [one["model"] for one in result["models"]] == ["constant", "straight_line"]
    assert "young is left out" in result["notes"][-1]
    assert "the target of" not in " ".join(result["notes"])
    assert "<img src=x>" not in page.read_text()
    check_page(browser, page.read_text())
    assert "straight line" in cli("backtest", folder / "listed", "--model", "constant").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Name an export"),
        (("missing.csv",), "missing.csv"),
        (("empty",), "holds no export"),
        (("a.csv", "--model", "best"), "must be 'auto'"),
        (("a.csv", "young.csv", "--sites", "a.csv"), "belongs to one study"),
        (("young.csv",), "recruited for longer"),
    ],
)
def test_bad_input_is_explained(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    daily().to_csv("a.csv", index=False)
    daily(2).to_csv("young.csv", index=False)
    outcome = cli("backtest", *arguments)
    assert outcome.status == 2
    assert message in outcome.err
