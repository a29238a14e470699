import datetime as dt
import tomllib

import numpy as np
import pytest

import trialpace
from tests.support.browser import check_page
from tests.support.text import unwrapped
from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.supply.chain import Blocks, Chain, Depot
from trialpace.core.supply.simulation import draw_orders

PLAN = """
target = 400
start = 2027-01-01
[[sites]]
country = "DEU"
count = 60
rate_per_day = 0.04
opening_days = [0, 120]
depot = "EU"
[[sites]]
country = "USA"
count = 20
rate_per_day = 0.04
opening_days = [0, 120]
depot = "US"
[supply]
arms = 2
block_size = 4
randomization = "stratified"
risk = 0.05
resupply_days = 30
depot_lead_days = 30
site_lead_days = 3
"""


def supply(**changes):
    return trialpace.supply(tomllib.loads(PLAN), **{"runs": 0, **changes})


@pytest.fixture
def plan(tmp_path):
    def write(text=PLAN):
        (tmp_path / "plan.toml").write_text(text)
        return tmp_path / "plan.toml"

    return write


def test_the_json_adds_up_and_is_what_python_gives(cli, plan):
    result = cli("supply", plan(), "--json", "--runs", 500).json
    assert result == supply(runs=500).to_dict()
    assert (result["schema"], list(result["by_depot"])) == (1, ["EU", "US"])
    depots = result["by_depot"].values()
    assert result["kits"] == sum(result["central_stock"]) + sum(sum(one["first_shipment"]) for one in depots)
    assert result["overage"] == pytest.approx(result["kits"] / 400 - 1)
    for depot, sites in zip(depots, (60, 20), strict=True):
        assert (
            depot["first_shipment"][0]
            == depot["resupply_level"][0] + sites * depot["site_stock"][0]["kits"][0]
        )
    assert result["simulated_risk"] == result["simulation"]["ran_out"] / 500 <= 0.05


def test_the_text_says_what_to_make(cli, plan):
    assert f"Make {supply(risk=0.01).kits:,} kits" in cli("supply", plan(), "--risk", 0.01, "--runs", 50).out


def test_stock_is_raised_where_the_closed_form_misses_the_risk():
    sites = [
        {"count": 4, "rate_per_day": 0.48, "rate_cv": 2, "depot": "First"},
        {"count": 1, "rate_per_day": 0.48, "opening_days": [0, 200], "depot": "Late"},
    ]
    plan = {"target": 24, "start": dt.date(2027, 1, 1), "sites": sites}
    design = {"arms": 2, "randomization": "unstratified", "resupply_days": 90, "visit_days": [0, 28, 56]}
    unchecked, checked = (trialpace.supply(plan, runs=runs, **design) for runs in (0, 2000))
    assert checked.simulated_risk <= 0.05
    assert checked.kits > unchecked.kits
    assert "the stock was raised" in checked.warnings[0]
    assert "can miss the stated risk" in unchecked.warnings[0]


def test_a_scenario_that_saves_by_taking_more_risk_says_so():
    result = supply(kit_cost=1, scenarios={"Bold": {"risk": 0.3}})
    assert "but raises the risk to 30%" in unwrapped(result)


def test_a_larger_arm_gets_more_kits():
    large, small = supply(ratio=[3, 1]).by_depot["EU"].resupply_level
    assert large > small


def test_a_depots_own_lead_time_raises_its_level():
    usual, slow = supply(), supply(depots={"US": {"lead_days": 90}})
    assert (slow.by_depot["EU"].lead_days, slow.by_depot["US"].lead_days) == (30, 90)
    assert slow.by_depot["US"].resupply_level[0] > usual.by_depot["US"].resupply_level[0]


def test_dropout_is_steady_and_early_visits_come_off_the_shelf():
    result = supply(visit_days=[0, 1, 50, 100], kits_per_visit=[1, 1, 2, 2], dropout=0.36)
    assert result.kits_used == pytest.approx(400 * (2 + 2 * 0.8 + 2 * 0.64))


def test_a_short_shelf_life_adds_the_expired_kits():
    short, long = supply(shelf_life_days=120), supply(shelf_life_days=3000)
    assert (long.kits, long.kits_expired) == (supply().kits, 0)
    assert short.kits_expired > 500
    assert short.kits >= long.kits + short.kits_expired - 20
    assert f"Make about {short.kits:,} kits" in str(short)


def test_scenarios_are_priced_like_plans_of_their_own():
    costs = {"kit_cost": 100, "shipment_cost": 3000, "site_shipment_cost": 50}
    scenarios = {"One depot": {"depots": {"EU": {"countries": ["United States"]}}}, "Three": {"arms": 3}}
    result = supply(**costs, scenarios=scenarios)
    assert result.cost == pytest.approx(
        100 * result.kits + 3000 * result.depot_shipments + 50 * result.site_shipments, abs=200
    )
    assert result.site_shipments == pytest.approx(400 + 80, abs=1)
    assert result.scenarios["Three"].cost == supply(**costs, arms=3).cost
    assert 'The cheapest scenario is "One depot"' in str(result)


def test_with_costs_alone_kits_are_weighed_against_shipments():
    often, seldom = supply(kit_cost=1, shipment_cost=1).scenarios.values()
    assert often.kits < seldom.kits
    assert often.depot_shipments > seldom.depot_shipments


@pytest.mark.parametrize("scheme", ["stratified", "unstratified"])
def test_subjects_by_arm_have_the_simulated_mean_and_variance(scheme):
    rows = supply(ratio=[2, 1], randomization=scheme).subjects(dt.date(2027, 3, 2), dt.date(2027, 4, 30))
    depots = tuple(Depot((Group(sites, Rates(0.04, 1), Opening(0, 120)),), 30, 30) for sites in (60, 20))
    chain = Chain(400, Clock(np.ones(3653)), depots, Blocks((2, 1), scheme == "stratified"), 3)
    counts = []
    for orders in draw_orders(chain, 3000, seed=0):
        kept = (orders.time > 60) & (orders.time <= 120) & (orders.arm == 1)
        cells = orders.run[kept] * 80 + orders.site[kept]
        counts.append(np.bincount(cells, minlength=orders.runs * 80).reshape(-1, 80))
    eu = np.vstack(counts)[:, :60]
    depot, site = (row for row in rows if (row["depot"], row["arm"]) == ("EU", 2))
    for row, simulated in ((depot, eu.sum(axis=1)), (site, eu.ravel())):
        assert row["mean"] == pytest.approx(simulated.mean(), rel=0.02)
        assert row["variance"] == pytest.approx(simulated.var(), rel=0.08)
        assert [row["low"], row["high"]] == pytest.approx(np.quantile(simulated, [0.05, 0.95]), abs=1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (PLAN[PLAN.index("[supply]") :], "", "there is no [supply] table"),
        ("arms = 2", "", "arms is missing"),
        ("arms = 2", "arms = 9", '"supply.arms" is 9'),
        ("arms = 2", "arms = 3", "Use a multiple of 3"),
        ("arms = 2", "arms = 2\nratio = [1, 1, 2]", "ratio lists 3"),
        ("risk = 0.05", "risk = 5", '"supply.risk" is 5'),
        ("risk = 0.05", "risc = 0.05", 'Did you mean "risk"?'),
        ("risk = 0.05", "visit_days = [7, 14]", "must rise from 0"),
        ("risk = 0.05", "kits_per_visit = [1, 2]", "lists 2 visits"),
        ("risk = 0.05", "kits_per_visit = 0", '"supply.kits_per_visit'),
        ("risk = 0.05", "dropout = 0.1", "Add visit_days"),
        ("risk = 0.05", "shelf_life_days = 35", "takes 33 days to reach a site"),
        ("risk = 0.05", "depots.USA.lead_days = 5", 'Did you mean "US"?'),
        ("risk = 0.05", 'depots = {A.countries = ["DE"], B.countries = ["DEU"]}', 'under both "A" and "B"'),
        ("risk = 0.05", "scenarios.Odd.block_size = 5", 'scenario "Odd"'),
        ("target = 400", "target = 40000", "unlikely to reach the target"),
        ("target = 400", "target = 4000000", "at most 2,000,000"),
        ("rate_per_day = 0.04", "rate_per_day = 400", "Check the rates"),
    ],
)
def test_bad_input_names_the_file_and_the_remedy(cli, plan, old, new, words):
    outcome = cli("supply", plan(PLAN.replace(old, new)), "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert "plan.toml" in outcome.err
    assert words in outcome.err


def test_the_report_has_the_papers_comparisons_and_keeps_text_as_text(cli, plan, tmp_path, browser):
    text = PLAN.replace('"US"', '"<i>US</i>"') + "kit_cost = 100\n"
    assert cli("supply", plan(text), "--runs", 50, "--report", tmp_path / "supply.html").status == 0
    html = (tmp_path / "supply.html").read_text()
    for varied in ("risk of running out", "arms", "depots"):
        assert f"Chart of overage against {varied}. Stratified by site" in html
    assert "&lt;i&gt;US" in html
    assert "<i>" not in html
    check_page(browser, html)
