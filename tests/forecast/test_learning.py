"""`learn_from`: earlier studies inform a young one."""

import datetime as dt
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.linked_studies import EARLIER_START, START, simulate
from tests.support.nights import take_in
from tests.support.portfolios import LEAD, Study, configure
from trialpace.flows.night import run_night
from trialpace.flows.study import run_study
from trialpace.records.settings.history import PastTrial
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.forecast.experience import fit_earlier_studies
from trialpace.tasks.load.past_trials import read_history

pytestmark = pytest.mark.usefixtures("few_draws")

COUNTRIES = np.repeat(["POL", "ESP"], 8)
RATES = 0.1 * np.repeat([2, 0.5], 8) * np.tile([1.7, 0.3], 8)
"""Poland is fast, and so is every other site."""
NOW = dt.datetime(2023, 3, 2, 12, tzinfo=dt.UTC)


def simulated(start, rates=RATES, **keys):
    return simulate(np.random.default_rng(start.year), start, rates, COUNTRIES, **keys)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return simulated(EARLIER_START, slip_days=200).write(tmp_path_factory.mktemp("earlier"))


def forecast(study, days, **keys):
    as_of = START + dt.timedelta(days - 1)
    keys = {"sites": study.site_list(as_of), "planned_rate_per_month": 3, **keys}
    return trialpace.forecast(study.rows, 5000, as_of, **keys)


def expected(result):
    return np.array([site["expected_further"] for site in result.to_dict()["sites"]])


def test_a_young_study_expects_most_of_the_sites_and_countries_that_were_fast(earlier):
    study = simulated(START)
    alone, learned = (expected(forecast(study, 7, learn_from=named)) for named in ([], [earlier]))
    errors = [np.abs(each / each.sum() - RATES / RATES.sum()).sum() for each in (alone, learned)]
    assert errors[1] < 0.7 * errors[0]
    assert learned.sum() == pytest.approx(alone.sum(), rel=0.2)


def test_the_studys_own_record_overrules_a_past_that_misleads(earlier):
    study = simulated(START, RATES[::-1])
    alone, learned = (expected(forecast(study, 200, learn_from=named)) for named in ([], [earlier]))
    assert learned == pytest.approx(alone, rel=0.15, abs=0.3)


def test_a_country_is_known_from_an_earlier_study_before_it_has_a_site(earlier):
    study = simulate(np.random.default_rng(0), START, 0.1, ["DEU"] * 8)
    result, day = forecast(study, 60, learn_from=[earlier]), START + dt.timedelta(240)
    poland, spain = (
        result.what_if(add_sites=[{"count": 40, "country": name}]).count_quantiles(day, [0.5])[0]
        - result.count_quantiles(day, [0.5])[0]
        for name in ("POL", "ESP")
    )
    assert 1.3 < poland / spain < 4


def test_sites_are_expected_to_open_late_if_earlier_ones_did(earlier):
    study = simulated(START, planned_days=np.repeat([0, 30], 8))
    sites = study.site_list(START).assign(planned_on=study.sites["planned_on"].where(COUNTRIES == "ESP"))
    found = forecast(study, 20, sites=sites, learn_from=[earlier]).to_dict()
    (line,) = (line for line in found["model"]["assumptions"] if "days late" in line)
    assert "learned from 16 sites of earlier studies" in line
    assert 100 < int(line.split("about ")[1].split()[0]) <= 200


def test_a_look_at_the_past_learns_nothing_from_later_days(tmp_path):
    study, other = simulated(START), simulated(START - dt.timedelta(100))
    whole = other.write(tmp_path / "whole")
    cut = {**whole, "name": "export.csv", "as_of": START + dt.timedelta(29)}
    assert expected(forecast(study, 30, learn_from=[whole])) == pytest.approx(
        expected(forecast(study, 30, learn_from=[cut])), abs=0.002
    )
    future = simulated(START + dt.timedelta(60)).write(tmp_path / "future")
    findings = forecast(study, 30, learn_from=[future]).to_dict()["findings"]
    assert "nothing_learned" in [finding["code"] for finding in findings]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"learn_from": ["gone.csv"]}, "there is no file gone.csv"),
        ({"learn_from": [3]}, "list studies of the portfolio or paths of exports"),
        ({"earlier_studies": []}, 'unknown key "earlier_studies"'),
    ],
)
def test_bad_settings_are_refused(keys, words):
    with pytest.raises(trialpace.InputError, match=words):
        forecast(simulated(START), 30, **keys)


def add_study(root, name, learn_from=(), days=50, rates=RATES, mailed=()):
    """Writes the study's settings and its export of that many days."""
    folder, study = root / "studies" / name, simulated(START, rates, days=days)
    (folder / "inbox").mkdir(parents=True, exist_ok=True)
    configure(root)
    keys = f"target = 900\nrecipients = {[*mailed]}\nstale_days = 99\nlearn_from = {[*learn_from]}\n"
    (folder / "study.toml").write_text(keys)
    study.sites.to_csv(folder / "sites.csv", index=False)
    study.rows.to_csv(folder / "inbox" / f"export_{START + dt.timedelta(days - 1)}.csv", index=False)


def night(root):
    return {one.status.study: one for one in run_night(open_portfolio(root), NOW, send_mail=False).studies}


def test_a_report_stays_as_it_was_when_the_study_that_it_learned_from_moves_on(tmp_path, cli):
    root = tmp_path / "portfolio"
    add_study(root, "ALPHA", ["ZETA"], mailed=[LEAD])
    add_study(root, "ZETA", days=30)
    night(root)
    assert any(
        "ZETA shares 16 sites and 2 countries" in line
        for line in Study(root, "ALPHA").report()["model"]["assumptions"]
    )

    add_study(root, "ZETA", days=55)
    root = root.rename(tmp_path / "moved")
    (root / "studies/ALPHA/sites.csv").touch()
    assert {name: one.reported for name, one in night(root).items()} == {"ALPHA": False, "ZETA": True}
    assert len([*(root / "outbox").glob("ALPHA*.eml")]) == 1
    shutil.rmtree(root / "studies/ZETA")
    assert "gives the same figures" in cli("render", root, "ALPHA", "--refit").err
    outcome = night(root)["ALPHA"]
    assert (outcome.status.trouble, outcome.reported) == (None, False)
    add_study(root, "ALPHA", ["ZETA"], days=55)
    assert night(root)["ALPHA"].reported
    assert "nothing_learned" in Study(root, "ALPHA").codes()


def test_studies_that_learn_from_each_other_give_the_same_first_reports_in_any_order(tmp_path):
    def reports(name, run):
        add_study(tmp_path / name, "A", ["B"])
        add_study(tmp_path / name, "B", ["A"], days=40)
        assert all(outcome.reported for outcome in run(open_portfolio(tmp_path / name).studies()))
        return [Study(tmp_path / name, study).report() for study in "AB"]

    in_order = reports("in order", lambda studies: [run_study(study, NOW) for study in studies])
    for report, other in zip(in_order, "BA", strict=True):
        assert any(line.startswith(f"{other} shares") for line in report["model"]["assumptions"])
    assert reports("reversed", lambda studies: [run_study(study, NOW) for study in studies[::-1]]) == in_order
    with ThreadPoolExecutor(2) as pool:
        assert reports("at once", lambda studies: pool.map(run_study, studies, [NOW] * 2)) == in_order


def test_a_country_that_was_paused_in_the_earlier_study_is_not_taken_for_slow(tmp_path):
    """Both countries enroll alike, but Poland was paused for two thirds of the time."""
    earlier = simulated(START, np.full(16, 0.2), days=300)
    first, last = (pd.Timestamp(START + dt.timedelta(days)) for days in (50, 249))
    is_paused = (earlier.rows["country"] == "POL") & earlier.rows["enrolled_on"].between(first, last)
    pause = f'[[pauses]]\nstart = {first.date()}\nend = {last.date()}\ncountries = ["POL"]'
    study = Study(configure(tmp_path)).configure(pause, target=5000)
    earlier.rows[~is_paused].to_csv(study.path / "inbox/export.csv", index=False)
    take_in(study)
    paces = fit_earlier_studies(read_history([PastTrial(study=study.path)])).country_paces
    assert paces["POL"] / paces["ESP"] == pytest.approx(1, abs=0.2)


def test_a_study_without_an_export_is_a_warning_and_so_is_a_wrong_name(tmp_path):
    add_study(tmp_path, "ALPHA", ["EMPTY"])
    add_study(tmp_path, "BETA", ["ALPAH"])
    add_study(tmp_path, "SELF", ["SELF"])
    (tmp_path / "studies/EMPTY").mkdir()
    (tmp_path / "studies/EMPTY/study.toml").write_text("target = 5")
    outcomes = night(tmp_path)
    said = {
        name: [one["message"] for one in Study(tmp_path, name).report()["findings"]]
        for name in ("ALPHA", "BETA")
    }
    assert "Nothing was learned from EMPTY. It has no accepted export yet." in said["ALPHA"]
    assert any('There is no study "ALPAH". Did you mean "ALPHA"?' in message for message in said["BETA"])
    assert outcomes["SELF"].reported


def test_a_study_that_names_no_sites_is_told_that_it_learns_nothing(earlier):
    rows = simulated(START, days=30).rows[["subject_id", "enrolled_on"]]
    findings = trialpace.forecast(rows, 5000, learn_from=[earlier]).to_dict()["findings"]
    assert "nothing_learned" in [finding["code"] for finding in findings]
