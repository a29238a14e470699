"""When the digest comes, what it says has moved, and who gets alerts."""

import datetime as dt
from email import message_from_bytes, policy

import pytest

from tests.support.nights import Unmailed, first_night
from tests.support.portfolios import DAY, DIGEST, HEAD, LEAD, Study, configure, night
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports import digest_mail

pytestmark = pytest.mark.usefixtures("few_draws")

NOW = dt.datetime.now(dt.UTC)


def mail_to(root, address):
    letters = (
        message_from_bytes(one.read_bytes(), policy=policy.default) for one in root.glob("outbox/*.eml")
    )
    return [letter for letter in letters if address in letter["To"]]


def test_a_weekly_digest_comes_on_its_day_or_after_a_missed_one_and_links_each_study(tmp_path):
    tomorrow = f"{NOW + dt.timedelta(1):%A}".lower()
    settings = (
        configure(tmp_path, f'{DIGEST}every = "{tomorrow}"\n[schedule]\ntimezone = "UTC"') / "portfolio.toml"
    )
    settings.write_text(f'base_url = "https://trials.example.org/r"\n{settings.read_text()}')
    Unmailed(tmp_path, "a b").configure("stale_days = 100").drop()
    counts = []
    for days in (0, 1, 1, 2, 9, 10):
        night(tmp_path, NOW + dt.timedelta(days))
        counts.append(len(mail_to(tmp_path, HEAD)))
    assert counts == [0, 1, 1, 1, 2, 2]
    page = mail_to(tmp_path, HEAD)[0].get_body(["html"]).get_content()
    assert 'href="https://trials.example.org/r/a%20b/latest.html"' in page


def test_alerts_go_to_their_own_recipients_and_reports_do_not(tmp_path):
    study = Study(configure(tmp_path, '[alerts]\nrecipients = ["data@example.org"]')).configure()
    study.drop(1)
    night(tmp_path)
    study.drop(without=15)
    night(tmp_path)
    (study.path / "study.toml").write_text("target = ")
    night(tmp_path)
    assert [letter["Subject"].partition("]")[0] for letter in mail_to(tmp_path, LEAD)] == ["[No deadline"]
    assert len(mail_to(tmp_path, "data@example.org")) == 2


def test_a_slow_slide_adds_up_and_an_old_one_is_not_repeated(tmp_path):
    study = Study(configure(tmp_path)).configure()
    study.drop(1)
    first_night(study)
    study.drop()
    night(tmp_path)
    values = study.report()
    slide = {"since": str(DAY - dt.timedelta(28)), "days": 199, "causes": []}
    values["advice"]["since_month"] = values["advice"]["since_last"] | slide
    line = StudyLine(study="a", title="A", trouble=None, message=None, report=StudyReport.from_dict(values))

    def beside_newer_data(days):
        today = DAY + dt.timedelta(days)
        other = line.model_copy(
            update={"study": "b", "report": StudyReport.from_dict(study.report() | {"as_of": today})}
        )
        return digest_mail(Digest(title="P", day=today, studies=(line, other)))

    fresh, old = beside_newer_data(1), beside_newer_data(20)
    assert "199 days" in fresh.text
    assert "199 days" not in old.text
