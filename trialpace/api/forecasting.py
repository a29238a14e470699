"""One forecast, with no store and no server."""

import datetime as dt
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from trialpace.api.reading import Enrollments, Inputs, Sites, as_date, read_inputs
from trialpace.records.errors import InputError
from trialpace.records.report import Provenance, StudyReport
from trialpace.records.settings import StudySettings
from trialpace.records.version import product_version
from trialpace.tasks.project import check_pace, prepare
from trialpace.tasks.project.fitting import HORIZON_DAYS, Fitted, fit_model
from trialpace.tasks.project.prospects import Prospects, foresee
from trialpace.tasks.project.summary import final_projection, summarize
from trialpace.tasks.settings_file import parse_settings


class Forecast:
    """The result of `trialpace.forecast`. Where there are too few data, its quantiles are None."""

    def __init__(self, inputs: Inputs, settings: StudySettings) -> None:
        self._inputs, self._settings = inputs, settings
        self._study = prepare(inputs.snapshot, inputs.sites, settings)
        self._homogeneity = check_pace(self._study)
        self._fitted: Fitted = fit_model(self._study, self._homogeneity)
        self._prospects: Prospects | None = None if self._fitted.rates is None else foresee(self._fitted)

    def count_quantiles(self, day: dt.date, levels: Iterable[float]) -> list[int | None]:
        """The total enrolled by the end of `day`. It is not cut off at the target."""
        day, levels, study = as_date(day, "day"), _levels(levels), self._study
        ahead = (day - study.as_of.day).days
        if ahead > HORIZON_DAYS:
            horizon = study.as_of.day + dt.timedelta(days=HORIZON_DAYS)
            raise InputError(f"{day} is past the forecast's horizon. Ask about a day up to {horizon}.")
        if ahead < 0 or (ahead == 0 and self._prospects is None):
            return [int(np.sum(study.enrollment_day <= study.day(day)))] * len(levels)
        if self._prospects is None:
            return [None] * len(levels)
        return list(self._prospects.study.totals([day], levels)[0])

    def completion_quantiles(self, levels: Iterable[float]) -> list[dt.date | None]:
        """The day by which the target is reached with each probability; None past the horizon."""
        levels, study, target = _levels(levels), self._study, self._settings.target
        if study.enrolled >= target:
            return [study.date(study.enrollment_day[target - 1])] * len(levels)
        if self._prospects is None:
            return [None] * len(levels)
        return self._prospects.study.completion_dates(target, levels)

    def to_dict(self) -> dict[str, Any]:
        """What `trialpace forecast --json` prints."""
        return self._report.to_dict()

    def to_html(self) -> str:
        """The full report, as one self-contained page."""
        from trialpace.reports import study_page

        return study_page(self._report)

    def __str__(self) -> str:
        from trialpace.reports import study_text

        return study_text(self._report)

    @cached_property
    def _report(self) -> StudyReport:
        study, export = self._study, self._inputs.snapshot.export
        complete = study.enrolled >= self._settings.target
        return StudyReport(
            study=None,
            title=self._settings.title or export.files[0],
            projection=final_projection(study)
            if complete
            else summarize(self._fitted, self._homogeneity, self._prospects),
            findings=self._inputs.findings + study.findings,
            provenance=Provenance(
                files=export.files,
                sha256=export.sha256,
                as_of=study.as_of,
                rule=export.rule,
                version=product_version(),
                seed=self._settings.seed,
            ),
        )


def forecast(
    enrollments: Enrollments,
    target: int,
    as_of: dt.date | None = None,
    deadline: dt.date | None = None,
    sites: Sites | None = None,
    planned_sites: int | None = None,
    model: str = "auto",
    seed: int = 0,
    **settings: Any,
) -> Forecast:
    """Forecasts when a study will reach its target. The same input and seed give the same result.

    `enrollments` and `sites` are DataFrames or paths. Rows after `as_of` are ignored. Further keywords are
    keys of study.toml, such as `window_days=60` or `export={"date": "rand_dt"}`. Bad input raises InputError.
    """
    deadline = None if deadline is None else as_date(deadline, "deadline")
    given = {
        "target": target,
        "deadline": deadline,
        "planned_sites": planned_sites,
        "model": model,
        "seed": seed,
    }
    parsed = parse_settings({**given, **settings}, StudySettings, "forecast")
    as_of = None if as_of is None else as_date(as_of, "as_of")
    return Forecast(read_inputs(enrollments, sites, parsed.export, as_of), parsed)


def _levels(levels: Iterable[float]) -> list[float]:
    checked = [float(level) for level in levels]
    if not all(0 < level < 1 for level in checked):
        raise InputError(f"The levels {checked} must each lie between 0 and 1, such as [0.05, 0.5, 0.95].")
    return checked
