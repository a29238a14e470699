import datetime as dt
from functools import cache

import numpy as np
import pytest
from scipy import stats

from tests.supply.studies import AS_OF, DEPOTS, RATE, enrollments, site_list
from trialpace.records.settings.forecast import ForecastSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.settings.supply import SupplySettings
from trialpace.tasks.forecast.forecaster import Forecaster, prepare
from trialpace.tasks.ingest.stock import read_stock
from trialpace.tasks.load.exports import load_inputs
from trialpace.tasks.supply.running import supply_forecast

ENROLLED = len(enrollments())


def study_of(rows, sites, target=5000):
    inputs = load_inputs(rows, sites, StudySettings(target=1), AS_OF)
    study = prepare(inputs.snapshot, inputs.sites, ForecastSettings(target=target, model="constant"))
    return Forecaster(study)


@cache
def usual_study(target):
    return study_of(enrollments(), site_list(), target)


@pytest.fixture
def outlook(tmp_path):
    def make(stock=None, study=None, target=5000, **settings):
        if stock is not None:
            (tmp_path / "stock.csv").write_text(stock)
        supply = SupplySettings(**{"arms": 2, "depots": DEPOTS, **settings})
        return supply_forecast(study or usual_study(target), supply, read_stock(tmp_path / "stock.csv"))

    return make


def day(offset):
    return AS_OF + dt.timedelta(offset)


@pytest.mark.parametrize(
    ("column", "cell"), [("arrives_on", "TBD"), ("arrives_on", "2027"), ("expires_on", "2027")]
)
def test_kits_whose_arrival_or_expiry_has_no_whole_date_are_not_taken_as_usable(tmp_path, column, cell):
    (tmp_path / "stock.csv").write_text(f"kits,{column}\n10,2027-01-31\n20,\n500,{cell}\n")
    stock = read_stock(tmp_path / "stock.csv")
    assert stock.lines == ()
    assert stock.fault == f'stock.csv, column "{column}" has no whole date in row 4. Fill it in.'


def codes(result):
    return [finding.code for finding in result.findings]


def arm_counts(sites, days, stratified, runs=10_000):
    """[run, arm]: the subjects of the first few sites, dealt from blocks of four that are under way."""
    random = np.random.default_rng(1)
    subjects = random.poisson(RATE * days, (runs, 40))

    def first_arm(counts):
        blocks = np.tile([0, 0, 1, 1], (counts.size, counts.max() // 4 + 2, 1))
        dealt = np.cumsum(random.permuted(blocks, axis=2).reshape(counts.size, -1), axis=1)
        start, each = random.integers(0, 4, counts.size), np.arange(counts.size)
        return (dealt[each, start + counts.ravel()] - dealt[each, start]).reshape(counts.shape)

    own, everyone = subjects[:, :sites].sum(axis=1), subjects.sum(axis=1)
    if stratified:
        first = first_arm(subjects[:, :sites]).sum(axis=1)
    else:
        on_arm = first_arm(everyone)
        first = random.hypergeometric(on_arm, everyone - on_arm, own)
    return np.column_stack([first, own - first])


def test_demand_is_poisson_where_the_rates_are_known(outlook):
    result = outlook()
    assert [(depot.depot, depot.countries) for depot in result.depots] == [
        ("EU", ("DEU", "FRA")),
        ("US", ("USA",)),
    ]
    for depot, sites in zip(result.depots, (30, 10), strict=True):
        expected = stats.poisson.ppf([0.05, 0.5, 0.95], sites * RATE * 30)
        assert [depot.demand.low, depot.demand.median, depot.demand.high] == pytest.approx(expected, abs=1)
        assert (depot.risk, depot.top_up) == (None, None)


@pytest.mark.parametrize("randomization", ["stratified", "unstratified"])
def test_risk_and_top_up_agree_with_dealing_out_blocks(outlook, randomization):
    eu = outlook("depot,arm,kits\nEU,A,28\nEU,B,31\nUS,A,90\nUS,B,90\n", randomization=randomization).depots[
        0
    ]
    stratified = randomization == "stratified"
    risk = (arm_counts(30, 30, stratified) > [28, 31]).any(axis=1).mean()
    assert risk - 0.01 <= eu.risk <= risk + 0.05
    level = np.quantile(arm_counts(30, 60, stratified), 1 - 0.05 / 4, method="higher")
    assert level <= eu.levels[0] <= level + 3
    assert (eu.stock, eu.top_up) == (59, sum(eu.levels) - 59)


def test_a_glut_of_one_arm_does_not_cover_another(outlook):
    us = outlook("depot,arm,kits\nUS,A,500\nUS,B,0\n").depots[1]
    assert us.risk > 0.99
    assert us.top_up == us.levels[1]


@pytest.mark.parametrize(("large", "small"), [("A", "b"), ("Kit 01", "Kit 02")])
def test_numbered_arms_follow_an_unequal_ratio_in_any_order_of_rows(outlook, large, small):
    us = outlook(f"depot,arm,kits\nUS,{small},500\nUS,{large},0\n", ratio=[3, 1]).depots[1]
    assert us.top_up == us.levels[0] > us.levels[1]


def test_arms_in_words_are_matched_to_no_unequal_ratio_and_are_not_printed(outlook):
    stock = "depot,arm,kits\nEU,Verum,60\nEU,Placebo,20\nUS,Verum,60\nUS,Placebo,20\n"
    result = outlook(stock, ratio=[3, 1])
    assert (codes(result), result.depots[1].risk) == (["stock_not_used"], None)
    assert "Call them A, B" in result.findings[0].message
    assert "verum" not in result.model_dump_json().lower()
    assert codes(outlook(stock)) == []


def test_demand_stops_at_the_target(outlook):
    (depot,) = outlook(target=ENROLLED + 10, depots={}).depots
    assert (depot.depot, depot.demand.low, depot.demand.high) == ("All sites", 10, 10)
    assert depot.levels[0] == stats.binom.ppf(0.975, 10, 0.5)
    assert outlook(target=ENROLLED) is None


def test_enrolled_subjects_need_kits_for_their_later_visits(outlook):
    # Two subjects a day for 30 days reach their second visit; the one new subject takes one kit.
    settings = {"target": ENROLLED + 1, "depots": {}, "visit_days": [0, 103], "kits_per_visit": [1, 3]}
    assert outlook(**settings).depots[0].demand.median == 60 * 3 + 1
    demand = outlook(**settings, dropout=0.4).depots[0].demand
    expected = 3 * stats.binom.ppf([0.05, 0.5, 0.95], 60, 0.6) + 1
    assert [demand.low, demand.median, demand.high] == pytest.approx(expected, abs=3)


def test_kits_used_since_the_count_are_taken_off(outlook):
    fresh, old = (
        outlook(f"depot,kits,counted_on\nEU,40,{day(offset)}\nUS,900,{day(0)}\n") for offset in (0, -40)
    )
    assert 60 <= old.depots[0].top_up - fresh.depots[0].top_up <= 68
    assert (codes(fresh), codes(old)) == ([], ["old_stock"])


def test_kits_on_order_count_from_their_arrival_and_until_their_expiry(outlook):
    def eu(arrives, expires):
        rows = f"EU,40,,\nEU,400,{day(arrives)},{day(expires)}\n"
        return outlook(f"depot,kits,arrives_on,expires_on\n{rows}").depots[0]

    soon, late, expiring = eu(2, 400), eu(45, 400), eu(2, 10)
    assert (soon.stock, soon.on_order, soon.risk, soon.top_up) == (40, 400, 0, 0)
    assert late.risk == expiring.risk > 0.5
    assert expiring.top_up == sum(expiring.levels) - 40


def test_one_date_shows_the_order_of_all_and_other_columns_are_named(outlook):
    result = outlook(
        "depot,kits,counted_on,ETA,status\nEU,40,30/03/2026,,ok\nEU,9,30/03/2026,02/04/2026,ok\n"
    )
    assert (result.depots[0].stock, result.depots[0].on_order) == (40, 9)
    assert 'Not read from stock.csv: "status".' in result.assumptions


def test_subjects_arms_in_the_export_change_nothing(outlook):
    rows = enrollments()
    with_arms = study_of(rows.assign(arm=np.resize(["A", "A", "B"], len(rows))), site_list())
    stock = "depot,arm,kits\nEU,A,28\nEU,B,31\n"
    assert outlook(stock, with_arms) == outlook(stock)


def test_depots_can_come_from_the_site_list(outlook):
    listed = study_of(enrollments(), site_list(Depot=["EU"] * 30 + ["US"] * 10))
    assert outlook(study=listed, depots={}) == outlook()
    split = study_of(enrollments(), site_list(depot=["EU"] * 30 + ["East"] * 5 + ["West"] * 5))
    assert codes(outlook(study=split, depots={})) == ["depot_splits_country"]


def test_no_country_is_left_out_of_the_demand(outlook):
    result = outlook(depots={"EU": DEPOTS["EU"], "Asia": {"countries": ["JPN"]}})
    assert [depot.depot for depot in result.depots] == ["EU", "Other sites"]
    assert codes(result) == ["country_without_depot", "depot_without_country"]


def test_an_export_of_dates_alone_has_one_depot(outlook):
    (depot,) = outlook("kits\n500\n", study_of(enrollments()[["enrolled_on"]], None), depots={}).depots
    assert depot.demand.median == pytest.approx(60, abs=1)
    assert (depot.risk, depot.top_up) == (0, 0)


@pytest.mark.parametrize(
    ("stock", "words"),
    [
        ("", "stock.csv"),
        ("depot,boxes\nEU,3\n", 'no column "kits"'),
        ("depot,kits\nEU,-3\n", "row 2 is not a count"),
        ("depot,kits\nEU,4\nUS,\n", "blank in row 3"),
        ("depot,kits\nMars,3\n", 'row 2, names the depot "Mars"'),
        ("depot,arm,kits\nEU,A,3\n", "names 1 kind of kit, but [supply] has 2 arms"),
        ("depot,kits,expires_on\nEU,3,soon\n", "is not a date"),
    ],
)
def test_a_bad_stock_file_is_a_warning_and_the_demand_stands(outlook, stock, words):
    result = outlook(stock)
    assert codes(result) == ["stock_not_used"]
    assert words in result.findings[0].message
    assert result.depots[0].demand.median == pytest.approx(45, abs=1)
    assert result.depots[0].risk is None
