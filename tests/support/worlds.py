"""Simulated studies, drawn in plain NumPy so that they owe nothing to the code under test."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trialpace.core.advice.site_performance import (
    COUNTRY_LEVELS,
    SITE_LEVELS,
    AverageSite,
    PaceFlag,
    fit_average_site,
    flag_groups,
)
from trialpace.core.recruitment import plain_exposure
from trialpace.core.simulation import observed
from trialpace.records.export import AsOf, ExportSettings, Snapshot
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.ingest import read_frame, read_sites

START = dt.date(2025, 1, 1)
COUNTRIES = ("DEU", "ESP", "FRA", "GBR", "ITA", "POL", "USA", "CAN", "JPN", "AUS")


def date(day):
    return START + dt.timedelta(int(day))


@dataclass
class World:
    rates: np.ndarray
    opens: np.ndarray
    daily: np.ndarray
    """[site, day]: enrollments."""
    countries: int = 4

    @property
    def sites(self):
        at = np.arange(len(self.rates))
        return pd.DataFrame(
            {
                "site_id": [f"S{site:03}" for site in at],
                "country": np.array(COUNTRIES)[at % self.countries],
                "activated_on": [date(day).isoformat() for day in self.opens],
            }
        )

    def enrollments(self, as_of):
        day, site = np.nonzero(self.daily.T[: as_of + 1])
        day, site = (np.repeat(each, self.daily[site, day]) for each in (day, site))
        rows = self.sites.iloc[site][["site_id", "country"]].reset_index(drop=True)
        return rows.assign(enrolled_on=(np.datetime64(START) + day).astype(str))

    def analysis(self, as_of, earlier=(), sites=None, **settings):
        export = read_frame(self.enrollments(as_of), ExportSettings())
        export = replace(export, files=(f"export_{date(as_of)}.csv",), sha256="ab" * 32)
        listed = read_sites(self.sites if sites is None else sites, None)
        snapshot = Snapshot(export, AsOf(day=date(as_of), source="given"))
        titled = StudySettings(**{"title": "AURORA (simulated)", **settings})
        return Analysis(ReportInputs("aurora", snapshot, listed, titled, earlier=tuple(earlier)))

    def study(self, as_of, sites=None, **settings):
        return self.analysis(as_of, sites=sites, **settings).study

    def report(self, as_of, earlier=(), sites=None, **settings):
        return self.analysis(as_of, earlier, sites, **settings).report


def world(rng, sites=40, days=500, rate=0.05, shape=2.0, opening_days=120, pace=1.0, batch=1.0, countries=4):
    """Gamma rates and Poisson arrivals. `pace` multiplies the rates, by day or by site and day."""
    rng = np.random.default_rng(rng)
    rates, opens = rng.gamma(shape, rate / shape, sites), rng.integers(0, opening_days + 1, sites)
    batches = rng.poisson(rates[:, None] * pace * (np.arange(days) >= opens[:, None]) / batch)
    return World(rates, opens, batches + rng.poisson(batches * (batch - 1)), countries)


def eventful_reports():
    """Two reports a month apart, of a study with a slowdown, a hold, a higher target and a quiet site."""
    pace = np.ones((40, 400))
    pace[:, 300:], pace[1::4, 390:], pace[0, 270:] = 0.75, 0, 0
    simulated = world(3, days=400, pace=pace)
    settings = {"deadline": date(640), "title": "AURORA (simulated)"}
    settings["planned_totals"] = {date(60): 40, date(120): 130, date(640): 1000}
    first = simulated.report(365, target=940, **settings)
    settings["pauses"] = [{"start": date(390), "end": date(450), "countries": ["ESP"]}]
    settings["scenarios"] = {
        "Open Poland": {"add_sites": [{"count": 8, "country": "POL", "opens_from": date(470)}]}
    }
    return first, simulated.report(395, [first], target=1000, **settings)


YEAR, SILENCE = 365, 122
ORDINARY = {
    "10 sites": {"sites": 10},
    "40 sites": {},
    "200 sites, CV 1.2": {"sites": 200, "shape": 0.7, "countries": 10},
    "100 sites, batches of 2.5": {"sites": 100, "batch": 2.5},
    "100 sites, all slowing to a third": {"sites": 100, "pace": np.linspace(1.5, 0.5, 500)},
    "100 sites, opening until the end": {"sites": 100, "opening_days": 480},
}


def flags_of(simulated: World) -> tuple[dict[int, PaceFlag], dict[int, PaceFlag]]:
    """Of the sites, and of the countries."""
    average, at = average_site_of(simulated), np.arange(len(simulated.opens))
    return (
        flag_groups(average, at, at >= 0, SITE_LEVELS),
        flag_groups(average, at % simulated.countries, at >= 0, COUNTRY_LEVELS),
    )


def with_quiet_site(seed: int, sites: int, rate: float) -> World:
    rng = np.random.default_rng([seed, 1])
    simulated = world(rng, sites, YEAR + SILENCE, rate)
    simulated.opens[0] = 0
    simulated.daily[0] = np.append(rng.poisson(36 / YEAR, YEAR), np.zeros(SILENCE, dtype=int))
    return simulated


def average_site_of(simulated: World) -> AverageSite:
    day, site = np.nonzero(simulated.daily.T)
    site, day = (np.repeat(each, simulated.daily[site, day]) for each in (site, day))
    return fit_average_site(observed(site, day, plain_exposure(simulated.opens, simulated.daily.shape[1])))
