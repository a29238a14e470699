"""Commitments and sites by month, in the mail, the digest, the page and the workbook."""

import base64
import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from tests.support.browser import checked_page
from tests.support.worlds import COUNTRIES, World, date, world
from trialpace.records.report import Digest, StudyLine
from trialpace.reports import digest_mail, study_mail, study_page
from trialpace.reports.sections import sections_of
from trialpace.reports.table import Table
from trialpace.reports.workbook import workbook
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.ingest.log import read_log

NOW = 104
"""15 April. Each site enrolls on the 10th and 20th of a month, but for S000 and S001 in March."""


@pytest.fixture(scope="module")
def report():
    daily = np.zeros((14, NOW + 1), dtype=int)
    daily[:, [at for at in range(NOW) if date(at).day in (10, 20)]] = 1
    daily[0, 68], daily[1, 59:90], daily[13, :31] = 4, 0, 0
    simulated = World(np.ones(14), np.append(np.zeros(13, dtype=int), 31), daily, countries=7)
    sites = simulated.sites.assign(
        site_name=["Bespoke <b>Care</b>", *["Clinic"] * 13], target=["", "90", *[""] * 12]
    )
    settings = {
        "target": 200,
        "deadline": date(400),
        "model": "constant",
        "country_targets": {"POL": 800, "FRA": 20},
    }
    return simulated.report(NOW, sites=sites, **settings)


def digest(report):
    line = StudyLine(study="aurora", title=report.title, trouble=None, message=None, report=report)
    return Digest(title="Portfolio", day=date(NOW), studies=(line,))


def test_a_slipping_commitment_reaches_the_mail_and_the_digest(report):
    assert report.status == "on_track"
    for mail in (study_mail(report), digest_mail(digest(report))):
        assert "The targets of Poland (14 of 800, <1% chance) and 1 site." in " ".join(mail.text.split())


def test_the_sheet_ranks_the_sites_by_the_last_whole_month(report):
    book = CalamineWorkbook.from_filelike(io.BytesIO(workbook(digest(report))))
    titles, *rows = book.get_sheet_by_name("Sites by month").to_python()
    assert titles[1:9] == ["Site", "Name", "Country", "Target", "Enrolled", "Last month", "Rank", "2025-01"]
    assert rows[0][1:] == ["S000", "Bespoke <b>Care</b>", "Germany", "", 10, 5, 1, 2, 2, 5, 1]
    assert rows[-2][1:] == ["S013", "Clinic", "United States", "", 5, 2, 2, "", 2, 2, 1]
    assert rows[-1][1:] == ["S001", "Clinic", "Spain", 90, 5, 0, 14, 2, 2, 0, 1]
    states = {row[1]: row[5] for row in book.get_sheet_by_name("Commitments").to_python()[1:]}
    assert states == {"The study": "", "Poland": "Slipping", "France": "", "Site S001": "Slipping"}


def test_a_country_leads_to_its_sites_and_rows_can_be_chosen(browser, report):
    with checked_page(browser, study_page(report), 375, dark=True) as page:
        assert page.locator("#countries figure").count() == 2
        assert page.locator("#site-months td.h4").all_text_contents().count("5") == 1
        page.locator("#countries summary").first.click()
        page.get_by_role("link", name="Poland").click()
        sites = page.locator("#sites")
        shown = sites.locator("tbody td:first-child:visible")
        assert sorted(shown.all_text_contents()) == ["S005", "S012"]
        sites.get_by_role("searchbox").fill("ESP")
        assert sorted(shown.all_text_contents()) == ["S001", "S008"]
        sites.get_by_role("checkbox", name="Choose S008").check()
        sites.get_by_role("searchbox").fill("bespoke")
        sites.get_by_role("checkbox", name="Choose S000").check()
        link = sites.get_by_role("link", name="Download CSV (2 rows)").get_attribute("href")
    text = base64.b64decode(link.partition(",")[2]).decode("utf-8-sig")
    assert {row["Site"] for row in csv.DictReader(io.StringIO(text))} == {"S000", "S008"}


def test_a_country_has_no_chance_on_time_once_the_study_is_over(report):
    over = report.model_copy(update={"forecast": report.forecast.model_copy(update={"state": "closed"})})
    titles = [[column.title for column in tables(one)["Countries"].columns] for one in (report, over)]
    assert ["Chance on time" in one for one in titles] == [True, False]


def test_a_country_has_no_finish_long_after_the_studys(report):
    late = report.countries["POL"].model_copy(update={"completion": {"0.5": date(2000)}})
    forecast = report.forecast.model_copy(update={"countries": (late, report.countries["FRA"])})
    table = tables(report.model_copy(update={"forecast": forecast}))["Countries"]
    at = [column.title for column in table.columns].index("Reaches it")
    assert [row[0] for row in table.rows if row[at]] == ["France"]


def tables(report):
    return {one.title: one for each in sections_of(report) for one in each.details if isinstance(one, Table)}


@pytest.fixture(scope="module")
def full_report():
    """Three years of 60 sites in 20 countries, with every feature in use."""
    simulated, at = world(1, sites=60, days=1100, opening_days=900), np.arange(60)
    countries = [*COUNTRIES, "BEL", "BRA", "CHE", "CZE", "GRC", "NLD", "NOR", "NZL", "PRT", "SWE"]
    sites = simulated.sites.assign(
        country=np.array(countries)[at % 20],
        site_name=['=1+1;@x "Zürich", <b>', *(f"University Hospital of Somewhere {n}" for n in at[1:])],
        target=(simulated.daily.sum(axis=1) * (1 + at % 3) + 5).astype(str),
    )
    enrolled = int(simulated.daily.sum())
    inputs = simulated.analysis(
        1099,
        sites=sites,
        target=2 * enrolled,
        deadline=date(1700),
        planned_sites=66,
        checkpoints=[{"by": date(day), "subjects": {"go": enrolled, "stop": 500}} for day in (900, 1200)],
        costs={"subject_cost": 3000, "site_opening": 15000, "site_month": 800, "delay_month": 250_000},
    ).inputs
    note = "Rang the coordinator, who says that the unit is moving and will screen again next month"
    log = pd.DataFrame(
        [(date(5 * n), f"S{n % 60:03}", note) for n in range(200)], columns=["date", "site_id", "note"]
    )
    return Analysis(replace(inputs, log=read_log([log], None, date(1099)))).report_with_levers


def test_a_page_of_60_sites_with_everything_stays_under_400_kb_and_the_workbook_has_every_note(full_report):
    assert len(study_page(full_report).encode()) < 390_000
    book = CalamineWorkbook.from_filelike(io.BytesIO(workbook(digest(full_report))))
    assert book.get_sheet_by_name("Log").height == 201


def test_the_script_makes_the_same_csv_of_a_long_table_as_python_would(browser, full_report):
    def values(text):
        rows = csv.reader(io.StringIO(text))
        return [
            [round(float(one), 2) if one.replace(".", "", 1).isdigit() else one for one in row]
            for row in rows
        ]

    long = [one for one in tables(full_report).values() if one.is_long and one.file_name]
    assert {"Sites", "Commitments", "Sites by month", "Countries", "Log"} <= {one.title for one in long}
    with checked_page(browser, study_page(full_report), axe=False) as page:
        links = [page.locator(f'a[download="{one.file_name}"]').get_attribute("href") for one in long]
    for table, link in zip(long, links, strict=True):
        assert values(base64.b64decode(link.partition(",")[2]).decode("utf-8-sig")) == values(table.csv())
