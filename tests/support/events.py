"""Simulated trials with constant hazards, whose future is known. They share no code with the product."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.support.pace_studies import START, date
from trialpace.records.export import AsOf, Export, Reading, Snapshot
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.forecast.milestones import Milestones


def dates(days):
    return pd.Timestamp(START) + pd.to_timedelta(np.floor(days), unit="D")


@dataclass(frozen=True)
class EventTrial:
    """All are days from the start. An event or a dropout that does not happen is NaN."""

    enrolled: np.ndarray
    event: np.ndarray
    dropout: np.ndarray
    entered: np.ndarray

    def export(self, day):
        """Gives the export made at the end of a day."""
        rows = pd.DataFrame(
            {
                "subject_id": [f"P-{number:05}" for number in range(len(self.enrolled))],
                "site_id": [f"C{number % 8}" for number in range(len(self.enrolled))],
                "enrolled_on": dates(self.enrolled),
                "event_on": dates(np.where(self.entered < day + 1, self.event, np.nan)),
                "dropped_out_on": dates(np.where(self.dropout < day + 1, self.dropout, np.nan)),
            }
        )
        return rows[self.enrolled < day + 1]

    def day_of(self, events):
        return int(np.sort(self.event)[events - 1])

    def analysis(self, day, **settings):
        """Analyzes an export, without the time that reading and validation take."""
        rows = self.export(day).assign(row=0, country=None, month_only=False, last_contact_on=pd.NaT)
        reading = Reading(layout="table", columns={}, counting="")
        export = Export(
            ("simulated",),
            "",
            rows.drop(columns=["event_on", "dropped_out_on", "last_contact_on"]),
            reading,
            "",
            follow_up=rows,
        )
        snapshot = Snapshot(export, AsOf(day=date(day), source="given"))
        return Analysis(
            ReportInputs(None, snapshot, None, StudySettings(target=len(self.enrolled), **settings))
        )


def event_trial(rng, subjects=400, a_day=1.0, median_days=400, dropout_a_day=1e-4, delay_days=0):
    enrolled = np.cumsum(rng.exponential(1 / a_day, subjects))
    event = enrolled + rng.exponential(median_days / np.log(2), subjects)
    dropout = enrolled + rng.exponential(1 / dropout_a_day, subjects)
    event, dropout = np.where(event < dropout, event, np.nan), np.where(event < dropout, np.nan, dropout)
    return EventTrial(enrolled, event, dropout, event + rng.exponential(delay_days, subjects))


def holds_its_date(trial, day, events, levels=(0.05, 0.95), **settings):
    """Says whether the interval of a milestone holds its true day."""
    analysis = trial.analysis(day, events={"targets": {"final": events}, **settings}, model="constant")
    enrollment = analysis.predict() if day < trial.enrolled[-1] else None
    final = Milestones(analysis.events, enrollment, len(trial.enrolled)).goal("final")
    early, late = final.dates(levels)
    return early <= date(trial.day_of(events)) <= (late or date(10**5))
