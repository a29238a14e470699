"""A country gets its own edition, under the study's delivery promises, and nothing of any other country."""

import base64
import datetime as dt
import json
import re
import shutil
from email.message import EmailMessage

import pytest

import trialpace
from tests.support.browser import check_page
from tests.support.mailbox import Mailbox, free_port, mail_server
from tests.support.portfolios import DAY, LEAD, Study, configure, day, export_text, night
from trialpace.records.edition import edition_of
from trialpace.records.report import StudyReport
from trialpace.reports import study_text
from trialpace.reports.edition import edition_text
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.sender import send_mail

pytestmark = pytest.mark.usefixtures("few_draws")

WARSAW, LUND = "warsaw@example.org", "lund@qzother.example"
BOTH = f'country_recipients = {{ Poland = "{WARSAW}", se = ["{LUND}"] }}\n'
# All that is not Poland's has one of these marks.
FOREIGN = ("qzother", "sweden", "swe\\b", "qzmoney", "7,?771,?234", "6,?543", "8,?642")
SITES = f"""site_id,country,activated_on,target,name,contact
P1,POL,{day(400)},60,Gdansk,anna@example.org
P2,POL,{day(400)},60,Krakow,piotr@example.org
P3,POL,{day(400)},,Poznan,ewa@example.org
QZOTHER1,SWE,{day(400)},500,qzother clinic,dr@qzother.example
QZOTHER2,SWE,{day(400)},500,qzother ward,prof@qzother.example
QZOTHER3,SWE,{day(400)},500,qzother unit,nurse@qzother.example
"""
LOG = f"""date,site_id,country,note,owner
{day(30)},P2,,New coordinator,Anna
{day(30)},,Poland,Letter to all sites,Anna
{day(30)},QZOTHER2,,qzother site note,qzother owner
{day(30)},,SWE,qzother country note,
{day(30)},,,qzother is the study's worry,
"""
TABLES = f"""
deadline = {DAY + dt.timedelta(300)}
state_reason = "qzother"
country_targets = {{ POL = 200, SWE = 1300 }}
calls = {{ name_column = "name", contact_column = "contact" }}
costs = {{ currency = "QZMONEY", site_opening = 7771234, site_month = 6543, subject_cost = 8642 }}
scenarios.qzother = {{ close_sites = {{ QZOTHER1 = {DAY} }} }}
pauses = [{{ start = {day(3)}, sites = ["P1", "QZOTHER3"], reason = "qzother audit" }}]
"""


def export(ago=0):
    """Sweden enrolls two a day. In Poland P1 has one a week, P2 stopped long ago and P3 never began."""
    days = {
        "P1": range(6, 400, 7),
        "P2": range(250, 400, 14),
        "QZOTHER1": [*range(400)] * 2,
        "QZOTHER2": range(150, 400, 3),
    }
    rows = [(site, n, back) for site, own in days.items() for n, back in enumerate(own) if back >= ago]
    return "subject_id,site_id,enrolled_on\n" + "".join(
        f"{site}-{n},{site},{day(back)}\n" for site, n, back in rows
    )


def prepared(study, more=BOTH):
    study.configure(more + TABLES, target=1800)
    (study.path / "sites.csv").write_text(SITES)
    (study.path / "log.csv").write_text(LOG)
    study.drop(2, text=export(2))
    return study


def every_byte(mail_or_page):
    """Gives all the text, with the headers, the parts and the downloads decoded."""
    text = mail_or_page
    if isinstance(mail_or_page, EmailMessage):
        parts = list(mail_or_page.walk())
        text = " ".join(f"{name}: {value}" for part in parts for name, value in part.items())
        text += " ".join(part.get_content() for part in parts if part.get_content_maintype() == "text")
    packed = r"base64,([A-Za-z0-9+/=]+)"
    return re.sub(packed, lambda found: base64.b64decode(found[1]).decode(errors="replace"), text)


def foreign(mail_or_page):
    # Digits also occur in hashes and in the coordinates of charts.
    text = every_byte(mail_or_page)
    return [mark for mark in FOREIGN if re.search(rf"(?i)(?<![\w.]){mark}(?!\d\d|[a-f0-9]{{3}})", text)]


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    with mail_server() as mailbox:
        study = prepared(Study(configure(tmp_path_factory.mktemp("editions"), mailbox.toml())))
        study.run()
    return study, mailbox


@pytest.fixture
def running(first_night, tmp_path, mailbox):
    """A copy of the portfolio after its first night."""
    root = shutil.copytree(first_night[0].root, tmp_path / "copy")
    return Study(configure(root, mailbox.toml()))


def page_of(study, country="POL"):
    return study.root / "countries" / country / "alpha.html"


def test_a_country_sees_nothing_of_another_and_no_price(first_night, cli):
    study, mailbox = first_night
    assert [letter.recipients for letter in mailbox.letters] == [[LEAD], [WARSAW], [LUND]]
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == 3
    assert {"qzother", "sweden", "qzmoney"} <= set(foreign(mailbox.to(LEAD)[0].message)), "the marks can show"
    (letter,) = mailbox.to(WARSAW)
    page = page_of(study).read_text()
    assert letter.attachments == {f"alpha_POL_{day(2)}.html": page}
    shown = [cli("render", study.root, "alpha", "--country", "POL", *flag).out for flag in ([], ["--json"])]
    assert [foreign(one) for one in (letter.message, page, *shown)] == [[]] * 4
    assert LEAD not in every_byte(letter.message)
    assert not re.search(r'href="(?!data:|#)', page)
    assert not list(study.reports.rglob("*POL*"))


def test_it_has_the_countrys_commitment_calls_and_notes_with_the_studys_headline(first_night, browser):
    study, mailbox = first_night
    (letter,), report = mailbox.to(WARSAW), study.report()
    enrolled = len(range(6, 400, 7)) + len(range(250, 400, 14))
    assert letter.message["Subject"].startswith(f"[Off track] Poland in alpha: {enrolled} of 200 enrolled")
    assert f"{report['enrolled']:,} of 1,800" in letter.text
    for words in (
        "site P2 (Krakow",
        "site P3 (Poznan",
        "piotr@example.org",
        "New coordinator",
        "Letter to all",
    ):
        assert words in letter.text
    assert "image/png" in [part.get_content_type() for part in letter.message.walk()]
    check_page(browser, page_of(study).read_text())


def test_a_call_that_hardly_moves_the_study_is_named_in_its_country(first_night):
    values = first_night[0].report()
    (call,) = (one for one in values["actions"] if one["site_id"] == "P3")
    report = StudyReport.from_dict(values | {"actions": [call | {"days": 1, "is_slipping": False}]})
    assert "site P3" not in study_text(report)
    assert "site P3" in edition_text(edition_of(report, "POL")).partition("The whole study")[0]


def test_forecast_takes_a_country_or_a_column_or_both(cli, tmp_path):
    file = tmp_path / "export.csv"
    rows = [f"S{n},{n % 4},{'PL' if n % 2 else 'SE'},{day(n)}\n" for n in range(60)]
    file.write_text("subject_id,site_id,GEO,enrolled_on\n" + "".join(rows))
    arguments = ("forecast", file, "--target", 200, "--model", "constant", "--json", "--country", "GEO")
    assert [one["country"] for one in cli(*arguments).json["countries"]] == ["POL", "SWE"]
    edition = cli(*arguments, "--country", "POL").json
    assert (edition["country"], [site["site_id"] for site in edition["sites"]]) == ("POL", ["1", "3"])
    result = trialpace.forecast(file, target=200, model="constant", export={"country": "GEO"})
    assert result.edition("Poland").to_dict() == edition
    assert "one country" in cli(*arguments, "--country", "POL", "--country", "SWE").err


def test_a_change_of_recipients_mails_only_those_who_are_new(running, mailbox, cli):
    more = f'country_recipients = {{ POL = ["{WARSAW}", "new@example.org"], Swden = "{LUND}" }}\n'
    prepared(running, more)
    for _ in range(2):
        outcome = running.run()
    assert [letter.recipients for letter in mailbox.letters] == [["new@example.org"]]
    assert running.query("SELECT count(*) FROM reports") == [(1,)]
    assert not page_of(running, "SWE").exists()
    assert 'no country "Swden". Did you mean "SWE"?' in outcome.status.message
    doctor = cli("doctor", running.root).out
    assert "2 for POL" in doctor
    assert 'no country "Swden"' in doctor


def small(study, more="", ago=1, **keys):
    """A study that is quick to run, with one subject a day."""
    study.configure(more, **keys).drop(ago)
    (study.path / "sites.csv").write_text("site_id,country\nA,POL\nB,POL\nC,SWE\n")
    return study


def mailed(mailbox):
    """Takes the letters out of the mailbox, and gives their recipients."""
    letters, mailbox.letters = mailbox.letters, []
    return [one for letter in letters for one in letter.recipients]


def test_unsent_editions_are_rebuilt_and_go_only_to_whoever_is_still_listed_for_them(study, mailbox, cli):
    configure(study.root, Mailbox(free_port()).toml())
    assert night(small(study, BOTH).root).mail.unsent == 3
    assert f"Unsent mail (report for POL) to {WARSAW}" in cli("status", study.root).out
    shutil.rmtree(study.root / "outbox")
    # The lead now has only Poland, and Lund has moved there too.
    study.configure(f"country_recipients.POL = {json.dumps([WARSAW, LEAD, LUND])}", recipients=())
    send_mail(open_portfolio(configure(study.root, mailbox.toml())))
    (letter,) = mailbox.letters
    assert (letter.recipients, list(letter.attachments)) == ([WARSAW], [f"alpha_POL_{day(1)}.html"])


def test_no_country_is_mailed_in_shadow_mode_or_before_a_review(study, mailbox, cli):
    small(study, f'shadow = true\nowner = "{LEAD}"\n{BOTH}').run()
    assert mailed(mailbox) == [LEAD]
    before = page_of(study).read_text()
    study.configure(f"review_days = 5\n{BOTH}", target=300)
    assert study.run().status.trouble == "held"
    # The countries catch up on the report that stands.
    assert (mailed(mailbox), page_of(study).read_text()) == ([WARSAW, LUND], before)
    cli("release", study.root, "alpha", "--by", "Kim")
    study.run()
    assert mailed(mailbox) == [LEAD, WARSAW, LUND]


def test_a_country_that_is_added_gets_the_latest_report_and_then_the_changes_that_are_its_own(study, mailbox):
    more = 'mail = "change"\ncountry_targets.POL = 50\n'
    small(study, more).run()
    study.configure(more + BOTH).run()
    assert mailed(mailbox) == [LEAD, WARSAW, LUND]
    assert study.configure(more.replace("50", "60") + BOTH).run().reported
    assert mailed(mailbox) == [WARSAW]


@pytest.fixture(scope="module")
def two_nights(tmp_path_factory):
    """A small study after its second night, and Poland's page after its first."""
    with mail_server() as mailbox:
        study = Study(configure(tmp_path_factory.mktemp("two nights"), mailbox.toml()))
        small(study, BOTH, ago=2).run()
        first = page_of(study).read_text()
        small(study, BOTH).run()
    return study, first


def test_a_past_day_is_rendered_from_the_store(two_nights, cli, tmp_path):
    study, first = two_nights
    assert page_of(study).read_text() != first
    arguments = ("render", study.root, "alpha", "--as-of", day(2), "--country", "pl", "--report")
    assert cli(*arguments, tmp_path / "past.html").status == 0
    assert (tmp_path / "past.html").read_text() == first
    assert "cannot write .xlsx" in cli(*arguments, tmp_path / "past.xlsx").err
    assert 'Did you mean "POL"?' in cli("render", study.root, "alpha", "--country", "Polnad").err


def test_a_country_gets_a_correction_but_no_alert_and_no_reason(two_nights, tmp_path, mailbox, cli):
    study = Study(configure(shutil.copytree(two_nights[0].root, tmp_path / "copy"), mailbox.toml()))
    cli("withdraw", study.root, "alpha", "--reason", "qzother was wrong", "--by", "Kim")
    study.drop(text=export_text() + f"X,C,{DAY + dt.timedelta(400)},\n")
    assert study.run().status.trouble == "quarantined"
    (correction,) = mailbox.to(WARSAW)
    assert f"Disregard what you were sent with data to {day(1)}" in correction.text
    assert "qzother was wrong" in mailbox.to(LEAD)[0].text
    page = page_of(study).read_text()
    assert (foreign(correction.message), foreign(page)) == ([], [])
    assert "These figures are old" in page
