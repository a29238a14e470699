"""A `where` condition that leaves out whole sites takes them off the site list too."""

import datetime as dt

import pandas as pd
import pytest

from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.load.exports import load_inputs

START = dt.date(2025, 1, 1)
# Sites 103, 202 and 301 have no row. Site 104 has one screen failure.
LIST = pd.DataFrame(
    {
        "site_id": ["101", "102", "103", "104", "201", "202", "301"],
        "country": ["Poland"] * 4 + ["Sweden"] * 2 + ["Japan"],
        "activated_on": START,
        "status": "Active",
    }
)
POLAND, ALL = ["101", "102", "103", "104"], LIST["site_id"].tolist()


def export():
    rows = [
        {
            "subject_id": f"S{n}",
            "site_id": site,
            "country": "SWE" if site == "201" else "POL",
            "region": "North" if site == "201" else "East",
            "stage": "Failed" if n % 7 == 0 or site == "104" else "Randomized",
            "enrolled_on": START + dt.timedelta(n),
        }
        for n, site in enumerate(["101", "102", "201"] * 10 + ["104"])
    ]
    return pd.DataFrame(rows)


def sites_of(rows, sites, **reading):
    inputs = load_inputs(rows, sites, StudySettings(target=100, export=reading))
    assert len(inputs.sites.sites) == len(sites), "the keys of stored reports are made from the whole list"
    return sorted(Analysis(inputs).study.sites.index)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"country": "POL"}, POLAND),
        ({"Country": ["pol", "JPN"]}, [*POLAND, "301"]),
        ({"site_id": ["101", "103"]}, ["101", "103"]),
        # Nothing says in which region Japan is.
        ({"region": "East"}, [*POLAND, "301"]),
        ({"stage": "Randomized"}, ALL),
        ({"country": "POL", "stage": "Randomized"}, POLAND),
    ],
)
def test_only_the_selected_sites_are_of_the_study(where, expected):
    assert sites_of(export(), LIST, where=where) == expected


def test_the_lists_own_column_places_the_sites_without_a_row():
    sites = LIST.assign(Region=["East"] * 4 + ["North"] * 2 + ["Asia"])
    assert sites_of(export(), sites, where={"region": "East"}) == POLAND


def test_a_list_without_countries_loses_the_sites_whose_rows_are_of_another():
    sites = LIST.drop(columns="country")
    assert sites_of(export(), sites, where={"country": "POL"}) == [*POLAND, "202", "301"]


def test_a_site_is_left_out_under_the_lists_name_for_it():
    rows = export().replace({"site_id": {"201": "Lund"}})
    reading = {"where": {"region": "East"}, "site_aliases": {"Lund": "201"}}
    assert sites_of(rows, LIST, **reading) == [*POLAND, "301"]


def test_a_portfolio_calls_no_site_that_is_left_out(study):
    study.configure('[export]\nwhere = { region = "East" }').drop(
        name="export_2025-09-01.csv", text=export().drop(columns="stage").to_csv(index=False)
    )
    LIST.iloc[:6].to_csv(study.path / "sites.csv", index=False)
    study.run()
    report = study.report()
    assert {site["site_id"] for site in report["sites"]} == set(POLAND)
    assert {action["country"] for action in report["actions"]} == {"POL"}
    assert "sites_unselected" in study.codes()
