"""Says what changed between any two reports of a study."""

import json
import os
from pathlib import Path

from pydantic import ValidationError

from trialpace.api.forecast import Forecast
from trialpace.api.frames import comparison_frames
from trialpace.api.results import Result
from trialpace.records.errors import InputError
from trialpace.records.report import Comparison, StudyReport, advice_of
from trialpace.records.version import JSON_SCHEMA
from trialpace.reports import comparison_page, comparison_text
from trialpace.tasks.advise.attribution import what_changed
from trialpace.tasks.store.old_reports import with_current_keys

Report = Forecast | str | os.PathLike[str]
_REMEDY = "Name a reports/STUDY/DATE.json, or a file that holds what `trialpace forecast --json` printed."


def compare(before: Report, after: Report) -> Result[Comparison]:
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
    comparison = Comparison(before=first, after=second, change=change)
    return Result(comparison, comparison_text, comparison_page, comparison_frames)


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
