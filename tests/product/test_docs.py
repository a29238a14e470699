"""The manual's commands, Python, settings and links work as written, on simulated files."""

import datetime as dt
import re
import tomllib
from contextlib import suppress

import pytest

import trialpace
from tests.product.manual import AS_OF, ROOT, TUTORIAL, blocks, commands, run_commands, write_files
from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import PortfolioSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.config.settings import parse_plan

pytestmark = pytest.mark.usefixtures("few_draws")

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]


def pages_with(find):
    return pytest.mark.parametrize("page", [page for page in PAGES if find(page)], ids=lambda page: page.name)


@pytest.fixture
def desk(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(page)


@pytest.mark.usefixtures("desk")
@pages_with(lambda page: commands(page) and page != TUTORIAL)
def test_commands_run(page, cli):
    """The tutorial needs a Prefect server, and is in test_prefect.py."""
    run_commands(page, cli)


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
