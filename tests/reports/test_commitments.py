"""Commitments and sites by month, in the mail, the digest, the page and the workbook."""

import base64
import csv
import io

import numpy as np
import pytest
from python_calamine import CalamineWorkbook

from tests.support.browser import checked_page
from tests.support.worlds import World, date
from trialpace.records.report import Digest, StudyLine
from trialpace.reports import digest_mail, study_mail, study_page
from trialpace.reports.workbook import workbook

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
