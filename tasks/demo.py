"""A small simulated portfolio."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import NEVER, Exposure
from trialpace.core.simulation import draw_rates, simulate_study
from trialpace.records.errors import InputError
from trialpace.tasks.files import write_atomically

BAD_STUDY = "bad-export"
PAST_EXPORTS = "past-exports"
_PAST_DAYS = (35, 7)
_COUNTRIES = ("DEU", "ESP", "POL", "USA", "CAN")

_PORTFOLIO = """\
# Everything in this folder is simulated. With no [email] section, mail stays in outbox/.
title = "Demo portfolio (simulated)"

[digest]
recipients = ["portfolio.head@example.org"]

[inbox]
settle_seconds = 0

[defaults]
recipients = ["study.lead@example.org"]
"""


@dataclass(frozen=True)
class SimulatedStudy:
    title: str
    target: int
    days_left: int
    """From the last export to the deadline."""
    sites: int
    days: int = 420
    opening_days: int = 200
    rate_per_day: float = 0.03
    late_pace: float = 1.0
    """Multiplies every site's rate in the last 90 days."""
    more_settings: str = ""

    def tables(self, last_day: dt.date, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Its enrollments up to `last_day`, and its site list."""
        rng, start = np.random.default_rng(seed), np.datetime64(last_day) - (self.days - 1)
        opens = np.linspace(0, self.opening_days, self.sites).astype(np.int64)
        pace = np.where(np.arange(self.days) >= self.days - 90, self.late_pace, 1.0)
        exposure = Exposure(opens, np.full(self.sites, NEVER), pace[None, :], np.zeros_like(opens))
        site, day = simulate_study(
            draw_rates(GammaRate(2.0, self.rate_per_day), self.sites, rng), exposure, rng
        )
        names, countries = (101 + np.arange(self.sites)).astype(str), np.resize(_COUNTRIES, self.sites)
        enrollments = {
            "subject_id": [f"S{number:05d}" for number in range(1, len(day) + 1)],
            "site_id": names[site],
            "country": countries[site],
            "enrolled_on": start + day,
        }
        dates = pd.Series(start + opens)
        sites = {
            "site_id": names,
            "country": countries,
            "activated_on": dates.where(opens < self.days),
            "planned_on": dates.where(opens >= self.days),
        }
        return pd.DataFrame(enrollments), pd.DataFrame(sites)

    def settings(self, last_day: dt.date) -> str:
        deadline = last_day + dt.timedelta(self.days_left)
        return f'title = "{self.title}"\ntarget = {self.target}\ndeadline = {deadline}\n{self.more_settings}'


STUDIES = {
    "steady": SimulatedStudy("Simulated steady study", target=640, days_left=330, sites=40),
    "slowing": SimulatedStudy(
        "Simulated slowing study",
        target=800,
        days_left=300,
        sites=60,
        late_pace=0.55,
        more_settings='\n[scenarios."A quarter faster"]\npace = 1.25\n',
    ),
    "rising": SimulatedStudy("Simulated rising study", target=900, days_left=250, sites=45, late_pace=1.7),
    "early": SimulatedStudy("Simulated early study", 400, 480, sites=36, days=100, opening_days=240),
    BAD_STUDY: SimulatedStudy("Simulated study with a bad export", target=500, days_left=330, sites=30),
}


def write_demo(folder: Path, today: dt.date) -> None:
    """Writes only the files that are missing, so that an earlier demo keeps what was changed in it."""
    marker = folder / ".trialpace" / "demo"
    if not marker.exists():
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise InputError(f"{folder} already holds something else. Name a new or an empty folder.")
        write_atomically(marker, str(today - dt.timedelta(1)))
    last_day = dt.date.fromisoformat(marker.read_text())
    files = {folder / "portfolio.toml": _PORTFOLIO}
    for seed, (name, study) in enumerate(STUDIES.items()):
        home = folder / "studies" / name
        enrollments, sites = study.tables(last_day, seed)
        for day in (last_day - dt.timedelta(days) for days in _PAST_DAYS):
            past = enrollments[enrollments["enrolled_on"] <= pd.Timestamp(day)]
            files[home / PAST_EXPORTS / f"export_{day}.csv"] = past.to_csv(index=False)
        if name == BAD_STUDY:
            # As if the export's filter had left a country out.
            enrollments = enrollments[enrollments["country"] != _COUNTRIES[0]]
        files[home / "inbox" / f"export_{last_day}.csv"] = enrollments.to_csv(index=False)
        files[home / "sites.csv"] = sites.to_csv(index=False)
        files[home / "study.toml"] = study.settings(last_day)
    for path, text in files.items():
        if not path.exists():
            write_atomically(path, text)
