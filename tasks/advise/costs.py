"""A study's costs: what its sites are paid, and the cost to come, by month and to the finish."""

import datetime as dt
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from trialpace.core.advice.spend import subjects_cost, until_finish
from trialpace.core.recruitment import NEVER
from trialpace.records import wording
from trialpace.records.finding import Finding
from trialpace.records.forecast import COMPLETION_LEVELS, StudyForecast
from trialpace.records.levers import Span
from trialpace.records.names import country_code, misspelled
from trialpace.records.settings.advice import Costs
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.settings.study import AdviceSettings
from trialpace.records.spend import SpendMonth
from trialpace.tasks.advise.new_sites import unnamed_sites
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.open_sites import open_sites
from trialpace.tasks.forecast.prediction import by_level
from trialpace.tasks.forecast.study import Study


def costs_with_known_names(costs: Costs, study: Study) -> Costs:
    """Spells the countries of [costs] as the study does."""
    countries = {
        name if name in study.countries else country_code(name): own for name, own in costs.countries.items()
    }
    return costs.model_copy(update={"countries": countries})


def paid_spans(study: Study, settings: AdviceSettings) -> list[Span]:
    """Lists the days from now between which each site is paid, for the options and the page's what-if.

    A site is paid for while open, and one with no date opens with the new ones. Unnamed ones come as one.
    """
    costs, start_up, spans = settings.costs, settings.start_up_days, []
    for at in np.flatnonzero(study.named & (study.closes > study.days)).tolist():
        (site, country), opens = study.places[at], int(study.opens[at])
        start = start_up if opens == NEVER else max(opens - study.days, 0)
        spans.append((site, start, max(int(study.closes[at]) - study.days, start), costs.of_site(country)[1]))
    spans.append((None, start_up, NEVER, unnamed_sites(study) * costs.site_month))
    return [
        Span(site=site, start=start, end=end, per_day=monthly / DAYS_PER_MONTH)
        for site, start, end, monthly in spans
        if monthly
    ]


def spend_to_come(forecaster: Forecaster, forecast: StudyForecast, costs: Costs) -> tuple[SpendMonth, ...]:
    """Lists the months until 9 futures in 10 have finished. One more entry has what the others cost."""
    prediction = forecaster.predict() if costs.prices_subjects and forecast.state == "forecast" else None
    if prediction is None:
        return ()
    as_of = forecast.as_of
    last = (forecast.completion["0.9"] or forecast.horizon) + pd.offsets.MonthEnd(0)
    ends = pd.date_range(as_of + dt.timedelta(1), last, freq="ME").date
    dates = [*(day for day in ends if day < forecast.horizon), forecast.horizon]
    days = np.array([(day - as_of).days for day in dates])
    finish = np.minimum(prediction.finish_days(forecast.target), days[-1])

    differ = any(own.subject_cost is not None for own in costs.countries.values())
    totals = prediction.enrollment.by_country(days) if differ else {None: prediction.further.at(days)}
    prices = np.array([costs.of_subject(name) or 0.0 for name in totals])
    sites, study = open_sites(forecaster, prediction, until_full=True)
    opening, monthly = np.array([costs.of_site(name) for name in (*study.countries, None)]).T
    parts = {
        "subjects": subjects_cost(
            np.array([*totals.values()]), prices, prediction.to_enroll(forecast.target)
        ),
        "site_months": until_finish(
            partial(sites.site_days, since=0, prices=monthly / DAYS_PER_MONTH), days, finish
        ),
        "site_openings": until_finish(partial(sites.opening_cost, prices=opening), days, finish),
    }
    total = np.sum([*parts.values()], axis=0)
    means = {name: np.diff(part.mean(axis=1), prepend=0).round(2) for name, part in parts.items()}
    return tuple(
        SpendMonth(
            day=dates[at],
            quantiles=by_level(total[at], COMPLETION_LEVELS, 2),
            in_month=by_level(own, COMPLETION_LEVELS, 2),
            **{name: mean[at] for name, mean in means.items()},
        )
        for at, own in enumerate(np.diff(total, axis=0, prepend=0))
    )


def cost_findings(study: Study, costs: Costs) -> Iterator[Finding]:
    """Warns of an unknown country in [costs], and of subjects whom the cost to come leaves out."""
    for name, own in costs.countries.items():
        if name not in study.countries and (own.most_new_sites is None or misspelled(name, study.countries)):
            message = (
                f"[costs] names the country {wording.quoted(name)}, where the study has no site, so it has "
                f"no effect.{wording.did_you_mean(name, study.countries)} Correct the name or, for a new "
                "country, give most_new_sites."
            )
            yield Finding(severity="warning", code="unknown_name", message=message)
    if costs.prices_subjects and costs.subject_cost is None:
        names = [wording.country_in_text(name) for name in study.countries if costs.of_subject(name) is None]
        if names or not study.countries:
            message = (
                f"[costs] has no subject_cost for {wording.listing(names) or 'subjects without a country'}, "
                "so the cost to come leaves those subjects out. Add a subject_cost for the whole study."
            )
            yield Finding(severity="warning", code="unpriced_subjects", message=message)
