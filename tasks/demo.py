"""Simulates the small portfolio of the demo."""

import datetime as dt
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.core.models.season import Season
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER, Exposure
from trialpace.core.simulation import draw_rates, simulate_study
from trialpace.records.errors import InputError
from trialpace.tasks.files import write_atomically

BAD_STUDY = "bad-export"
EVENTFUL_STUDY = "amended"
PAST_EXPORTS = "past-exports"
_PAST_DAYS = (28, 6)
_LATE_DAYS = 90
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

# In what follows, DAY+150 stands for the date 150 days after the last export.
_AMENDED = """
[export]
date = "enrolled_on"
cohort = "cohort"
screened = "screened_on"
screen_outcome = "outcome"
screen_failed = "failed_on"

[cohorts.Adults]
target = 400

[cohorts.Adolescents]
target = 150

[[amendments]]
effective = DAY-89
reason = "Wider eligibility, and more adolescents"
target = 640
cohorts.Adolescents.target = 240
changes_pace = true
"""

_RESCUE = """
[costs]
currency = "EUR"
site_opening = 25000
site_month = 1500
subject_cost = 8000
delay_month = 400000
countries.POL = { site_opening = 18000, subject_cost = 5000 }

[scenarios."A quarter faster"]
pace = 1.25
"""

_LOG = """\
date,site_id,country,note,owner,until
DAY-30,,Spain,Retrained all sites on the consent form,Country lead,
DAY-20,105,,The coordinator is on leave,Monitor,DAY+30
DAY-10,134,,Visited: referrals now go to a competing trial,Monitor,
"""

_PILOT = """
[[checkpoints]]
name = "Internal pilot"
by = DAY+150
subjects = { go = 80, stop = 48 }
sites_open = { go = 25, stop = 15 }
per_site_month = { go = 0.6, stop = 0.4 }
"""

_MILESTONES = """follow_up_days = 1095

[events]
targets = { interim = 160, final = 320 }
deadlines = { final = DAY+560 }
median_days = 420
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
    """Multiplies every site's rate in the last _LATE_DAYS."""
    season: float = 0.0
    """The log pace is higher by this much at the start of January, and as much lower in July."""
    more_settings: str = ""
    log: str = ""
    shows: str = ""
    """What the demo sends a reader to its report for."""

    def tables(self, last_day: dt.date, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Its subjects up to `last_day`, and its site list."""
        rng, start = random_stream(seed, Stream.MODEL), np.datetime64(last_day - dt.timedelta(self.days - 1))
        opens = np.linspace(0, self.opening_days, self.sites).astype(np.int64)
        pace = np.where(np.arange(self.days) >= self.days - _LATE_DAYS, self.late_pace, 1.0)
        pace *= Season(harmonics=(self.season, 0, 0, 0)).on(start.astype(np.int64) + np.arange(self.days))
        exposure = Exposure(opens, np.full(self.sites, NEVER), pace[None, :], np.zeros_like(opens))
        site, day = simulate_study(
            draw_rates(GammaRate(2.0, self.rate_per_day), self.sites, rng), exposure, rng
        )
        names, countries = (101 + np.arange(self.sites)).astype(str), np.resize(_COUNTRIES, self.sites)
        enrollments = {
            "subject_id": [f"S{number:05d}" for number in range(1, len(day) + 1)],
            "site_id": names[site],
            "country": countries[site],
            "enrolled_on": start + day.astype("timedelta64[D]"),
        }
        dates = pd.Series(start + opens.astype("timedelta64[D]"))
        sites = {
            "site_id": names,
            "country": countries,
            "activated_on": dates.where(opens < self.days),
            "planned_on": dates.where(opens >= self.days),
        }
        return pd.DataFrame(enrollments), pd.DataFrame(sites)

    def settings(self, last_day: dt.date) -> str:
        deadline = last_day + dt.timedelta(self.days_left)
        more = _dated(self.more_settings, last_day)
        return f'title = "{self.title}"\ntarget = {self.target}\ndeadline = {deadline}\n{more}'

    def export(self, subjects: pd.DataFrame, day: dt.date) -> pd.DataFrame:
        return subjects[subjects["enrolled_on"] <= pd.Timestamp(day)]


class CommittedStudy(SimulatedStudy):
    """Each site has a name, and has promised four subjects in five months."""

    def tables(self, last_day: dt.date, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        subjects, sites = super().tables(last_day, seed)
        return subjects, sites.assign(site_name="Simulated clinic " + sites["site_id"], target_per_month=0.8)


class EventDrivenStudy(SimulatedStudy):
    """Half of its subjects have an event within 16 months, and one in twenty drops out each year."""

    def tables(self, last_day: dt.date, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        subjects, sites = super().tables(last_day, seed)
        waits = random_stream(seed, Stream.EVENTS).exponential((700, 7000), (len(subjects), 2)).round()
        ends = subjects["enrolled_on"] + pd.to_timedelta(waits.min(axis=1), unit="D")
        had_event = waits[:, 0] <= waits[:, 1]
        return subjects.assign(event_on=ends.where(had_event), dropped_out_on=ends.mask(had_event)), sites

    def export(self, subjects: pd.DataFrame, day: dt.date) -> pd.DataFrame:
        seen = super().export(subjects, day)
        ends = seen[["event_on", "dropped_out_on"]]
        return seen.assign(**dict(ends.where(ends <= pd.Timestamp(day))))


class EventfulStudy(SimulatedStudy):
    """Its rate is of screenings, of which 55% pass after about 35 days. An amendment raised its pace."""

    def tables(self, last_day: dt.date, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        subjects, sites = super().tables(last_day, seed)
        rng, count = random_stream(seed, Stream.MODEL, 1), len(subjects)
        passes = rng.random(count) < 0.55
        waits = rng.lognormal(np.log(np.where(passes, 35, 18)), 0.35).round()
        subjects = subjects.rename(columns={"enrolled_on": "screened_on"})
        return subjects.assign(
            cohort=np.where(rng.random(count) < 0.7, "Adults", "Adolescents"),
            outcome=np.where(passes, "randomized", "failed"),
            decided_on=subjects["screened_on"] + pd.to_timedelta(waits, unit="D"),
        ), sites

    def export(self, subjects: pd.DataFrame, day: dt.date) -> pd.DataFrame:
        seen = subjects[subjects["screened_on"] <= pd.Timestamp(day)]
        outcome = seen["outcome"].where(seen["decided_on"] <= pd.Timestamp(day), "screening")
        return seen.drop(columns="decided_on").assign(
            outcome=outcome,
            enrolled_on=seen["decided_on"].where(outcome == "randomized"),
            failed_on=seen["decided_on"].where(outcome == "failed"),
        )


STUDIES = {
    "steady": EventDrivenStudy(
        "Simulated steady study",
        target=640,
        days_left=330,
        sites=40,
        more_settings=_MILESTONES,
        shows="Event milestones and the last visit",
    ),
    "slowing": SimulatedStudy(
        "Simulated slowing study",
        target=800,
        days_left=300,
        sites=60,
        late_pace=0.55,
        more_settings=_RESCUE,
        log=_LOG,
        shows="A slowdown, the sites to call, the team's log, a priced rescue and the cost to come",
    ),
    "rising": CommittedStudy(
        "Simulated rising study",
        target=900,
        days_left=250,
        sites=45,
        late_pace=1.7,
        more_settings='country_targets = { POL = 300 }\ncountry_recipients.POL = "warsaw@example.org"\n',
        shows="A rise in pace, and the commitments of countries and sites",
    ),
    "early": SimulatedStudy(
        "Simulated early study",
        400,
        480,
        sites=36,
        days=100,
        opening_days=240,
        more_settings=_PILOT,
        shows="Sites still to open, and a funder's checkpoint",
    ),
    BAD_STUDY: SimulatedStudy(
        "Simulated study with a bad export",
        target=500,
        days_left=330,
        sites=30,
        shows="Last week's report, since the new export has lost a country",
    ),
    EVENTFUL_STUDY: EventfulStudy(
        "Simulated study with screening and cohorts",
        target=550,
        days_left=240,
        sites=40,
        rate_per_day=0.05,
        late_pace=2.0,
        more_settings=_AMENDED,
        shows="Screening, cohorts and an amendment",
    ),
    "seasonal": SimulatedStudy(
        "Simulated seasonal study",
        target=1000,
        days_left=540,
        sites=25,
        days=1000,
        season=0.8,
        shows="A winter season, learned from its record",
    ),
}


def write_demo(folder: Path, today: dt.date) -> None:
    """Writes only the files that are missing, so that an earlier demo keeps what was changed in it."""
    marker = folder / ".trialpace" / "demo"
    if not marker.exists():
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise InputError(f"{folder} already holds something else. Name a new or an empty folder.")
        write_atomically(marker, str(today - dt.timedelta(1)))
    last_day = dt.date.fromisoformat(marker.read_text("utf-8"))
    files = {folder / "portfolio.toml": _PORTFOLIO}
    for seed, (name, study) in enumerate(STUDIES.items()):
        home = folder / "studies" / name
        subjects, sites = study.tables(last_day, seed)
        for day in (last_day - dt.timedelta(days) for days in _PAST_DAYS):
            past = study.export(subjects, day)
            files[home / PAST_EXPORTS / f"export_{day}.csv"] = past.to_csv(index=False)
        enrollments = study.export(subjects, last_day)
        if name == BAD_STUDY:
            # As if the export's filter had left a country out.
            enrollments = enrollments[enrollments["country"] != _COUNTRIES[0]]
        files[home / "inbox" / f"export_{last_day}.csv"] = enrollments.to_csv(index=False)
        files[home / "sites.csv"] = sites.to_csv(index=False)
        files[home / "study.toml"] = study.settings(last_day)
        if study.log:
            files[home / "log.csv"] = _dated(study.log, last_day)
    for path, text in files.items():
        if not path.exists():
            write_atomically(path, text)


def _dated(text: str, last_day: dt.date) -> str:
    return re.sub(r"DAY([+-]\d+)", lambda found: str(last_day + dt.timedelta(int(found[1]))), text)
