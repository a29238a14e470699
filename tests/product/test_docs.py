"""The manual's commands, Python, settings and links work as written, on simulated files."""

import datetime as dt
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trialpace
from trialpace.cli.app import build_app
from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import PortfolioSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.config.settings import parse_plan
from trialpace.tasks.demo import SimulatedStudy

pytestmark = pytest.mark.usefixtures("few_draws")

ROOT = Path(__file__).resolve().parents[2]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]
AS_OF = dt.date(2026, 3, 31)
# These need the reader's own portfolio, or stay up. Their lines are parsed here, and other tests run them.
ONLY_PARSED = re.compile(r"PORTFOLIO|/srv/|^(serve|demo)\b")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:\.venv/bin/)?trialpace (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def pages_with(find):
    return pytest.mark.parametrize("page", [page for page in PAGES if find(page)], ids=lambda page: page.name)


@pytest.fixture
def desk(page, tmp_path, monkeypatch):
    """A folder with the files that the page's examples name."""
    monkeypatch.chdir(tmp_path)
    rows, sites = SimulatedStudy("Simulated", target=800, days_left=300, sites=40).tables(AS_OF, seed=0)
    for name in ("export.csv", f"export_{AS_OF}.csv"):
        rows.to_csv(name, index=False)
    sites.to_csv("sites.csv", index=False)
    plans = [block for block in blocks(page, "toml") if {"target", "start"} <= tomllib.loads(block).keys()]
    Path("plan.toml").write_text(plans[0] if plans else "")
    rng = np.random.default_rng(0)
    pilot = pd.DataFrame(
        [("A", "A", 1), ("A", "AC", 0), ("A", "AD", 0), ("B", "B", 1), ("B", "BE", 0), ("B", "BF", 0)] * 12,
        columns=["first_treatment", "second_treatment", "responded"],
    )
    pilot.assign(outcome=rng.normal(7, 5, len(pilot))).to_csv("pilot.csv", index=False)


@pytest.mark.usefixtures("desk")
@pages_with(commands)
def test_commands_run(page, cli, request):
    for arguments in commands(page):
        if ONLY_PARSED.search(" ".join(arguments)):
            build_app().parse_args(arguments, exit_on_error=False)
            continue
        if arguments[0] == "compare":
            for name, day in zip(arguments[1:3], ("2026-02-28", AS_OF), strict=True):
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                Path(name).write_text(
                    cli("forecast", "export.csv", "--target=800", "--as-of", day, "--json").out
                )
        if arguments[0] == "run":
            machine = request.getfixturevalue("machine")
            subprocess.run([sys.executable, "-m", "trialpace", *arguments], env=machine, check=True)
            assert list(Path(arguments[1]).glob("outbox/*.eml"))
        else:
            outcome = cli(*arguments)
            assert outcome.status == 0, f"{arguments}: {outcome.err}"
            assert outcome.out


@pytest.mark.usefixtures("desk")
@pages_with(lambda page: blocks(page, "python"))
def test_python_runs(page):
    names = {"trialpace": trialpace, "date": dt.date}
    exec("\n".join(blocks(page, "python")), names)
    assert names["result"].to_dict()["schema"] == 1


@pages_with(lambda page: blocks(page, "toml"))
def test_each_settings_example_is_a_study_a_portfolio_or_a_plan(page):
    sites = [{"country": "DEU", "count": 9, "rate_per_day": 0.1}]
    readers = (
        lambda values: parse_settings({"target": 9, **values, "plan": None}, StudySettings, page.name),
        lambda values: parse_settings(values, PortfolioSettings, page.name),
        lambda values: parse_plan({"target": 9, "start": AS_OF, "sites": sites, **values}, page.name, ROOT),
    )
    for block in blocks(page, "toml"):
        accepted = []
        for reader in readers:
            with suppress(InputError):
                accepted.append(reader(tomllib.loads(block)))
        assert accepted, block


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in links(page):
            assert target.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page.name}: {target.name}#{anchor}"


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    assert {target for target, _ in links(index)} == set(MANUAL) - {index}
