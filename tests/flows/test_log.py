"""The team's log in a portfolio."""

import pytest

from tests.support.portfolios import day

pytestmark = pytest.mark.usefixtures("few_draws")


def test_an_edit_refreshes_the_page_mails_nothing_and_leaves_the_past_as_it_was(
    study, mailbox, cli, tmp_path
):
    log = study.path / "log.csv"
    log.write_text(f"date,site_id,note\n{day(5)},A,First thought\n")
    study.drop(1)
    study.run()
    study.drop()
    study.run()
    past = (study.reports / f"{day(1)}.html").read_text()

    log.write_text(
        f"date,site_id,note\n{day(5)},A,Second thought\n{day(-1)},B,After the export\nsoon,C,Bad\n"
    )
    (study.path / "~$log.xlsx").write_bytes(b"\3Ana")
    assert study.run().status.trouble is None
    page = (study.reports / "latest.html").read_text()
    assert ("Second thought" in page, "After the export" in page, "First thought" in page) == (
        True,
        True,
        False,
    )
    assert "log_bad_row" in study.codes()
    assert not study.run().reported
    assert len(mailbox.letters) == 2
    assert "First thought" in mailbox.letters[-1].text

    study.run(as_of=day(1))
    assert (study.reports / f"{day(1)}.html").read_text() == past
    for number, note in ((1, "First thought"), (3, "Second thought")):
        refitted = cli("render", study.root, study.id, "--number", number, "--refit")
        assert (refitted.status, note in refitted.out) == (0, True)

    assert cli("backup", study.root, tmp_path / "copy").status == 0
    assert [path.read_text() for path in (tmp_path / "copy").rglob("*log.*")] == [log.read_text()]

    log.write_bytes(b"PK\3\4 half saved")
    assert study.run().status.trouble is None
    assert "log_unreadable" in study.codes()
    assert study.report()["advice"]["notes"]
    assert len(mailbox.letters) == 2
