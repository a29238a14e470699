"""Says what changed between any two reports of a study."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from trialpace.api.forecast import Forecast
from trialpace.api.frames import change_frames
from trialpace.records.errors import InputError
from trialpace.records.report import Comparison, StudyReport, advice_of
from trialpace.records.version import JSON_SCHEMA
from trialpace.reports import comparison_page, comparison_text
from trialpace.reports.rendering import framed
from trialpace.tasks.advise.attribution import what_changed
from trialpace.tasks.store.old_reports import with_current_keys

Report = Forecast | str | os.PathLike[str]
_REMEDY = "Name a reports/STUDY/DATE.json, or a file that holds what `trialpace forecast --json` printed."


class ReportComparison:
    """The result of `trialpace.compare`."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    def to_dict(self) -> dict[str, Any]:
        """Returns what `trialpace compare --json` prints."""
        return self._comparison.to_dict()

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the table causes."""
        return change_frames(self._comparison.change)

    def to_html(self) -> str:
        """Returns the comparison, as one self-contained page."""
        return comparison_page(self._comparison)

    def __repr__(self) -> str:
        return comparison_text(self._comparison)

    def _repr_html_(self) -> str:
        return framed(self.to_html())


def compare(before: Report, after: Report) -> ReportComparison:
    """Says how the likely finish moved and why, in days that add up.

    Each report is a Forecast or the path of its JSON. The one with the earlier as-of date is taken first.
    """
    first, second = sorted(map(_load, (before, after)), key=lambda report: report.forecast.as_of)
    if first.study and second.study and first.study != second.study:
        raise InputError(
            f'The reports are of two studies, "{first.study}" and "{second.study}". Name two of one study.'
        )
    advice = advice_of(second)
    change = what_changed(
        first, second.forecast, advice.assumptions, advice.thresholds, second.provenance.version
    )
    return ReportComparison(Comparison(before=first, after=second, change=change))


def json_of(page_or_json: str | os.PathLike[str]) -> Path:
    """Gives the path of a report's JSON. A page stands for the JSON beside it."""
    path = Path(page_or_json)
    return path.with_suffix(".json") if path.suffix == ".html" else path


def _load(report: Report) -> StudyReport:
    if isinstance(report, Forecast):
        return StudyReport.from_dict(report.to_dict())
    if not isinstance(report, str | os.PathLike):
        raise InputError(
            "compare takes two results of trialpace.forecast, or the paths of their JSON. "
            "A what-if says by itself how far it moves the finish."
        )
    path = json_of(report)
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). {_REMEDY}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON. {_REMEDY}") from None
    if not isinstance(values, dict) or values.get("schema") != JSON_SCHEMA:
        raise InputError(f'{path} is not a report with "schema": {JSON_SCHEMA}. {_REMEDY}')
    try:
        return StudyReport.from_dict(with_current_keys(values))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"])).removeprefix("forecast.")
        raise InputError(f'{path} is not a whole report: "{key}" is missing or wrong. {_REMEDY}') from None
