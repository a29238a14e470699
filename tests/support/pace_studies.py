"""Simulated studies whose truth is known, for the benchmark of the pace tests and for their tests."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import trialpace
from trialpace.api.forecast import Forecast
from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import plain_exposure
from trialpace.core.simulation import simulate_study
from trialpace.records.export import AsOf, Export, Reading, SiteList, Snapshot
from trialpace.records.homogeneity import Homogeneity
from trialpace.records.inputs import FirstSeen, ReportInputs
from trialpace.records.settings.forecast import ForecastSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.forecast.forecaster import Forecaster, prepare
from trialpace.tasks.forecast.homogeneity import check_pace
from trialpace.tasks.forecast.study import Study

START = dt.date(2023, 1, 1)
OUT_OF_REACH = 10**6
INTERVAL_AND_MEDIAN = (0.05, 0.5, 0.95)


def date(day: int) -> dt.date:
    return START + dt.timedelta(int(day))


def _dates(days: IntArray, unit: str = "D") -> np.ndarray:
    return (np.datetime64(START) + days).astype(f"datetime64[{unit}]").astype("datetime64[s]")


@dataclass(frozen=True)
class Simulated:
    """Methods take `days`, the number of days that the export covers, and keys of study.toml."""

    opens: IntArray
    site: IntArray
    day: IntArray
    entered: IntArray
    """The first day whose export shows each subject."""
    countries: int = 1
    months: bool = False
    site_list: bool = True

    def entered_late(self, delay_days: FloatArray, rng: np.random.Generator) -> "Simulated":
        return replace(self, entered=(self.day + rng.random(len(self.day)) + delay_days).astype(np.int64))

    def total(self, days: int) -> int:
        return int(np.sum(self.day < days))

    def enrollments(self, days: int) -> pd.DataFrame:
        shown = np.flatnonzero(self.entered < days)
        return pd.DataFrame(
            {
                "subject_id": [f"P{number}" for number in shown],
                "site_id": self.site[shown].astype(str),
                "enrolled_on": _dates(self.day[shown], "M" if self.months else "D"),
            }
        )

    def sites(self) -> pd.DataFrame:
        """Site i is in country i modulo `countries`."""
        site = np.arange(len(self.opens))
        countries = [f"Land {number:02}" for number in site % self.countries]
        return pd.DataFrame(
            {"site_id": site.astype(str), "country": countries, "activated_on": _dates(self.opens)}
        )

    def forecast(self, days: int, **settings: Any) -> Forecast:
        """As a user gets it."""
        enrollments = self.enrollments(days)
        if self.months:
            enrollments["enrolled_on"] = enrollments["enrolled_on"].dt.strftime("%Y-%m")
        given = {"as_of": date(days - 1), "sites": self.sites() if self.site_list else None}
        return trialpace.forecast(enrollments, OUT_OF_REACH, **given | settings)

    def study(
        self, days: int, exports: Sequence[int] = (), as_of: AsOf | None = None, **settings: Any
    ) -> Study:
        """What `forecast` fits, without the time that reading and validation take.

        `exports` are the as-of days of the study's snapshots.
        """
        return prepare(
            *self._tables(days, as_of),
            ForecastSettings(target=OUT_OF_REACH, **settings),
            self.arrivals([day for day in exports if day < days]) if exports else None,
        )

    def analysis(self, days: int, **settings: Any) -> Analysis:
        given = StudySettings(**{"target": OUT_OF_REACH, **settings})
        return Analysis(ReportInputs("", *self._tables(days), given))

    def _tables(self, days: int, as_of: AsOf | None = None) -> tuple[Snapshot, SiteList | None]:
        rows = self.enrollments(days).assign(row=0, country=None, month_only=self.months)
        export = Export(("simulated",), "", rows, Reading(layout="table", columns={}, counting=""), "")
        sites = self.sites().assign(row=0, planned_on=pd.NaT, closed_on=pd.NaT, cap=np.nan)
        snapshot = Snapshot(export, as_of or AsOf(day=date(days - 1), source="given"))
        return snapshot, SiteList("simulated", "", sites) if self.site_list else None

    def arrivals(self, exports: Sequence[int]) -> FirstSeen:
        shown = self.entered <= exports[-1]
        first_seen = np.array(exports)[np.searchsorted(exports, self.entered[shown])]
        subjects = pd.DataFrame({"enrolled_on": _dates(self.day[shown]), "first_seen_on": _dates(first_seen)})
        return FirstSeen(tuple(map(date, exports)), subjects)

    def pace(self, days: int, **settings: Any) -> Homogeneity:
        return check_pace(self.study(days, **settings))

    def further(self, days: int, until: int, **settings: Any) -> FloatArray:
        """The 5%, 50% and 95% quantiles of the enrollments from `days` to `until`, then their true number."""
        study = self.study(days, **settings)
        prediction = Forecaster(study, explained=False).predict()
        totals = [*prediction.totals([date(until - 1)], INTERVAL_AND_MEDIAN)[0], self.total(until)]
        return np.array(totals, dtype=float) - self.total(days)


def summary(result: Forecast) -> dict[str, Any]:
    """Gives the forecast's own keys of `to_dict()`, without the time that the advice takes."""
    return result._analysis.forecast.model_dump(mode="json")


def simulate(
    rng: np.random.Generator,
    sites: int,
    pace: FloatArray,
    rate: float | FloatArray = 0.04,
    cv: float = 1.2,
    opens: IntArray | None = None,
    batch: float = 1.0,
    **export: Any,
) -> Simulated:
    """`pace` is r(t) on each day, and `batch` the mean number of subjects who come together."""
    opens = np.zeros(sites, dtype=np.int64) if opens is None else opens
    rates = rate * (rng.gamma(cv**-2, cv**2, sites) if cv else np.ones(sites))
    site, day = simulate_study(rates, plain_exposure(opens, len(pace), pace), rng, batch)
    return Simulated(opens, site, day, day, **export)


def step(days: int, from_day: int = 0, ratio: float = 1.0, until_day: int | None = None) -> FloatArray:
    pace = np.ones(days)
    pace[from_day:until_day] = ratio
    return pace


def evenly(sites: int, over_days: int) -> IntArray:
    return np.arange(sites) * over_days // sites


def section_five(rng: np.random.Generator, pace: FloatArray | None = None, **export: Any) -> Simulated:
    """Anisimov and Oliver's example: the pace falls exponentially from 2.5 to 0.2 over 400 days."""
    pace = np.geomspace(2.5, 0.2, 400) if pace is None else pace
    return simulate(rng, 200, pace, 0.02, opens=evenly(200, 120), **export)


def curve_of_section_five() -> list[dict[str, Any]]:
    return [{"points": {date(0): 2.5, date(399): 0.2}, "form": "exponential"}]


def fast_sites_join(rng: np.random.Generator, **export: Any) -> Simulated:
    """100 sites from the start, and 100 that are three times as fast from day 150 to day 300."""
    opens = np.append(np.zeros(100, dtype=np.int64), 150 + evenly(100, 150))
    return simulate(rng, 200, step(300), np.repeat([0.01, 0.03], 100), opens=opens, **export)


def draws(count: int, one: Callable[[np.random.Generator], Any]) -> list[Any]:
    """The same seeds for every scenario: 0, 1, 2 and so on."""
    return [one(np.random.default_rng(seed)) for seed in range(count)]


def share(paces: Sequence[Homogeneity], *verdicts: str) -> float:
    return float(np.mean([pace.verdict in verdicts for pace in paces]))


@dataclass(frozen=True)
class Accuracy:
    """Of forecasts as `Simulated.further` gives them. Errors are the median's, relative to the truth."""

    coverage: float
    bias: float
    error: float

    @classmethod
    def of(cls, forecasts: Sequence[FloatArray]) -> "Accuracy":
        low, median, high, truth = np.transpose(forecasts)
        errors = median / truth - 1
        return cls(*np.mean([(low <= truth) & (truth <= high), errors, np.abs(errors)], axis=1).tolist())


PAUSE = [{"start": date(135), "end": date(164)}]
UNDATED = AsOf(day=date(180), source="last enrollment")
STEADY: dict[str, Callable[[np.random.Generator], Homogeneity]] = {
    "200 sites": lambda rng: simulate(rng, 200, step(180), 0.02).pace(180),
    "fast sites join": lambda rng: fast_sites_join(rng).pace(300),
    "fast sites join, no site list": lambda rng: fast_sites_join(rng, site_list=False).pace(300),
    "200 sites, batches of 3": lambda rng: simulate(rng, 200, step(180), 0.02, batch=3).pace(180),
    "joining, batches, no site list": lambda rng: fast_sites_join(rng, batch=3, site_list=False).pace(300),
    "8 sites, batches of 3": lambda rng: simulate(rng, 8, step(180), batch=3).pace(180),
    "weekdays only, 3,000 a window": lambda rng: simulate(
        rng, 100, np.resize([0.0, 1, 1, 1, 1, 1, 0], 187), 0.5
    ).pace(180 + int(rng.integers(7))),
    "a declared pause": lambda rng: simulate(rng, 60, step(181, 135, 0, 165)).pace(181, pauses=PAUSE),
    "months, batches": lambda rng: simulate(rng, 60, step(181), batch=3, months=True).pace(181),
    "months, batches, no site list": lambda rng: simulate(
        rng, 60, step(181), batch=3, months=True, site_list=False
    ).pace(181),
    "months, a declared pause": lambda rng: simulate(rng, 60, step(181, 135, 0, 165), months=True).pace(
        181, pauses=PAUSE
    ),
    "months, undated export": lambda rng: simulate(rng, 60, step(161), months=True).pace(161, as_of=UNDATED),
}
