"""A study's events and follow-up so far, and the hazards that are fitted to them."""

import datetime as dt
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from trialpace.core.arrays import IntArray
from trialpace.core.events import hazards
from trialpace.core.events.counts import EventModel
from trialpace.core.events.follow_up import FollowUp, follow_up_of
from trialpace.core.forecast.entry_delay import PROMPT, EntryDelay, possible_delays
from trialpace.core.forecast.expected import knot_days
from trialpace.core.random import Stream, random_stream
from trialpace.records.events import SurvivalPoint
from trialpace.records.export import Export
from trialpace.records.inputs import FirstSeen
from trialpace.records.settings.events import LAST_VISIT, EventSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import plural
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.study import Study, entry_delay

FEWEST_EVENTS = 5
_USUAL_DELAY_DAYS = 30
_FEWEST_WATCHED = 10
"""Once this many events have come in since the first export, the exports themselves tell the delay."""


def event_model(
    follow_up: FollowUp,
    settings: EventSettings,
    follow_up_days: int | None,
    seed: int,
    knots: IntArray,
    delays: Mapping[EntryDelay, float] | None = None,
) -> EventModel:
    """Fits the hazards, with the protocol's assumptions as their priors."""
    median, rng = settings.median_days, random_stream(seed, Stream.EVENTS)
    priors = (
        hazards.assumed_median(median) if median else hazards.UNKNOWN_EVENTS,
        hazards.assumed_dropout(settings.dropout_per_year),
    )
    fitted = hazards.fit_hazards(follow_up, priors, delays or {PROMPT: 1}, follow_up_days or np.inf, rng)
    return EventModel(fitted, follow_up, knots, rng)


class StudyEvents:
    """One study's events. The hazards are fitted once, and serve every what-if."""

    def __init__(
        self, study: Study, export: Export, settings: StudySettings, arrivals: FirstSeen | None = None
    ) -> None:
        self.study, self.settings, self.declared = study, settings, settings.events or EventSettings()
        self._export, self._arrivals, self._as_of = export, arrivals, study.as_of.day

    @property
    def milestone_names(self) -> list[str]:
        """Lists the event targets from the smallest on, then the last visit."""
        targets = sorted(self.declared.targets, key=self.declared.targets.__getitem__)
        return targets + [LAST_VISIT] * bool(self.settings.follow_up_days)

    @cached_property
    def days(self) -> list[dt.date]:
        """Lists the day of each event that counts, in order."""
        days = self._subjects["event_on"].to_numpy()[self.follow_up.had_event]
        return list(np.sort(days).astype("datetime64[D]").tolist())

    @property
    def at_risk(self) -> int:
        return int(self.follow_up.at_risk.sum())

    @property
    def are_too_few(self) -> bool:
        """Says whether the export was read for events, and neither they nor the protocol give a hazard."""
        is_read = self._export.follow_up is not None
        return is_read and len(self.days) < FEWEST_EVENTS and not self.declared.median_days

    @cached_property
    def problem(self) -> str | None:
        """Says why no hazard can be fitted, if none can."""
        if self._export.follow_up is None:
            return "This export was read before events were asked for. The next export will bring them."
        if self.are_too_few:
            return (
                f"A forecast needs {FEWEST_EVENTS} events, or the protocol's median time to an event "
                "(median_days under [events])."
            )
        if (median := self.declared.median_days) and not self.days:
            expected = np.sum(1 - 0.5 ** (self.follow_up.free_days / median))
            if expected >= 2 * FEWEST_EVENTS:
                return (
                    f"No event is recorded, where the protocol's median would have brought about "
                    f"{expected:,.0f}. Check that the export's column of events is filled in."
                )
        return None

    def reached_on(self, total: int) -> dt.date | None:
        """Finds the first day with `total` events."""
        return self.days[total - 1] if len(self.days) >= total else None

    def overdue(self) -> tuple[dict[str, int], int]:
        """Counts each site's overdue subjects, most first, and gives the days without contact that make one.

        Once every target is reached, nobody is overdue.
        """
        if all(map(self.reached_on, self.declared.targets.values())):
            return {}, 0
        follow_up = self.follow_up
        sites = self._subjects["site_id"][follow_up.at_risk & (follow_up.lateness > 0)].value_counts()
        return {str(site): int(count) for site, count in sites.items()}, round(follow_up.overdue_days)

    @cached_property
    def _subjects(self) -> pd.DataFrame:
        """Joins the enrollments up to the as-of date with their follow-up, less those not at risk."""
        rows, dates = self._export.enrollments, ["event_on", "dropped_out_on", "last_contact_on"]
        rows = rows[rows["enrolled_on"] <= pd.Timestamp(self._as_of)].reset_index(drop=True)
        if (known := self._export.follow_up) is None:
            known = pd.DataFrame(columns=["subject_id", *dates])
        elif self._export.reading.lists_at_risk:
            rows = rows[rows["subject_id"].isin(known["subject_id"])].reset_index(drop=True)
        own = known.set_index("subject_id")[dates].reindex(rows["subject_id"]).astype("datetime64[s]")
        return rows.join(own.reset_index(drop=True))

    @cached_property
    def delay(self) -> EntryDelay | None:
        """Gives the delay of entry as stated, or as the study's exports have shown it. None is unknown."""
        arrivals, stated, watched = self._arrivals, self.declared.entry_delay_days, 0
        if arrivals and arrivals.snapshot_days:
            watched = np.sum(arrivals.subjects["first_seen_on"] > pd.Timestamp(arrivals.snapshot_days[0]))
        if stated is None and watched < _FEWEST_WATCHED:
            return None
        return entry_delay(arrivals, stated, _USUAL_DELAY_DAYS) or PROMPT

    @cached_property
    def follow_up(self) -> FollowUp:
        rows = self._subjects.assign(as_of=pd.Timestamp(self._as_of))
        on_study, event, dropout, contact = (
            (rows[column] - rows["enrolled_on"]).dt.days.to_numpy(dtype=float, na_value=np.nan)
            for column in ("as_of", "event_on", "dropped_out_on", "last_contact_on")
        )
        longest = self.settings.follow_up_days or np.inf
        return follow_up_of(on_study, event, dropout, contact, longest)

    @cached_property
    def model(self) -> EventModel:
        settings, knots = self.settings, knot_days(HORIZON_DAYS)
        delays = {self.delay: 1.0} if self.delay else possible_delays(self.follow_up.contact_lag_days)
        return event_model(
            self.follow_up, self.declared, settings.follow_up_days, settings.seed, knots, delays
        )

    def survival(self) -> tuple[SurvivalPoint, ...]:
        """Puts the fitted share without an event beside the observed one."""
        follow_up = self.follow_up
        last = max(1.25 * follow_up.free_days.max(initial=0), 180)
        days = np.unique(np.linspace(0, min(last, self.settings.follow_up_days or last), 41).round())
        observed, followed = hazards.kaplan_meier(follow_up.free_days, follow_up.had_event, days)
        fitted = np.quantile(self.model.hazards.survival(days), (0.1, 0.5, 0.9), axis=0).round(4)
        return tuple(
            SurvivalPoint(days=day, observed=seen if count >= 5 else None, low=low, fitted=middle, high=high)
            for day, seen, count, low, middle, high in zip(
                days, observed.round(4), followed, *fitted, strict=True
            )
        )

    def assumptions(self) -> Iterator[str]:
        """Says what the forecast of events assumes."""
        follow_up = self.follow_up
        yield "The arms are pooled, and later subjects fare as earlier ones did at the same time on study."
        if median := self.declared.median_days:
            yield f"The protocol's median of {median:g} days is a first guess, which the data take over."
        if days := self.settings.follow_up_days:
            yield f"No event counts after {plural(days, 'day')} on study."
        low, likely, high = np.quantile([one.mean_days for one in self.model.hazards.delays], (0.1, 0.5, 0.9))
        if self.delay is None and high >= 0.5:
            yield (
                f"No delay of entry is stated. The export's last months suggest that events are {low:.0f} "
                f"to {high:.0f} days late on average. If you know, set entry_delay_days under [events]."
            )
        elif likely >= 0.5:
            yield f"Events reach the export about {likely:.0f} days late on average."
        if high >= 0.5:
            yield "The forecast allows for those not yet entered. Its dates are those on which events happen."
        if overdue := int(np.sum(follow_up.lateness > 0)):
            yield (
                f"{plural(overdue, 'subject has', 'subjects have')} not been seen for over "
                f"{follow_up.overdue_days:.0f} days. The longer the silence, the likelier that they are lost."
            )
