"""Gathers a fitted model's answers into the record that is stored and reported."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from trialpace.core.arrays import IntArray
from trialpace.core.models.published import window_start
from trialpace.core.poisson_gamma import count_classes, expected_sites, fit_rates
from trialpace.records.forecast import (
    COMPLETION_LEVELS,
    NEAR_DAYS,
    Alternative,
    Completion,
    FanPoint,
    HistoryPoint,
    ModelSummary,
    OccupancyRow,
    StudyForecast,
)
from trialpace.records.settings.forecast import ModelName
from trialpace.records.settings.study import AdviceSettings
from trialpace.records.status import FINAL, StudyState
from trialpace.tasks.forecast.cohorts import cohort_forecasts, last_cohort
from trialpace.tasks.forecast.commitments import commitments, with_states
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.holds import Hold, hold_forecasts
from trialpace.tasks.forecast.homogeneity import UNTESTED, break_checks, periods
from trialpace.tasks.forecast.prediction import FAN_POINTS, StudyPrediction, fan_days, fan_length
from trialpace.tasks.forecast.regions import country_forecasts, latest_months, site_forecasts
from trialpace.tasks.forecast.screening import ScreeningData, screening_forecast
from trialpace.tasks.forecast.seasons import season_summaries
from trialpace.tasks.forecast.stopping import stop_advice
from trialpace.tasks.forecast.study import Study

MOST_PERIODS = 60
FEWEST_SITES_FOR_FIT_CHECK = 5
_SAME_PACE = 0.1
_DEFAULTS = AdviceSettings()


def summarize(
    forecaster: Forecaster, before: StudyForecast | None = None, shown: AdviceSettings = _DEFAULTS
) -> StudyForecast:
    """Gathers the forecast. Once the target is reached, its real date is every quantile, and none is made.

    `shown` gives the plan and the sites' names, which inform no forecast.
    """
    study, settings = forecaster.study, forecaster.study.settings
    if reached := study.finished_on:
        reason = f"The target was reached on {reached}, so there is nothing left to forecast."
        return _record(
            forecaster,
            shown,
            state="complete",
            model=ModelSummary(requested=settings.model, name="none", reason=reason),
            completion=dict.fromkeys(map(str, COMPLETION_LEVELS), reached),
            probability_on_time=None if settings.deadline is None else float(reached <= settings.deadline),
            probability_by_horizon=1.0,
        )

    def likely_finish(holds: Sequence[Hold]) -> dt.date | None:
        longer = forecaster.predict(holds=holds)
        return longer.completion_dates(settings.target, [0.5])[0] if longer else None

    prediction, screening = forecaster.predict(), forecaster.screening
    checks: dict[str, Any] = {
        "homogeneity": forecaster.homogeneity,
        "holds": hold_forecasts(study.holds, likely_finish),
        "breaks": break_checks(study, screening.lag_days if screening else 0),
    }
    if prediction is None:
        return _record(
            forecaster, shown, tested=True, **checks, state="too_few_data", model=forecaster.fit().model
        )
    completion = prediction.completion(settings.target)
    days = _fan_days(study, completion)
    return _record(
        forecaster,
        shown,
        prediction,
        before,
        tested=True,
        **checks,
        state="forecast",
        model=prediction.model,
        completion=completion,
        probability_on_time=prediction.probability_by(settings.target, settings.deadline),
        probability_by_horizon=prediction.probability_by(
            settings.target, study.date(study.days - 1 + HORIZON_DAYS)
        ),
        fan=prediction.fan(days),
        if_pace_holds=_if_pace_holds(forecaster, days) if settings.model == "auto" else None,
        occupancy=_occupancy(study),
    )


def summarize_ended(forecaster: Forecaster, state: StudyState, shown: AdviceSettings) -> StudyForecast:
    """Gathers what happened in a study that ended short of its target, with no forecast."""
    reason = f"The study is {state}, so there is nothing left to forecast."
    model = ModelSummary(requested=forecaster.study.settings.model, name="none", reason=reason)
    return _record(forecaster, shown, tested=True, state=state, model=model)


def alternative(forecaster: Forecaster, model: ModelName, days: Sequence[dt.date] = ()) -> Alternative | None:
    """Gives another model's answer, with its fan on `days`."""
    settings, prediction = forecaster.study.settings, forecaster.predict(model=model)
    if prediction is None:
        return None
    return Alternative(
        model=prediction.model.model_copy(update={"assumptions": ()}),
        completion=prediction.completion(settings.target),
        probability_on_time=prediction.probability_by(settings.target, settings.deadline),
        fan=prediction.fan(days) if days else (),
    )


def _if_pace_holds(forecaster: Forecaster, days: Sequence[dt.date]) -> Alternative | None:
    """Forecasts the sites now open, at fixed rates. It is None where the last window had no subject.

    The published rule may choose all the data. That passes for today's pace only where the two are close.
    """
    study = forecaster.study
    (ever, all_days), (lately, recent_days) = (
        map(np.sum, study.recruitment.totals(start))
        for start in (0, window_start(study.recruitment, study.settings.window_days))
    )
    if not lately:
        return None
    is_steady = forecaster.homogeneity.verdict not in ("slowing", "rising")
    is_average = is_steady and abs(np.log(lately * all_days / (ever * recent_days))) < _SAME_PACE
    return alternative(
        forecaster.beside(study.without_new_sites()), "procedure" if is_average else "window", days
    )


def _record(
    forecaster: Forecaster,
    shown: AdviceSettings,
    prediction: StudyPrediction | None = None,
    before: StudyForecast | None = None,
    *,
    tested: bool = False,
    **answer: Any,
) -> StudyForecast:
    """Joins the `answer` to what every forecast holds. `tested` says whether to test the countries' pace."""
    study, screening = forecaster.study, forecaster.screening
    days, counts = np.unique(study.enrollment_day, return_counts=True)
    stops = stop_advice(forecaster, prediction, before) if prediction else {}
    edges, future = _period_edges(study), _country_fan_days(study, answer.get("fan", ()))
    if prediction and study.countries:
        # The longest split among the countries comes first, since it serves all the shorter ones.
        last = HORIZON_DAYS if study.settings.country_targets else (future[-1] - study.as_of.day).days
        prediction.enrollment.by_country([last])
    promised, earlier = (
        commitments(study, prediction, shown.planned_totals),
        before.commitments if before else (),
    )
    promised = with_states(promised, earlier, shown.status, is_over=answer["state"] in FINAL)
    cohorts = cohort_forecasts(study, forecaster.cohorts if prediction else (), prediction, stops, promised)
    in_countries, at_sites = prediction.enrollment.by_country_and_site(NEAR_DAYS) if prediction else ({}, {})
    facts = {
        "homogeneity": UNTESTED,
        "completion": dict.fromkeys(map(str, COMPLETION_LEVELS)),
        "probability_on_time": None,
        "probability_by_horizon": None,
        "as_of": study.as_of.day,
        "enrolled": study.enrolled,
        "target": study.settings.target,
        "deadline": study.settings.deadline,
        "sites_open": int(study.open_now.sum()),
        "planned_sites": study.settings.planned_sites,
        "horizon": study.as_of.day + dt.timedelta(days=HORIZON_DAYS),
        "history": [
            HistoryPoint(day=study.date(day), enrolled=int(total))
            for day, total in zip(days, np.cumsum(counts), strict=True)
        ],
        "pace": periods(study, edges, np.ones(len(study.sites), dtype=bool)),
        "countries": country_forecasts(
            study,
            prediction,
            in_countries,
            promised,
            np.append(edges[:-1:2], edges[-1]),
            future,
            tested=tested,
        ),
        "sites": site_forecasts(study, at_sites, shown.calls.name_column),
        "months": latest_months(study) if study.has_sites else (),
        "commitments": promised,
        "screening": screening
        and screening_forecast(screening, _why_unused(forecaster, screening, prediction), stops.get(None)),
        "cohorts": cohorts,
        "seasons": season_summaries(study),
        "last_cohort": last_cohort(cohorts),
    }
    return StudyForecast.model_validate(facts | answer)


def _why_unused(
    forecaster: Forecaster, data: ScreeningData, prediction: StudyPrediction | None
) -> str | None:
    """Says why the forecast does not start from the screenings, if it does not."""
    if prediction is None:
        return data.unused_because or "there is no forecast"
    if any(source.screening for source in forecaster.sources()):
        return None
    return data.unused_because or (
        "no cohort has enough screenings, with the cohort named from the first day"
        if forecaster.cohorts
        else "there are too few screenings to show their pace"
    )


def _period_edges(study: Study) -> IntArray:
    """Splits the past into whole weeks, back from the as-of date.

    A short remainder joins the first period.
    """
    weeks = max(-(-study.days // (7 * MOST_PERIODS)), 4 if study.month_dates else 1 + (study.days > 180))
    return np.append(0, np.arange(study.days, min(study.days - 1, 7 * weeks // 2), -7 * weeks)[::-1])


def _fan_days(study: Study, completion: Completion) -> list[dt.date]:
    as_of = study.as_of.day
    soon = ((completion["0.1"] or as_of) - as_of).days
    length = fan_length(as_of, completion, study.settings.deadline, max(study.days, 365, 1.5 * soon))
    return fan_days(as_of, max(length, 28), FAN_POINTS * (3 if study.has_strong_season else 1))


def _country_fan_days(study: Study, fan: Sequence[FanPoint]) -> list[dt.date]:
    """Takes every second day of the study's fan, to just past a deadline ahead. Each further one is slow."""
    days, deadline = [point.day for point in fan], study.settings.deadline
    if deadline and deadline > study.as_of.day:
        days = days[: bisect_left(days, max(deadline, study.as_of.day + dt.timedelta(NEAR_DAYS))) + 1]
    return days[:-1:2] + days[-1:]


def _occupancy(study: Study) -> tuple[OccupancyRow, ...]:
    counts, exposure = study.recruitment.totals()
    counts, exposure = counts[exposure > 0], exposure[exposure > 0]
    rates = fit_rates(counts, exposure)
    if rates is None or len(counts) < FEWEST_SITES_FOR_FIT_CHECK:
        return ()
    starts = count_classes(int(counts.max()))
    observed = np.bincount(np.searchsorted(starts, counts, side="right") - 1)
    expected = expected_sites(rates.shape, rates.mean_per_day * exposure, starts)
    mosts = [*(int(start) - 1 for start in starts[1:]), None]
    return tuple(
        OccupancyRow(fewest=int(fewest), most=most, observed=int(seen), expected=round(float(mean), 3))
        for fewest, most, seen, mean in zip(starts, mosts, observed, expected, strict=True)
    )
