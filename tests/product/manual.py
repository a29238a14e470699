"""Runs the commands on a page of the manual, on simulated files."""

import datetime as dt
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.cli.app import build_app
from trialpace.tasks.demo import SimulatedStudy

ROOT = Path(__file__).resolve().parents[2]
TUTORIAL = ROOT / "docs" / "tutorial.md"
AS_OF = dt.date(2026, 3, 31)
# These need the reader's own portfolio, or stay up. Their lines are parsed here, and other tests run them.
ONLY_PARSED = re.compile(r"PORTFOLIO|/srv/|^(serve|demo)\b")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:\.venv/bin/)?trialpace (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def write_files(page):
    """Writes the files that the page's examples name into the current folder."""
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


def run_commands(page, cli):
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
        outcome = cli(*arguments)
        assert outcome.status == 0, f"{arguments}: {outcome.err}"
        assert outcome.out
