"""Turns the tables of results into DataFrames, whose columns are named as in the JSON.

A table has the same columns whether or not it has rows.
"""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from trialpace.records.advice import Cause, Performance
from trialpace.records.backtest import BacktestScores
from trialpace.records.base import Record, as_date
from trialpace.records.errors import InputError
from trialpace.records.forecast import COMPLETION_LEVELS, FAN_LEVELS, FanPoint
from trialpace.records.plan import PlanForecast
from trialpace.records.power import RatePower, RateTestPower
from trialpace.records.report import Comparison, StudyReport, advice_of
from trialpace.records.supply import SupplyPlan, SupplyTotals

_ANSWER = (*(f"completion.{level}" for level in COMPLETION_LEVELS), "probability_on_time")
_OUTLOOK = ("further.low", "further.median", "further.high", "counted", "expected", "flag")
_DATES = ("day", "as_of", *_ANSWER[:-1])


def future_days(days: Iterable[dt.date], first: dt.date, horizon_days: int) -> list[dt.date]:
    """Checks the days of which futures are asked for, and puts them in order."""
    listed = days if isinstance(days, Iterable) and not isinstance(days, str) else [days]
    dates, last = sorted({as_date(day, "days") for day in listed}), first + dt.timedelta(horizon_days)
    if not (dates and first <= dates[0] and dates[-1] <= last):
        raise InputError(f"days must be a list of dates from {first} to {last}.")
    return dates


def report_frames(report: StudyReport) -> dict[str, pd.DataFrame]:
    forecast, advice = report.forecast, advice_of(report)
    baseline = forecast.model_dump(include={"model", "completion", "probability_on_time"})
    held = [forecast.if_pace_holds] if forecast.if_pace_holds else []
    return {
        "history": _frame(_rows(forecast.history), ["day", "enrolled"]),
        "fan": _fan(forecast.fan),
        "countries": _frame(
            _with_performance(forecast.countries, "country", advice.site_performance.countries),
            ["country", "enrolled", "sites_open", *_OUTLOOK, "homogeneity.verdict", "target", *_ANSWER],
        ),
        "sites": _frame(
            _with_performance(forecast.sites, "site_id", advice.site_performance.sites),
            ["site_id", "country", "enrolled", "opened_on", "closed_on", "last_enrolled_on", *_OUTLOOK],
        ),
        "tests": _frame(_rows(forecast.homogeneity.tests), ["name", "p_upper", "p_lower"]),
        "models": _frame(
            [baseline, *_rows([*held, *advice.other_models])], ["model.requested", "model.name", *_ANSWER]
        ),
        "scenarios": _frame(
            [{"name": "baseline", "days_later": 0, **baseline}, *_rows(advice.scenarios)],
            ["name", *_ANSWER, "days_later"],
        ),
        "track_record": _frame(
            _rows(advice.track_record),
            ["as_of", "replayed", *_ANSWER[:-1], "checked_on", "low", "median", "high", "actual", "within"],
        ),
        "milestones": _frame(
            [{"name": name, **one.model_dump()} for name, one in report.milestones.items()],
            ["name", "events", "observed", "reached_on", *_ANSWER],
        ),
    }


def edition_frames(edition: StudyReport) -> dict[str, pd.DataFrame]:
    frames = report_frames(edition)
    return {name: frames[name] for name in ("countries", "sites")}


def plan_frames(plan: PlanForecast) -> dict[str, pd.DataFrame]:
    counts = [f"at_deadline.{name}" for name in ("low", "median", "high")]
    return {
        "fan": _fan(plan.fan),
        "countries": _frame(
            _rows(plan.countries),
            ["country", "sites", "rate_per_month", *counts, "sites_needed", "cheapest_sites"],
        ),
        "other_rates": _frame(_rows(plan.other_rates), ["factor", *_ANSWER, "sites_needed"]),
    }


def supply_frames(supply: SupplyPlan) -> dict[str, pd.DataFrame]:
    """Tabulates a supply plan. Kits have a row for each arm, numbered from 1."""
    depots, sites = [], []
    for name, depot in supply.by_depot.items():
        for arm, (first, level) in enumerate(zip(depot.first_shipment, depot.resupply_level, strict=True), 1):
            place = {"depot": name, "arm": arm}
            depots.append(depot.model_dump() | place | {"first_shipment": first, "resupply_level": level})
            sites += [one.model_dump() | place | {"kits": one.kits[arm - 1]} for one in depot.site_stock]
    scenarios = ({"name": name, **totals.model_dump()} for name, totals in supply.scenarios.items())
    return {
        "depots": _frame(
            depots,
            ["depot", "arm", "sites", "lead_days", "resupply_days", "first_shipment", "resupply_level"],
        ),
        "site_stock": _frame(sites, ["depot", "arm", "country", "sites", "kits"]),
        "scenarios": _frame(scenarios, ["name", *SupplyTotals.model_fields]),
    }


def backtest_frames(backtest: BacktestScores) -> dict[str, pd.DataFrame]:
    scores = [f"{what}.{score}" for what in ("count", "date") for score in ("coverage", "wis", "width")]
    return {
        "models": _frame(_rows(backtest.models), ["model", "looks", *scores]),
        "by_study": _frame(_rows(backtest.by_study), ["study", "model", "looks", *scores]),
    }


def comparison_frames(comparison: Comparison) -> dict[str, pd.DataFrame]:
    return {"causes": _frame(_rows(comparison.change.causes), list(Cause.model_fields))}


def power_frames(power: RatePower) -> dict[str, pd.DataFrame]:
    return {"tests": _frame(_rows(power.tests), list(RateTestPower.model_fields))}


def _fan(points: Iterable[FanPoint]) -> pd.DataFrame:
    return _frame(({"day": at.day, **at.quantiles} for at in points), ["day", *map(str, FAN_LEVELS)])


def _rows(records: Iterable[Record]) -> list[dict[str, Any]]:
    return [record.model_dump() for record in records]


def _with_performance(
    records: Iterable[Record], key: str, performance: Iterable[Performance]
) -> list[dict[str, Any]]:
    by_name = {one.name: one.model_dump() for one in performance}
    return [{**row, **by_name.get(row[key], {})} for row in _rows(records)]


def _frame(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    frame = pd.json_normalize([dict(row) for row in rows]).reindex(columns=list(columns))
    return frame.assign(
        **{name: pd.to_datetime(frame[name]) for name in columns if name in _DATES or name.endswith("_on")}
    )
