"""Forecasts studies as of past dates, and scores the forecasts."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from trialpace.api.frames import backtest_frames
from trialpace.api.results import Result
from trialpace.records.backtest import BacktestScores
from trialpace.records.errors import InputError
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.backtest import BacktestSettings
from trialpace.records.settings.study import StudySettings
from trialpace.reports.backtest import backtest_page, backtest_text
from trialpace.tasks.backtest.scoring import score_studies
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.load.exports import Enrollments, Sites, load_inputs
from trialpace.tasks.load.stored import stored_study
from trialpace.tasks.load.studies import StudyFiles, find_studies
from trialpace.tasks.validate.findings import TARGET_FAR_PASSED

Studies = Enrollments | Mapping[str, Enrollments]


def backtest(
    studies: Studies,
    *,
    sites: Sites | None = None,
    export: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
    **keys: Any,
) -> Result[BacktestScores]:
    """Replays studies at past dates, and scores each model and a straight line against what came.

    `studies` is a DataFrame, paths (of exports, folders of them, studies or portfolios), or a dict of names
    and enrollments. `sites` is the site list of a single study, and `export` the [export] table of
    study.toml. `progress` is called with each study's name. Further keywords are the command's flags:
    `models`, `known_openings`, `events` and `seed`. Bad input raises InputError.
    """
    asked = parse_settings(keys, BacktestSettings, "backtest")
    study = {"target": 1, "seed": asked.seed, "export": export or {}, "events": {} if asked.events else None}
    settings = parse_settings(study, StudySettings, "backtest")
    sources = _sources(studies)
    if not sources or (sites is not None and len(sources) > 1):
        raise InputError(
            f"A site list belongs to one study, but there are {len(sources)}. Give each study a folder with "
            "its export and its sites.csv."
            if sources
            else "Name an export or a folder of studies, as in: trialpace backtest export.csv"
        )
    loaded: dict[str, ReportInputs] = {}
    notes = []
    for name, source in sources.items():
        if isinstance(source, StudyFiles) and source.folder:
            try:
                snapshot, listed_sites, own = stored_study(source.folder)
                own = own.model_copy(update={"seed": asked.seed})
                loaded[name] = ReportInputs(name, snapshot, listed_sites, own)
            except InputError as error:
                notes.append(f"{name} is left out: {error}")
            continue
        rows, listed = (source.files, source.sites) if isinstance(source, StudyFiles) else (source, None)
        loaded[name] = inputs = load_inputs(rows, listed if sites is None else sites, settings)
        # The target here is only a placeholder: each cut gets its own.
        warnings = [
            one for one in inputs.findings if one.severity == "warning" and one.code != TARGET_FAR_PASSED
        ]
        notes += [f"{name}: {one.message}" for one in warnings]
    scored = score_studies(loaded, asked, notes, progress or (lambda name: None))
    return Result(scored, backtest_text, backtest_page, backtest_frames)


def _sources(studies: Studies) -> Mapping[str, StudyFiles | Enrollments]:
    if isinstance(studies, pd.DataFrame):
        return {"study": studies}
    if isinstance(studies, Mapping):
        return {str(name): rows for name, rows in studies.items()}
    paths = [studies] if isinstance(studies, str | os.PathLike) else studies
    if not isinstance(paths, Sequence) or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("studies must be a DataFrame, paths, or a dict of names and DataFrames.")
    return find_studies([Path(path) for path in paths])
