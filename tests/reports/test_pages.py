"""Each kind of page, in Chromium."""

import base64
import csv
import io
import re
from itertools import pairwise

import pytest

import trialpace
from tests.reports import samples
from tests.support.browser import blank_tab, check_page, checked_page
from tests.support.portfolios import DAY, Study, configure, day, night
from tests.support.worlds import date, world
from trialpace.records.report import Comparison, Digest, StudyLine
from trialpace.reports import alert_mail, comparison_page, digest_mail, portfolio_page, study_mail, study_page
from trialpace.reports.study import earlier_reports_page


def opened(mail):
    """As a mail client shows it."""
    html = mail.html
    for image in mail.images:
        html = html.replace(
            f"cid:{image.content_id}", f"data:image/png;base64,{base64.b64encode(image.png).decode()}"
        )
    return html


def comparison(before, after):
    return comparison_page(Comparison(before=before, after=after, change=after.advice.since_last))


def digest_with(report):
    digest = samples.digest()
    line = StudyLine(study="aurora", title=report.title, trouble=None, message=None, report=report)
    return digest.model_copy(update={"studies": (*digest.studies, line)})


PAGES = {
    "study": lambda reports: study_page(reports[1]),
    "no subjects": lambda _: study_page(samples.empty_report()),
    "comparison": lambda reports: comparison(*reports),
    "portfolio": lambda reports: portfolio_page(digest_with(reports[1])),
    "earlier reports": lambda _: earlier_reports_page(samples.HOSTILE, map(samples.day, range(-70, 0))),
    "mail": lambda reports: opened(study_mail(reports[1])),
    "quarantine mail": lambda _: opened(alert_mail(samples.alert())),
    "digest": lambda reports: opened(digest_mail(digest_with(reports[1]))),
}


@pytest.mark.parametrize("kind", PAGES)
def test_a_page_is_sound_on_a_phone_and_a_desktop(browser, eventful, kind):
    check_page(browser, PAGES[kind](eventful))


def test_the_largest_real_trial_fits_a_phone(browser, shared):
    result = trialpace.forecast(shared / "trials/ist.csv", 19435, model="constant")
    with checked_page(browser, result.to_html(), 375, axe=False) as page:
        page.locator("#sites summary").click()
        assert page.locator("#sites tbody tr").count() == 466
        assert page.locator("#sites tbody tr:visible").count() == 15


@pytest.mark.parametrize("calls", [1, 3])
def test_the_first_screen_of_a_small_phone_has_the_status_finish_pace_and_actions(browser, eventful, calls):
    advice = eventful[1].advice
    who = {"name": "University Hospital of Bordeaux", "contact": "marie.delacroix@chu.example.org"}
    changes = {
        "actions": tuple(one.model_copy(update=who | {"days": 30, "since": None}) for one in advice.actions)
    }
    if calls == 1:
        none, more, *rest = (one.model_copy(update={"recommended": False}) for one in advice.options)
        changes["options"] = (none, more.model_copy(update={"recommended": True}), *rest)
    else:
        changes |= {"status": "on_track", "options": (), "tripwire": None, "fix": None}
    report = eventful[1].model_copy(update={"advice": advice.model_copy(update=changes)})
    for html in (study_page(report), opened(study_mail(report))):
        with checked_page(browser, html, 360, axe=False) as page:
            actions = page.locator(".actions li")
            assert actions.count() == 3
            assert actions.first.inner_text().startswith("Add" if calls == 1 else "Call")
            assert actions.filter(has_text=who["contact"]).count() == calls
            words = ("Likely to finish", "Chance on time", "of plan", "Next 90 days", "Subjects a month")
            shown = [page.get_by_text(word).locator("visible=true").first for word in words]
            assert (
                max(
                    box["y"] + box["height"]
                    for each in (*shown, actions.last)
                    if (box := each.bounding_box())
                )
                <= 640
            )


def test_the_mail_turns_dark(browser):
    with checked_page(browser, opened(alert_mail(samples.alert())), 375, dark=True, axe=False) as page:
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(24, 31, 41)"


def test_tables_sort_filter_unfold_and_print_in_full(browser):
    report = samples.report()
    counts = sorted(site.enrolled for site in report.forecast.sites)
    with checked_page(browser, study_page(report), axe=False) as page:
        sites = page.locator("#sites")
        sites.locator("summary").click()
        rows, enrolled = sites.locator("tbody tr:visible"), sites.locator("tbody td:nth-child(3)")
        for expected in (counts, counts[::-1]):
            sites.get_by_role("button", name="Enrolled", exact=True).click()
            assert list(map(int, enrolled.all_text_contents())) == expected
        assert rows.count() == 15
        page.emulate_media(media="print")
        assert rows.count() == 24
        page.emulate_media(media="screen")
        sites.get_by_role("button", name="Show all").press("Enter")
        assert rows.count() == 24
        assert page.evaluate("document.activeElement.sectionRowIndex") == 15
        sites.get_by_role("searchbox").fill("spain")
        assert rows.count() == 24
        sites.get_by_role("searchbox").fill("nowhere")
        assert rows.count() == 0


def test_users_text_stays_text_in_the_page_and_its_csv(browser):
    simulated = world(0, 12)
    report = samples.hostile_report()
    advice = simulated.report(
        300, target=400, model="constant", scenarios={samples.HOSTILE: {"deadline": date(1)}}
    ).advice
    advice = advice.model_copy(update={"site_performance": type(advice.site_performance)()})
    with checked_page(
        browser, study_page(report.model_copy(update={"advice": advice})), 375, axe=False
    ) as page:
        assert page.evaluate("window.broken") is None
        assert page.locator("img").count() == 0
        assert "<script>window.broken=1</script>" in page.locator("h1").inner_text()
        links = [link.get_attribute("href") for link in page.locator("a[download]").all()]
    texts = [base64.b64decode(link.partition(",")[2]).decode("utf-8-sig") for link in links]
    assert sum("window.broken" in text for text in texts) == 3
    for separator in ",;":
        cells = [cell for row in csv.reader(io.StringIO("".join(texts)), delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@", "Bcc"))]


def test_a_portfolio_of_500_starts_with_the_most_pressing_and_can_be_searched(browser):
    with checked_page(browser, portfolio_page(samples.digest(500)), 375, axe=False) as page:
        rows = page.locator(".studies tbody tr:visible")
        assert rows.count() == 50
        assert "Run failed" in rows.first.inner_text()
        page.get_by_role("searchbox").fill("study-497")
        assert rows.count() == 1


def test_the_dates_above_the_portfolios_finishes_stand_apart(browser):
    report = samples.report(completion=samples.completion(60, 90, 400, 750, 800), deadline=samples.day(80))
    line = StudyLine(study="a", title="A", trouble=None, message=None, report=report)
    page_text = portfolio_page(Digest(title="P", day=samples.AS_OF, studies=(line,)))
    with checked_page(browser, page_text, 1100, axe=False) as page:
        boxes = [label.bounding_box() for label in page.locator("thead .timeline text").all()]
    assert len(boxes) > 1
    assert all(right["x"] - left["x"] - left["width"] > 4 for left, right in pairwise(boxes))


def test_details_open_by_a_link_or_all_at_once_and_print_only_when_open(browser):
    with checked_page(browser, study_page(samples.hostile_report()), axe=False) as page:
        tables, findings = page.locator("table:visible"), page.locator(".findings")
        assert (tables.count(), findings.is_visible()) == (0, False)
        page.get_by_role("link", name="See all the findings").click()
        assert findings.is_visible()
        short = printed_pages(page)
        assert tables.count() == 0
        page.get_by_role("button", name="Open all details").click()
        assert tables.count() == page.locator("table").count()
        assert printed_pages(page) > short


def printed_pages(page):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter")))


def test_the_summary_fits_the_first_printed_page_even_under_a_notice(browser, eventful):
    """Less margins of 14 mm, A4 is 688 pixels wide, and Letter is 950 high."""
    html = study_page(eventful[1], [("stale", "No export has come for 12 days. Check the transfer.")])
    with checked_page(browser, html, 688, axe=False) as page:
        page.emulate_media(media="print")
        summary = page.get_by_role("region", name="Summary")
        box = summary.bounding_box()
        assert box["y"] + box["height"] < 950
        assert "Made by trialpace" in summary.inner_text()
        assert printed_pages(page) <= 3


def test_a_phone_reaches_every_column(browser, eventful):
    for html in (study_page(eventful[1]), portfolio_page(digest_with(eventful[1]))):
        with checked_page(browser, html, 375, axe=False) as page:
            unreached = page.evaluate(
                """() => {
                    for (const fold of document.querySelectorAll("details")) fold.open = true;
                    return [...document.querySelectorAll("tr:first-child > *")].filter((cell) => {
                        cell.scrollIntoView({ block: "center", inline: "end" });
                        const box = cell.getBoundingClientRect();
                        return !cell.contains(document.elementFromPoint(box.right - 2, box.top + 2));
                    }).map((cell) => cell.textContent);
                }"""
            )
            assert unreached == []


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Three reports. Sites A, B and C share 30 subjects; two more are open and empty, and one is to come."""
    study = Study(configure(tmp_path_factory.mktemp("portfolio")), "alpha 1").configure("stale_days = 900")
    opened = {"to come": "", "recent": day(5), "early": day(29), **dict.fromkeys("ABC", day(29))}
    opened |= {f"unopened {at}": "" for at in range(6)}
    listed = "".join(f"{site},{on},{'' if on else day(-20)}\n" for site, on in opened.items())
    (study.path / "sites.csv").write_text(f"site_id,activated_on,planned_on\n{listed}")
    for ago in (9, 8, 0):
        study.drop(ago)
        night(study.root)
    return study


@pytest.fixture
def tab(browser):
    return blank_tab(browser)


def test_the_weakest_sites_come_first_and_the_unopened_last(tab, published):
    tab.goto((published.reports / "latest.html").as_uri())
    names = tab.locator("#sites tbody td:first-child").all_text_contents()
    assert (names[:2], set(names[2:5])) == (["early", "recent"], set("ABC"))
    assert len(names[5:]) == 7


def test_the_view_survives_back_and_the_csv_holds_its_rows(tab, published):
    tab.goto((published.reports / "latest.html").as_uri())
    sites = tab.locator("#sites")
    sites.locator("summary").click()
    sites.get_by_role("searchbox").fill("unopened")
    sites.get_by_role("button", name="Site", exact=True).dblclick()
    tab.get_by_role("link", name="Portfolio").click()
    tab.wait_for_url((published.root / "reports/index.html").as_uri())
    tab.go_back()
    expected = [f"unopened {at}" for at in (5, 4, 3, 2, 1, 0)]
    assert sites.get_by_role("searchbox").input_value() == "unopened"
    assert sites.locator("tbody td:first-child:visible").all_text_contents() == expected
    with tab.expect_download() as saved:
        sites.get_by_role("link", name="Download CSV (6 rows)").click()
    assert saved.value.suggested_filename == f"alpha-1_sites_{DAY}.csv"
    text = saved.value.path().read_text(encoding="utf-8-sig")
    assert [row["Site"] for row in csv.DictReader(io.StringIO(text))] == expected


def test_a_page_links_to_the_reports_that_are_kept_but_only_in_its_folder(tab, published, tmp_path):
    configure(published.root, "[keep]\nreports_days = 9")
    night(published.root)
    latest = published.reports / "latest.html"
    tab.goto(latest.as_uri())
    assert not tab.get_by_role("link", name="Latest report").is_visible()
    tab.get_by_role("link", name="Earlier reports").click()
    tab.wait_for_url((published.reports / "index.html").as_uri())
    links = tab.locator("main a")
    assert [link.get_attribute("href") for link in links.all()] == [f"{DAY}.html", f"{day(8)}.html"]
    links.last.click()
    tab.wait_for_url((published.reports / f"{day(8)}.html").as_uri())
    assert tab.get_by_role("link", name="Latest report").is_visible()
    (tmp_path / "latest.html").write_bytes(latest.read_bytes())
    tab.goto((tmp_path / "latest.html").as_uri())
    assert not tab.get_by_role("navigation").is_visible()
