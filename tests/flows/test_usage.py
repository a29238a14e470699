"""Bad usage is refused before Prefect starts."""

import pytest

from tests.support.portfolios import configure


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["run", "--study", "alpah"], 'Did you mean "alpha"?'),
        (["run", "--as-of", "31/03/2026"], '--as-of is "31/03/2026", which is not a date'),
        (["run", "--workers", "0"], "1 or more"),
        (["run", "--workers", "2", "--dask", "tcp://127.0.0.1:1"], "only one"),
        (["backfill", "alpha", "missing"], "Check the path"),
        (["render", "alpha"], "no report yet"),
        (["tables", "view"], "Run it first"),
    ],
)
def test_bad_usage_names_its_remedy(study, cli, arguments, remedy):
    outcome = cli(arguments[0], study.root, *arguments[1:])
    assert (outcome.status, outcome.out) == (2, "")
    assert remedy in outcome.err


def test_a_bad_portfolio_names_its_remedy(study, cli, tmp_path):
    assert "is not a portfolio" in cli("status", tmp_path).err
    configure(study.root, '[schedule]\ntimezone = "Mars/Olympus"')
    assert "is not a time zone" in cli("run", study.root).err
    configure(study.root, '[digest]\nrecipients = ["a@example.org, b@example.org"]')
    assert "is not one mail address" in cli("run", study.root).err
