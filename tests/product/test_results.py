"""Every result of the Python API prints, shows in a notebook, and gives its tables."""

import tomllib

import pandas as pd
import pytest

import trialpace
from tests.plan.plans import keys
from tests.supply.test_command import PLAN
from tests.support.browser import checked_page
from tests.support.worlds import date, world

TITLE = '"></iframe><b>Aurora'


@pytest.fixture(scope="module")
def results():
    rows = world(0, 12).enrollments(400)
    before, after = (trialpace.forecast(rows, 400, date(day), title=TITLE) for day in (300, 400))
    return {
        "compare": trialpace.compare(before, after),
        "backtest": trialpace.backtest(rows, models=["constant"]),
        "plan": trialpace.plan(keys(title=TITLE)),
        "supply": trialpace.supply(tomllib.loads(PLAN), runs=0),
        "power": trialpace.power(ratio=0.7, rate_per_day=0.04, sites=50, runs=1000),
        "sample_size": trialpace.sample_size(difference=0.5, response=0.4),
    }


def test_a_result_shows_as_its_summary(results):
    for name, result in results.items():
        assert repr(result) == str(result), name
        assert "Result(" not in repr(result), name


@pytest.mark.parametrize(
    ("name", "table", "column"),
    [
        ("compare", "causes", "days"),
        ("backtest", "models", "count.coverage"),
        ("backtest", "by_study", "date.wis"),
        ("plan", "countries", "at_deadline.median"),
        ("plan", "other_rates", "sites_needed"),
        ("power", "tests", "power"),
    ],
)
def test_a_frame_holds_the_figures_of_the_json(results, name, table, column):
    frame, printed = results[name].to_frames()[table], pd.json_normalize(results[name].to_dict()[table])
    assert len(frame)
    assert list(frame[column]) == list(printed[column])
    assert set(frame) <= set(printed)


def test_supply_frames_have_a_row_for_each_arm(results):
    frames, depots = results["supply"].to_frames(), results["supply"].to_dict()["by_depot"]
    shipped = frames["depots"].set_index(["depot", "arm"])
    assert shipped["sites"].to_dict() == {("EU", 1): 60, ("EU", 2): 60, ("US", 1): 20, ("US", 2): 20}
    assert list(shipped.loc["US", "first_shipment"]) == depots["US"]["first_shipment"]
    stock = frames["site_stock"]
    at_sites = (stock["sites"] * stock["kits"]).groupby([stock["depot"], stock["arm"]]).sum()
    assert list(shipped["first_shipment"]) == list(shipped["resupply_level"] + at_sites)


@pytest.mark.parametrize("name", ["compare", "backtest", "plan", "supply"])
def test_a_notebook_shows_the_page_and_is_left_alone_by_it(results, browser, name):
    with checked_page(browser, f"<h1>Notebook</h1>{results[name]._repr_html_()}", axe=False) as page:
        shown = page.frame_locator("iframe")
        assert shown.locator("svg").count()
        assert shown.locator("table").count()
        assert page.locator("b, style, script").count() == 0
