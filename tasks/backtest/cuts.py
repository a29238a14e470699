"""Cuts a study's record at past dates, and keeps only what a forecaster may know at each."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from trialpace.records.export import AsOf, Snapshot
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.events import EventSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis, rewind
from trialpace.tasks.validate.early_dates import as_counted

CUT_FRACTIONS = (0.3, 0.45, 0.6, 0.75)
LONGEST_SPANS = 8
MILESTONE = "nine tenths"
_KEPT_SETTINGS = (
    *("seed", "window_days", "level", "confirm_change", "trend_form", "trend_days", "covariates"),
    *("planned_rate_per_month", "country_caps", "pauses", "breaks", "season"),
)


@dataclass(frozen=True)
class Cut:
    """A study as it was known on a past day, and what then came."""

    inputs: ReportInputs
    horizons: tuple[dt.date, dt.date]
    """Halfway to the end, and the end."""
    further: tuple[int, int]
    """Enrollments after the cut, by each horizon."""
    longest_days: int

    @property
    def horizon_days(self) -> list[int]:
        return [(day - self.inputs.snapshot.as_of.day).days for day in self.horizons]


def cut_study(
    inputs: ReportInputs, fractions: Sequence[float] = CUT_FRACTIONS, *, known_openings: bool = False
) -> list[Cut]:
    """Cuts a record at these fractions of its span.

    The final number of sites is the one thing that a cut knows of its future, unless `known_openings`.
    """
    snapshot, sites = as_counted(inputs.snapshot, inputs.sites)
    rows = snapshot.export.enrollments
    rows = rows[rows["enrolled_on"] <= pd.Timestamp(snapshot.as_of.day)]
    if rows.empty:
        return []
    dates, months = rows["enrolled_on"], bool(rows["month_only"].any())

    def settled(day: dt.date) -> dt.date:
        """Moves a day to its month's end where only months are known, whose subjects cannot be split."""
        return (pd.Timestamp(day) + pd.offsets.MonthEnd(0)).date() if months else day

    first, last = dates.min().date(), settled(dates.max().date())
    span = (last - first).days + 1
    final_sites = set(rows["site_id"].dropna())
    if sites is not None:
        final_sites |= set(sites.sites["site_id"][sites.sites["activated_on"] <= pd.Timestamp(last)])
    days = {settled(first + dt.timedelta(days=round(fraction * span) - 1)) for fraction in fractions}
    kept = {name: getattr(inputs.settings, name) for name in _KEPT_SETTINGS}
    settings = StudySettings(**kept, target=len(rows), planned_sites=len(final_sites) or None)
    whole = Snapshot(replace(snapshot.export, screenings=None), AsOf(day=last, source="given"))
    inputs, cuts = ReportInputs(inputs.study, whole, sites, settings), []
    for day in sorted(day for day in days if first <= day < last):
        known = dates <= pd.Timestamp(day)
        halfway = settled(day + dt.timedelta(days=max(1, round((last - day).days / 2))))
        further = int((~known & (dates <= pd.Timestamp(halfway))).sum()), int((~known).sum())
        then = rewind(inputs, day, known_openings=known_openings)
        cuts.append(Cut(then, (halfway, last), further, LONGEST_SPANS * span))
    return cuts


def cut_events(inputs: ReportInputs) -> list[tuple[ReportInputs, int]]:
    """Cuts a record at CUT_FRACTIONS of its events. Each comes with the days that it took to the milestone.

    That is nine tenths of the events. A cut knows the final numbers of subjects and sites, and that those
    never seen again have dropped out.
    """
    export, as_of = inputs.snapshot.export, inputs.snapshot.as_of.day
    if export.follow_up is None:
        return []
    settings = inputs.settings.model_copy(update={"state": "recruiting", "cohorts": {}, "plan": None})
    days = Analysis(replace(inputs, settings=settings)).events.days
    if not days:
        return []
    last_seen = export.follow_up["last_contact_on"].where(export.follow_up["event_on"].isna())
    follow_up = export.follow_up.assign(dropped_out_on=export.follow_up["dropped_out_on"].fillna(last_seen))
    target, rows = math.ceil(0.9 * len(days)), export.enrollments
    assumed = (settings.events or EventSettings()).model_dump(include={"median_days", "dropout_per_year"})
    settings = StudySettings(
        **{name: getattr(settings, name) for name in (*_KEPT_SETTINGS, "follow_up_days")},
        target=int((rows["enrolled_on"] <= pd.Timestamp(as_of)).sum()),
        planned_sites=rows["site_id"].nunique() or None,
        events=EventSettings(targets={MILESTONE: target}, **assumed),
    )
    whole = Snapshot(replace(export, screenings=None, follow_up=follow_up), inputs.snapshot.as_of)
    cuts = sorted({days[math.ceil(fraction * len(days)) - 1] for fraction in CUT_FRACTIONS})
    return [
        (rewind(ReportInputs(inputs.study, whole, inputs.sites, settings), day), waited)
        for day in cuts
        if (waited := (days[target - 1] - day).days) > 0
    ]
