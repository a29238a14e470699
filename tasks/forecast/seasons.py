"""The time of year: a season that is declared or learned, and the dip at the turn of the year."""

import datetime as dt
from dataclasses import replace

import numpy as np

from trialpace.core.models.season import Season, learn_season
from trialpace.records.forecast import SeasonSummary
from trialpace.tasks.forecast.calendars import SOUTHERN
from trialpace.tasks.forecast.study import Study

_LONGEST_HOLIDAY_DAYS = 62


def with_seasons(study: Study) -> Study:
    """Gives a study its season and, under `auto`, its given r(t). Each hemisphere learns its own season."""
    settings = study.settings
    if settings.model == "auto":
        study = replace(study, curves=settings.rate_curves)
    if isinstance(settings.season, tuple):
        return replace(study, seasons=(Season(months=settings.season),))
    if settings.season == "none" or settings.model != "auto":
        return study
    southern = np.array([country in SOUTHERN for _, country in study.places], dtype=bool)
    groups = [~southern, southern] if southern.any() and not southern.all() else [np.ones_like(southern)]
    records = (study.recruitment.of_sites(np.flatnonzero(group)) for group in groups)
    dips = not _declares_the_turn(study)
    return replace(
        study, seasons=tuple(learn_season(one, study.first_day, turn_of_year=dips) for one in records)
    )


def season_summaries(study: Study) -> list[SeasonSummary]:
    """Summarizes each season by month."""
    return [
        SeasonSummary(
            declared=isinstance(study.settings.season, tuple),
            factors=tuple(season.by_month.round(3)),
            clear=season.is_clear,
            log_sds=tuple(np.sqrt(season.covariance.diagonal().clip(0)).round(3)),
            turn_of_year=round(season.turn_of_year, 3),
        )
        for season in study.seasons
    ]


def season_assumptions(study: Study) -> list[str]:
    """Says what the forecast assumes of the time of year."""
    summaries, notes = season_summaries(study), []
    if any(one.is_marked for one in summaries):
        source = "declared in the settings" if summaries[0].declared else "that the record shows"
        notes.append(f"The season {source} comes back every year.")
    if summaries and (turn := summaries[0].turn_of_year) != 1:
        notes.append(f"The two weeks from 21 December bring about {turn:.0%} of the usual subjects.")
    return notes


def _declares_the_turn(study: Study) -> bool:
    """Says whether a pause already stands for the dip at the turn of the year, which must not count twice."""
    years = range(study.date(0).year - 1, study.as_of.day.year + 2)
    return any(
        (pause.yearly or pause.pace) and (end - start).days <= _LONGEST_HOLIDAY_DAYS
        for pause in study.settings.pauses
        if not (pause.countries or pause.sites)
        for year in years
        for start, end in pause.spans(dt.date(year, 12, 27), dt.date(year, 12, 27))
    )
