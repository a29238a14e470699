"""Where a finished record is cut, and what a forecaster may know at each cut."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from trialpace.records.export import AsOf, SiteList, Snapshot
from trialpace.records.forecast_settings import ForecastSettings
from trialpace.tasks.project import Study, prepare

CUT_FRACTIONS = (0.3, 0.45, 0.6, 0.75)
LONGEST_SPANS = 8


@dataclass(frozen=True)
class Cut:
    """A study as it was known on a past day, and what then came."""

    study: Study
    horizons: tuple[dt.date, dt.date]
    """Halfway to the end, and the end."""
    further: tuple[int, int]
    """Enrollments after the cut, by each horizon."""
    longest_days: int

    @property
    def horizon_days(self) -> list[int]:
        return [(day - self.study.as_of.day).days for day in self.horizons]


def cut_study(
    snapshot: Snapshot,
    sites: SiteList | None,
    settings: ForecastSettings,
    fractions: Sequence[float] = CUT_FRACTIONS,
    *,
    known_openings: bool = False,
) -> list[Cut]:
    """The final number of sites is the one thing that a cut knows of its future, unless `known_openings`."""
    rows = snapshot.export.enrollments
    rows = rows[rows["enrolled_on"] <= pd.Timestamp(snapshot.as_of.day)]
    if rows.empty:
        return []
    dates, months = rows["enrolled_on"], bool(rows["month_only"].any())

    def settled(day: dt.date) -> dt.date:
        """A month's subjects cannot be split at a day within it."""
        return (pd.Timestamp(day) + pd.offsets.MonthEnd(0)).date() if months else day

    first, last = dates.min().date(), settled(dates.max().date())
    span = (last - first).days + 1
    final_sites = {
        *rows["site_id"].dropna(),
        *(() if sites is None else _ever_opened(sites, last, known_openings)),
    }
    cuts = []
    for day in sorted(
        {settled(first + dt.timedelta(days=round(fraction * span) - 1)) for fraction in fractions}
    ):
        if not first <= day < last:
            continue
        known = dates <= pd.Timestamp(day)
        past = Snapshot(replace(snapshot.export, enrollments=rows[known]), AsOf(day=day, source="given"))
        changes = {
            "target": len(rows),
            "planned_sites": len(final_sites) or None,
            "coming_sites": (),
            "entry_delay_days": None,
            "pauses": tuple(pause for pause in settings.pauses if pause.start <= day),
        }
        then = None if sites is None else _site_list_on(sites, day, known_openings)
        halfway = settled(day + dt.timedelta(days=max(1, round((last - day).days / 2))))
        further = int((~known & (dates <= pd.Timestamp(halfway))).sum()), int((~known).sum())
        cuts.append(
            Cut(
                prepare(past, then, settings.model_copy(update=changes)),
                (halfway, last),
                further,
                LONGEST_SPANS * span,
            )
        )
    return cuts


def _ever_opened(sites: SiteList, last: dt.date, known_openings: bool) -> list[str]:
    table = sites.sites
    return list(table["site_id"][(table["activated_on"] <= pd.Timestamp(last)) | known_openings])


def _site_list_on(sites: SiteList, day: dt.date, known_openings: bool) -> SiteList:
    table, moment = sites.sites, pd.Timestamp(day)
    table = table.assign(closed_on=table["closed_on"].where(table["closed_on"] <= moment))
    if not known_openings:
        table = table.assign(activated_on=table["activated_on"].where(table["activated_on"] <= moment))
    return replace(sites, sites=table)
