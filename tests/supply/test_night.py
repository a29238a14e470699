"""A study with a [supply] table, through a night."""

import email
import email.policy

import pytest

from tests.support.portfolios import MARKER, Study, configure, day

pytestmark = pytest.mark.usefixtures("few_draws")

SUPPLY = "[supply]\narms = 2\nblock_size = 4\nresupply_days = 30\ndepot_lead_days = 10\n"


def mail_texts(study):
    messages = [
        email.message_from_bytes(path.read_bytes(), policy=email.policy.default)
        for path in (study.root / "outbox").glob("*.eml")
    ]
    return [" ".join(message.get_body("plain").get_content().split()) for message in messages]


def test_the_report_gives_demand_then_risk_and_follows_the_stock_file(tmp_path):
    study = Study(configure(tmp_path / "portfolio")).configure(SUPPLY, target=500)
    study.drop()
    assert study.run().reported
    (depot,) = study.report()["supply"]["depots"]
    assert depot["demand"]["low"] < 30 < depot["demand"]["high"]
    assert depot["risk"] is None

    stock = study.path / "stock.csv"
    stock.write_text("depot,arm,kits\nMain,active,3\nMain,placebo,200\n")
    assert study.run().reported
    (depot,) = study.report()["supply"]["depots"]
    assert depot["risk"] > 0.95
    assert depot["top_up"] == depot["levels"][0] - 3
    assert any(f"Send {depot['top_up']} kits" in text for text in mail_texts(study))
    for name in ("latest.html", "latest.json"):
        text = (study.reports / name).read_text()
        assert "placebo" not in text
        assert MARKER not in text
    assert "may come too late" in (study.reports / "latest.html").read_text()

    assert not study.run().reported
    stock.write_text("depot,kits\nMain,many\n")
    assert study.run().reported
    assert "stock_not_used" in study.codes()


def test_todays_stock_is_not_applied_to_a_past_date(tmp_path):
    study = Study(configure(tmp_path / "portfolio")).configure(SUPPLY)
    study.drop(5)
    (study.path / "stock.csv").write_text("kits\n10\n")
    study.run(as_of=day(5))
    assert study.report(str(day(5)))["supply"]["depots"][0]["stock"] is None
