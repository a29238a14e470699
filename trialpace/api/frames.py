"""A report's tables as DataFrames, whose columns are named as in its JSON."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from trialpace.records.advice import Advice
from trialpace.records.base import Record
from trialpace.records.projection import COMPLETION_LEVELS, FAN_LEVELS
from trialpace.records.report import StudyReport
from trialpace.records.standings import Standing

_ANSWER = (*(f"completion.{level}" for level in COMPLETION_LEVELS), "probability_on_time")
_OUTLOOK = ("further.low", "further.median", "further.high", "counted", "expected", "flag")
_DATES = ("day", "as_of", "checked_on", "opened_on", "closed_on", "last_enrolled_on", *_ANSWER[:-1])


def report_frames(report: StudyReport) -> dict[str, pd.DataFrame]:
    """A table has the same columns whether or not it has rows."""
    projection, advice = report.projection, report.advice or Advice(status=report.status)
    baseline = projection.model_dump(include={"model", "completion", "probability_on_time"})
    held = [projection.if_pace_holds] if projection.if_pace_holds else []
    return {
        "history": _frame(_rows(projection.history), ["day", "enrolled"]),
        "fan": _frame(
            ({"day": at.day, **at.quantiles} for at in projection.fan), ["day", *map(str, FAN_LEVELS)]
        ),
        "countries": _frame(
            _with_standings(projection.countries, "country", advice.standings.countries),
            ["country", "enrolled", "sites_open", *_OUTLOOK, "homogeneity.verdict", "target", *_ANSWER],
        ),
        "sites": _frame(
            _with_standings(projection.sites, "site_id", advice.standings.sites),
            ["site_id", "country", "enrolled", "opened_on", "closed_on", "last_enrolled_on", *_OUTLOOK],
        ),
        "tests": _frame(_rows(projection.homogeneity.tests), ["name", "p_upper", "p_lower"]),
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
    }


def _rows(records: Iterable[Record]) -> list[dict[str, Any]]:
    return [record.model_dump() for record in records]


def _with_standings(
    records: Iterable[Record], key: str, standings: Iterable[Standing]
) -> list[dict[str, Any]]:
    by_name = {standing.name: standing.model_dump() for standing in standings}
    return [{**row, **by_name.get(row[key], {})} for row in _rows(records)]


def _frame(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    frame = pd.json_normalize([dict(row) for row in rows]).reindex(columns=list(columns))
    return frame.assign(**{name: pd.to_datetime(frame[name]) for name in columns if name in _DATES})
