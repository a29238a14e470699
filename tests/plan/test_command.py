"""`trialpace plan`: its JSON, its messages and its page."""

import pytest

from tests.plan.plans import PLAN_FILE, write_export
from tests.support.browser import checked_page


@pytest.fixture
def plan_file(tmp_path):
    def write(text=PLAN_FILE):
        (tmp_path / "plan.toml").write_text(text)
        return tmp_path / "plan.toml"

    return write


def test_json_has_the_promised_keys_and_follows_the_confidence(plan_file, cli):
    found = cli(
        "plan", plan_file(PLAN_FILE + 'depot = "EU"\n[supply]\narms = 2'), "--confidence", 0.79, "--json"
    ).json
    assert found["at_deadline"] == pytest.approx({"mean": 448, "variance": 3264})
    assert (found["schema"], found["sites_needed"]) == (1, 80)
    assert list(found["completion"]) == ["0.05", "0.1", "0.5", "0.9", "0.95"]


def test_a_plan_without_a_deadline_still_has_a_finish(plan_file, cli, tmp_path):
    outcome = cli(
        "plan", plan_file(PLAN_FILE.replace("deadline", "# deadline")), "--report", tmp_path / "plan.html"
    )
    assert "Likely to finish around 5 July 2025." in outcome.out
    assert "On time" not in (tmp_path / "plan.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("target = 400", "", '"target" is missing'),
        ("[[sites]]", "[sites]", '"sites": its heading needs two brackets'),
        ("count = 80", "count = -1", '"sites[1].count" is -1'),
        ("count = 80", "count = 0", '"sites" has a total count of 0'),
        ("count = 80", "", '"sites[1]": count is missing'),
        ("rate_per_day", "rate_a_day", 'Did you mean "rate_per_day"?'),
        ("0.04", "nan", '"sites[1].rate_per_day" is nan'),
        ("rate_per_day = 0.04\nrate_cv = 1.0", "", '"sites[1].rate_per_day" is missing'),
        ("rate_cv", "rate_per_month", "rate_per_day and rate_per_month are both given"),
        ("rate_per_day = 0.04", "rates_per_day = [1, 2]", "rates_per_day lists 2 rates, but count is 80"),
        ("[0, 120]", "[120, 0]", "opening_days ends before it begins"),
        ("[0, 120]", "[0, 1, 2]", '"sites[1].opening_days": give two numbers'),
        ("[0, 120]", "[0, 9]\nopening_shape = [0, 1]", '"sites[1].opening_shape[1]" is 0'),
        ("[0, 120]", "5\nsite_ids = [1, 1]", '"sites[1].site_ids" repeats "1"'),
        ("[0, 120]", "5\nsite_cost = 1\n[[sites]]\nrates_per_day = [1]", '"sites[2].site_cost" is missing'),
        ("[0, 120]", '5\n[[history]]\nname = "old"', '"history[1]": give either files'),
        ("[0, 120]", '5\n[[history]]\nfiles = "gone.csv"', "gone.csv does not exist"),
        ("2025-07-19", "2024-07-19", '"deadline" (2024-07-19) is before "start"'),
    ],
)
def test_a_bad_plan_names_the_key(plan_file, cli, old, new, words):
    outcome = cli("plan", plan_file(PLAN_FILE.replace(old, new)))
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_the_fullest_page_fits_a_phone_and_keeps_users_text_as_text(plan_file, cli, tmp_path, browser):
    second = 'site_cost = 9\n[[sites]]\ncountry = "<b>X</b>"\nsite_ids = ["s1", "s2"]\nsite_cost = 5\n'
    flags = []
    for name in (1, 2):
        counts = {f"s{site}": 2 + site**2 * name % 23 for site in range(12)}
        flags += ["--history", write_export(tmp_path / f"old{name}.csv", counts, 300, country="<b>X</b>")]
    page = tmp_path / "plan.html"
    assert (
        cli(
            "plan", plan_file(f'title = "<b>Heart</b>"\n{PLAN_FILE}{second}'), *flags, "--report", page
        ).status
        == 0
    )
    with checked_page(browser, page.read_text(), 375) as shown:
        assert shown.locator("h1").inner_text() == "<b>Heart</b>"
        assert (shown.locator("b").count(), shown.locator("figure").count()) == (0, 7)
