import datetime as dt
import io
import os
import tomllib

import pytest

from tests.ingest import writers
from tests.support.portfolios import night
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.ingest import read_sites

pytestmark = pytest.mark.usefixtures("few_draws")

PLAIN = "subject_id,site_id,enrolled_on\nP1,A,2020-01-05\nP2,A,2020-02-06\n"
UNCLEAR = "subject,consent,dosed\nP1,03/04/2020,05/04/2020\nP2,04/04/2020,\n"


@pytest.fixture
def typing(monkeypatch):
    def typing(*answers):
        terminal = io.StringIO("".join(f"{answer}\n" for answer in answers))
        terminal.isatty = lambda: True
        monkeypatch.setattr("sys.stdin", terminal)

    return typing


def test_check_prints_the_count_its_rule_and_its_columns(cli, write):
    assert cli("check", write(PLAIN), "--json").json == {
        "schema": 1,
        "enrolled": 2,
        "sites": 1,
        "first": "2020-01-05",
        "last": "2020-02-06",
        "by_site": {"A": 2},
        "columns": {"subject": "subject_id", "site": "site_id", "country": None, "date": "enrolled_on"},
        "rule": "2 enrolled: rows with enrolled_on",
        "layout": "table",
        "as_of": "2020-02-06",
        "findings": [],
    }


def test_check_accepts_a_study_with_nobody_yet(cli, write):
    outcome = cli("check", write(PLAIN.partition("\n")[0]), "--json")
    assert (outcome.status, outcome.json["enrolled"], outcome.json["first"]) == (0, 0, None)


@pytest.mark.parametrize(
    ("row", "code", "rows"),
    [("P1,A,2020-01-07", "duplicate_subject", [2, 4]), ("P3,A,2202-01-07", "future_date", [4])],
)
def test_check_exits_with_1_for_what_would_be_quarantined(cli, write, row, code, rows):
    outcome = cli("check", write(f"{PLAIN}{row}\n"), "--json")
    assert outcome.status == 1
    assert [(finding["code"], finding["rows"]) for finding in outcome.json["findings"]] == [(code, rows)]


def test_check_lists_the_date_candidates_and_gives_no_count(cli, write):
    outcome = cli("check", write(UNCLEAR), "--json")
    assert (outcome.status, outcome.json["enrolled"]) == (2, None)
    assert outcome.json["date_candidates"] == {"consent": 2, "dosed": 1}


def test_flags_override_the_settings_file(cli, write):
    settings = write('plan = "plan.toml"\n[export]\ndate = "dosed"\ndate_order = "dmy"\n', "study.toml")
    outcome = cli("check", write(UNCLEAR), "--settings", settings, "--date", "consent", "--json")
    assert outcome.json["first"] == "2020-04-03"


def test_init_makes_a_study_that_holds_what_was_given_and_detected(cli, write, tmp_path):
    export, title = write(PLAIN), 'A "new" trial\\ of\nß 🙂'
    flags = ["--deadline", "2030-01-31", "--title", title, "--recipients", "a@example.org", "b@example.org"]
    outcome = cli(
        "init", tmp_path / "p", "S-1", "--export", export, "--target", 50, *flags, "--where", "site_id=A"
    )
    assert outcome.status == 0
    study = open_portfolio(tmp_path / "p").study("S-1")
    settings = study.settings()
    assert (settings.target, settings.deadline, settings.title) == (50, dt.date(2030, 1, 31), title)
    assert settings.recipients == ("a@example.org", "b@example.org")
    assert (settings.export.date, settings.export.where) == ("enrolled_on", {"site_id": ("A",)})
    assert (study.inbox / "export.csv").stat().st_mtime == export.stat().st_mtime


def test_every_example_in_the_new_files_works_when_uncommented(cli, write, tmp_path):
    cli("init", tmp_path / "p", "S", "--export", write("date\n2020-01-05\n"), "--target", 50)
    for path in (tmp_path / "p").rglob("*.toml"):
        lines = path.read_text().splitlines()
        path.write_text(
            "\n".join(
                line[2:] if line[:2] == "# " and (" = " in line or line[2] == "[") else line for line in lines
            )
        )
    portfolio = open_portfolio(tmp_path / "p")
    assert portfolio.settings.email.host == "smtp.example.org"
    assert portfolio.study("S").settings().planned_sites == 40


def test_init_asks_in_a_terminal_until_it_has_answers(cli, write, typing, tmp_path):
    typing(write(UNCLEAR), "many", 50, "31/1/2030", "2030-01-31", "", 9, 2, 1)
    assert cli("init", tmp_path, "S").status == 0
    assert tomllib.loads((tmp_path / "studies/S/study.toml").read_text()) == {
        "target": 50,
        "deadline": dt.date(2030, 1, 31),
        "export": {"subject": "subject", "date": "dosed", "date_order": "dmy"},
    }


@pytest.mark.parametrize(
    ("study", "text", "target", "expected"),
    [
        ("S", UNCLEAR, 50, "--date COLUMN"),
        ("S", PLAIN + "P1,A,2020-01-07\n", 50, "No study was added"),
        ("S", PLAIN, 0, '"target" is 0'),
        ("../S", PLAIN, 50, "cannot be a study's id"),
    ],
)
def test_init_without_a_terminal_refuses_and_writes_nothing(
    cli, write, tmp_path, study, text, target, expected
):
    outcome = cli("init", tmp_path / "p", study, "--export", write(text), "--target", target)
    assert outcome.status == 2
    assert expected in outcome.err
    assert not (tmp_path / "p").exists()


def test_init_refuses_files_that_an_inbox_would_not_read_together(cli, write, tmp_path):
    parts = [write(PLAIN, "north.csv"), write(PLAIN.replace("P", "Q"), "south.csv")]
    assert "one ZIP file" in cli("init", tmp_path, "S", "--export", *parts, "--target", 50).err


def test_init_never_overwrites_a_study(cli, write, tmp_path):
    assert [cli("init", tmp_path, "S", "--export", write(PLAIN), "--target", n).status for n in (5, 6)] == [
        0,
        2,
    ]
    assert open_portfolio(tmp_path).study("S").settings().target == 5


def test_a_site_list_becomes_a_csv_file_in_which_text_stays_text(cli, write, tmp_path):
    rows = [["Site", "Activation date", "Cap"], ["A", "2020-01-01", 5], ["@SUM(1)", None, None]]
    sites = write(writers.xlsx(rows), "ctms.xlsx")
    cli("init", tmp_path, "S", "--export", write(PLAIN), "--target", 50, "--sites", sites)
    written = tmp_path / "studies/S/sites.csv"
    assert written.read_text().splitlines()[1:] == ["A,,2020-01-01,,,5", "'@SUM(1),,,,,"]
    assert read_sites(written).sites["site_id"].tolist() == ["A", "@SUM(1)"]


@pytest.mark.parametrize(
    ("saved", "warned"), [(dt.datetime(2020, 2, 9), False), (dt.datetime(2021, 3, 1), True)]
)
def test_init_tells_the_as_of_date_that_a_run_will_use(cli, write, tmp_path, saved, warned):
    export = write(PLAIN)
    os.utime(export, (saved.timestamp(),) * 2)
    told = cli("init", tmp_path / "p", "S", "--export", export, "--target", 50, "--json").json
    assert told["as_of"] == str(saved.date())
    (status,) = [one.status for one in night(tmp_path / "p").studies]
    assert status.export.as_of == saved.date()
    for codes in ({one["code"] for one in told["findings"]}, {one.code for one in status.findings}):
        assert ("dated_by_saving" in codes) == warned


def test_check_takes_an_as_of_date_as_forecast_does(cli, write):
    told = cli("check", write(PLAIN), "--as-of", "2020-01-31", "--json").json
    assert (told["enrolled"], told["as_of"]) == (1, "2020-01-31")
