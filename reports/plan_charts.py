"""Draws the charts of a plan's report."""

import math
from collections.abc import Sequence

from trialpace.records.forecast import FanPoint
from trialpace.records.plan import CountryPlan, Feasibility, PlanForecast, RateFit, TrialComparison
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports.chart import (
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Rule,
    Tone,
    date_axis,
    number_axis,
    ordinals,
)
from trialpace.reports.fan_chart import HEADROOM, deadline_rule, fan_marks, target_rule
from trialpace.reports.plan_tables import country_name

_TONES: tuple[Tone, ...] = ("accent", "second", "good", "warn", "bad", "ink")


def enrollment_chart(plan: PlanForecast, alt: str) -> Chart:
    fan, target = plan.uncertain_pace.fan, target_rule(plan.target)
    return Chart(
        alt=f"Chart of planned enrollment over time. {alt}",
        x=date_axis(plan.start, fan[-1].day),
        y=number_axis(plan.target * HEADROOM, "Subjects enrolled"),
        marks=(*fan_marks(fan, "Likely enrollment"), target, *_deadline(plan)),
        caption="The bands allow for other rates and a changing pace. Sites are taken to open as planned.",
        tall=True,
    )


def country_chart(plan: PlanForecast, country: CountryPlan) -> Chart:
    name = country_name(country)
    days, high = ordinals(point.day for point in country.fan), _level(country.fan, "0.95")
    band = Band(days, _level(country.fan, "0.05"), high, "outer", "90% range")
    return Chart(
        alt=f"Chart of planned enrollment over time: {name}.",
        x=date_axis(plan.start, country.fan[-1].day),
        y=number_axis(max(high) * 1.05, f"{name}: subjects enrolled"),
        marks=(band, Line(days, _level(country.fan, "0.5"), "accent", "Likely"), *_deadline(plan)),
    )


def best_sites_chart(plan: PlanForecast) -> Chart:
    shares = plan.performance.subjects_by_best_sites
    x, y = [0, *(100 * float(key) for key in shares)], [0, *(100 * share for share in shares.values())]
    return Chart(
        alt="Chart of the share of subjects against the share of sites, from the best site down.",
        x=number_axis(100, "Share of sites, best first", unit="%"),
        y=number_axis(100, "Share of subjects", unit="%"),
        marks=(
            Line([0, 100], [0, 100], "muted", "If all enrolled alike", "dashed"),
            Line(x, y, label="Expected"),
        ),
    )


def ellipse_charts(history: Feasibility) -> list[Chart]:
    fits = [(trial.name, trial.fit) for trial in history.trials if trial.fit]
    if len(history.trials) > 1:
        fits.append(("All trials", history.fit))
    if history.shared_fit:
        fits.append(("Returning sites", history.shared_fit))
    ellipses = [_ellipse(name, fit, at) for at, (name, fit) in enumerate(fits) if fit.shape_error is not None]
    if not ellipses:
        return []
    chart = Chart(
        alt="Chart of the 95% confidence regions of the shape and the mean rate.",
        x=number_axis(
            1.1 * max(max(ellipse.x) for ellipse in ellipses), "Shape (higher: sites more alike)", whole=False
        ),
        y=number_axis(1.1 * max(max(ellipse.y) for ellipse in ellipses), "Mean rate a month", whole=False),
        marks=tuple(ellipses),
        caption="95% confidence regions.",
    )
    return [chart]


def comparison_chart(pair: TrialComparison) -> Chart:
    x, y = ([rates[side] * DAYS_PER_MONTH for rates in pair.rates_per_day.values()] for side in (0, 1))
    high = 1.05 * max(*x, *y)
    marks: list[Mark] = [Line([0, high], [0, high], "muted", "Equal rates", "dashed")]
    if line := pair.regression:
        start = line.intercept * DAYS_PER_MONTH
        marks.append(Line([0, high], [start, start + line.slope * high], "second", "Least-distance line"))
    return Chart(
        alt=f"Chart of each shared site's rate in {pair.second} against its rate in {pair.first}.",
        x=number_axis(high, f"Rate a month in {pair.first}", whole=False),
        y=number_axis(high, f"Rate a month in {pair.second}", whole=False),
        marks=(*marks, Dots(x, y, label="Site", names=list(pair.rates_per_day))),
    )


def _ellipse(name: str, fit: RateFit, index: int) -> Line:
    turns = [step * math.tau / 60 for step in range(61)]
    across, up = fit.ellipse_radius * (fit.shape_error or 0), fit.ellipse_radius * fit.mean_rate_error
    return Line(
        [fit.shape + across * math.cos(turn) for turn in turns],
        [(fit.mean_rate_per_day + up * math.sin(turn)) * DAYS_PER_MONTH for turn in turns],
        _TONES[index % len(_TONES)],
        name,
        "dashed" if index % 2 else "solid",
    )


def _level(fan: Sequence[FanPoint], level: str) -> list[int]:
    return [point.quantiles[level] for point in fan]


def _deadline(plan: PlanForecast) -> list[Rule]:
    return [deadline_rule(plan.deadline)] if plan.deadline else []
