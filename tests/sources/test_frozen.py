"""An EDC system that answers every night, and always the same."""

import pytest

from tests.sources.servers import Redcap, web_server
from tests.support.portfolios import DAY, configure, day, export_text
from tests.support.text import unwrapped

pytestmark = pytest.mark.usefixtures("few_draws")

FROZEN = export_text(last_day=day(20))
VIEW = "/RaveWebServices/studies/ALPHA/datasets/regular/DM.csv"


def rave_view(_):
    return (
        200,
        FROZEN.replace("subject_id", "Subject").replace("initials", "subjectId") + "EOF",
        {"X-MWS-CV-Last-Updated": f"{day(20)}T18:00:00"},
    )


@pytest.mark.parametrize("kind", ["redcap", "rave"])
def test_a_frozen_system_gets_both_readings_and_one_alert(study, mailbox, kind):
    configure(study.root, mailbox.toml())
    with web_server(Redcap(FROZEN) if kind == "redcap" else rave_view) as web:
        url = f"{web.url}/api/" if kind == "redcap" else web.url.replace("//", "//reader@") + VIEW
        study.source(url, before='[export]\ndate = "enrolled_on"', kind=kind)
        assert [study.run().status.trouble for _ in range(2)] == ["stale"] * 2
    silence = study.report()["silence"]
    assert silence["since"] == silence["if_stuck"]["as_of"] == str(day(20))
    assert silence["until"] >= str(DAY)
    assert len(mailbox.letters) == 2
    assert all("If the export is only stuck" in unwrapped(letter.text) for letter in mailbox.letters)
