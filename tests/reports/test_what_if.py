"""The what-if on a page, in Chromium. Expected values come from the engine, which the script does not use."""

import datetime as dt
import io
from functools import cache

import openpyxl
import pytest

import trialpace
from tests.support.browser import blank_tab, check_page, checked_page
from tests.support.what_ifs import NOW, PLAN, asked, by_plan, by_scenario, study_of
from tests.support.worlds import date, world
from trialpace.api.documents import study_documents
from trialpace.records import wording
from trialpace.records.edition import edition_of
from trialpace.records.levers import PACES
from trialpace.records.settings.forecast import Scenario
from trialpace.reports import study_page
from trialpace.reports.document import Document
from trialpace.reports.rendering import as_page
from trialpace.reports.sections.what_if import levers_section
from trialpace.tasks.advise.levers import study_levers

ODD_SITE = 'a,b&c="d"</script>'
SINGLE = (
    "add=15:POL",
    "close=S001,S002,S003,S005",
    "pace=1.3",
    "pace=0.7",
    "target={more}",
    "target={fewer}",
)
COMBINED = f"add=6:DEU:{date(NOW + 30)},4&close=S000,S004&pace=1.2&target={{more}}"


@cache
def analysis_of(kind):
    return study_of(kind)


@cache
def page_of(kind):
    """Renders the section alone, which spares the rest of a report."""
    analysis = analysis_of(kind)
    section = levers_section(study_levers(analysis, analysis.settings), "50%")
    return as_page(Document("Simulated", "", "A what-if.", sections=[section]))


def text(page, name):
    return page.locator(f"#what-if-{name}").text_content()


def assert_agree(answer, truth, eve):
    (chance, finish), (true_chance, true_finish) = answer, truth
    assert abs(chance - true_chance) <= 3
    assert abs(finish - true_finish) <= max(0.03 * (true_finish - eve), dt.timedelta(1))


@pytest.mark.parametrize(
    ("kind", "addresses"),
    [
        ("usual", (*SINGLE, COMBINED)),
        ("constant", (*SINGLE, COMBINED)),
        ("unlisted", ("pace=1.5", COMBINED)),
        ("seasonal", ("add=15:POL", COMBINED)),
        ("on hold", ("add=15:POL", COMBINED)),
        ("screening", ("pace=1.5", "add=10:ESP&close=S1,S2,S3&target={more}")),
        ("capped", ("target={more}", "target={fewer}")),
    ],
)
def test_the_page_agrees_with_the_engine_on_the_lines_that_it_gives(browser, kind, addresses):
    analysis = analysis_of(kind)
    enrolled, need = analysis.study.enrolled, analysis.settings.target - analysis.study.enrolled
    targets = {"more": enrolled + int(1.35 * need), "fewer": enrolled + int(0.6 * need)}
    with checked_page(browser, page_of(kind), axe=False) as page:
        for address in (one.format(**targets) for one in addresses):
            # The chance is least certain for a deadline at the likely finish.
            deadline = asked(page, address)[1]
            *answer, lines = asked(page, f"{address}&deadline={deadline}")
            assert not page.locator("[data-note=ignored]").text_content()
            assert_agree(answer, by_scenario(analysis, lines), date(NOW))


def test_the_lines_pasted_into_study_toml_track_the_same_what_if(browser, tmp_path):
    simulated = world(3, sites=12, days=NOW + 1)
    rows, sites = (one.replace("S001", ODD_SITE) for one in (simulated.enrollments(NOW), simulated.sites))
    settings = tmp_path / "study.toml"
    settings.write_text(f'target = {2 * len(rows)}\ndeadline = {date(NOW + 200)}\nmodel = "constant"\n')
    result = trialpace.forecast(rows, sites=sites, as_of=date(NOW), settings=settings)
    with checked_page(browser, result.to_html(), axe=False) as page:
        asked(page, "add=15:POL&pace=1.2")
        page.get_by_text("Close sites").click()
        page.locator("#what-if").get_by_label(ODD_SITE).check()
        *answer, _ = asked(page, page.evaluate("location.hash.slice(1)"))
        settings.write_text(settings.read_text() + text(page, "lines"))
    tracked = trialpace.forecast(rows, sites=sites, as_of=date(NOW), settings=settings).to_dict()
    (scenario,) = tracked["advice"]["scenarios"]
    changes = {
        "add_sites": [{"count": 15, "country": "POL"}],
        "close_sites": {ODD_SITE: date(NOW)},
        "pace": 1.2,
    }
    assert scenario["scenario"] == result.what_if(**changes).to_dict()["scenario"]
    finish = dt.date.fromisoformat(scenario["completion"]["0.5"])
    assert_agree(answer, (100 * scenario["probability_on_time"], finish), date(NOW))


def test_a_plan_has_the_same_levers(browser):
    plan = trialpace.plan(PLAN)
    with checked_page(browser, plan.to_html(), axe=False) as page:
        assert text(page, "chance") == wording.probability(plan.uncertain_pace.probability_on_time)
        for address, without in (("pace=1.2&target=500", ()), ("add=10:POL,4:ESP&close=FRA", ["FRA"])):
            *answer, lines = asked(page, address)
            assert_agree(answer, by_plan(PLAN, lines, without), date(-1))


def test_unmoved_levers_show_the_reports_figures_and_its_options_cost_the_same(browser):
    html = study_page(report := analysis_of("usual").report_with_levers)
    assert len(html.encode()) < 400_000
    none, *others = report.advice.options
    with checked_page(browser, html, axe=False) as page:
        summary = page.get_by_role("region", name="Summary").locator(
            ".tiles > div", has_text="Chance on time"
        )
        assert text(page, "chance") == summary.locator(".value").text_content()
        assert text(page, "finish") == wording.short_day(report.forecast.completion["0.5"])
        assert text(page, "cost") == wording.money(none.cost, "EUR")
        # Sites that open too late to enroll move no draw.
        assert asked(page, f"add=5:POL:{date(NOW + 3650)}")[1] == report.forecast.completion["0.5"]
        larger = [one for one in others if one.add_sites][-1]
        added = ",".join(f"{count}:{country}" for country, count in larger.add_sites.items())
        asked(page, f"add={added}&close={','.join(larger.close_sites)}")
        millions = float(text(page, "cost").split()[1])
        assert millions == pytest.approx(larger.cost / 1e6, rel=0.02)


@pytest.mark.parametrize(
    "address",
    [
        "add=-1:POL,1e9:POL,x,3:Atlantis,3:POL:soon,1.5&pace=99&target=0&deadline=2027-02-30",
        "add=%&close=%E0,nobody,__proto__&pace=&target=NaN&deadline=<img src=x onerror=alert(1)>&__proto__=1",
    ],
)
def test_a_garbled_address_changes_nothing_and_says_so(browser, address):
    with checked_page(browser, page_of("usual"), 360, axe=False) as page:
        assert asked(page, "") == asked(page, address)
        assert page.get_by_text("Not applied from the address: add=").is_visible()
        assert page.locator("#what-if img").count() == 0


def test_the_keyboard_moves_the_levers_and_the_address_follows(browser, tmp_path):
    (file := tmp_path / "report.html").write_text(page_of("usual"), encoding="utf-8")
    page = blank_tab(browser)
    page.goto(f"{file.as_uri()}#add=15:POL")
    before = text(page, "finish")
    page.get_by_role("slider").press("ArrowRight")
    page.get_by_role("button", name="Another country").press("Enter")
    page.keyboard.press("ArrowUp")
    assert page.url.endswith("#add=15:POL,1&pace=1.01")
    moved = text(page, "finish")
    page.reload()
    assert text(page, "finish") == moved != before
    page.get_by_role("button", name="Back to the forecast").press("Enter")
    assert page.url == file.as_uri()


def test_a_lever_that_cannot_be_exact_is_left_out_with_the_reason(browser):
    with checked_page(browser, page_of("capped"), axe=False) as page:
        assert asked(page, "pace=1.5&add=3") == asked(page, "")
        assert page.locator("#what-if form input").evaluate_all("all => all.map(one => one.name)") == [
            "target",
            "deadline",
        ]
        assert page.get_by_text("since caps would turn some subjects away").is_visible()
    held = study_of("country on hold")
    sites = study_levers(held, held.settings).sites
    assert sites.held_countries == ("ESP",)
    assert "ESP" not in sites.countries


def test_a_country_without_a_site_follows_its_hemisphere_and_its_own_pause():
    simulated = world(0, sites=20, days=NOW + 1, countries=10)
    pause = {"start": date(NOW + 9), "end": date(NOW + 99), "countries": ["CHL"]}
    analysis = simulated.analysis(NOW, target=1000, pauses=[pause])
    sites = study_levers(analysis, analysis.settings).sites
    calendar = {name: sites.new[at].calendar for name, at in sites.countries.items()}
    assert calendar["ARG"] == calendar["NZL"] == calendar["AUS"] != calendar["DEU"] == calendar["NOR"]
    assert calendar["CHL"] not in (calendar["AUS"], calendar["DEU"])


def test_with_cohorts_the_deadline_is_exact(browser):
    rows = world(4, sites=8, days=NOW + 1).enrollments(NOW)
    rows["cohort"] = ["A" if at % 3 else "B" for at in range(len(rows))]
    cohorts = {name: {"target": len(rows)} for name in "AB"}
    result = trialpace.forecast(
        rows, 2 * len(rows), cohorts=cohorts, export={"cohort": "cohort"}, model="constant"
    )
    (deadline,) = result.completion_quantiles([0.4])
    with checked_page(browser, result.to_html(), axe=False) as page:
        chance = result.what_if(deadline=deadline).to_dict()["probability_on_time"]
        assert asked(page, f"deadline={deadline}")[0] == pytest.approx(100 * chance, abs=0.5)
        assert page.locator("#what-if form input").count() == 1


def test_a_table_stands_in_without_scripts_in_print_and_in_the_workbook(browser):
    analysis = analysis_of("usual")
    book = openpyxl.load_workbook(io.BytesIO(study_documents(analysis.report_with_levers)[".xlsx"]()))
    _, *rows = book["What if"].values
    assert len(rows) >= 4
    for at, pace in enumerate(PACES):
        prediction = analysis.predict(Scenario(pace=pace))
        for _, day, *chances in rows:
            assert chances[at] == pytest.approx(
                prediction.probability_by(analysis.settings.target, day.date()), abs=0.03
            )
    with checked_page(browser, page_of("usual"), axe=False) as page:
        assert page.locator("#what-if table").is_hidden()
        page.emulate_media(media="print")
        assert page.locator("#what-if table").is_visible()
        assert page.locator("#what-if form").is_hidden()
    with browser.new_context(java_script_enabled=False, offline=True) as context:
        (page := context.new_page()).set_content(page_of("usual"))
        assert page.locator("#what-if tbody tr:visible").count() == len(rows)
        assert page.locator("#what-if form").is_hidden()


def test_the_section_is_accessible(browser):
    check_page(browser, page_of("usual"))


def test_the_futures_are_in_no_json_no_edition_and_no_page_of_old_data():
    analysis = analysis_of("usual")
    assert analysis.report_with_levers.to_dict() == analysis.report.to_dict()
    assert 'id="what-if' not in study_page(analysis.report_with_levers, [("quarantined", "A bad export.")])
    assert edition_of(analysis.report_with_levers, "ESP").levers is None
