"""Takes an export to a checked snapshot: reads it, dates it, matches its sites and validates it."""

import datetime as dt
import os
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, ExportSettings, Reading, SiteList, Snapshot
from trialpace.records.finding import Finding, raise_if_blocking
from trialpace.records.inputs import ReportInputs
from trialpace.records.log import Log
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.forecast.forecaster import check_size
from trialpace.tasks.ingest import read_export, read_frame, read_sites, resolve_as_of, with_listed_sites
from trialpace.tasks.ingest.log import read_log
from trialpace.tasks.ingest.privacy import about_site_column
from trialpace.tasks.validate import validate
from trialpace.tasks.validate.findings import TARGET_FAR_PASSED, last_event_target

PathLike = str | os.PathLike[str]
Enrollments = pd.DataFrame | PathLike | Sequence[PathLike]
Sites = pd.DataFrame | PathLike

_FUTURE = ("future_date", "future_as_of")
_HISTORICAL = dt.timedelta(365)


def read_snapshot(
    enrollments: Enrollments,
    settings: ExportSettings,
    *,
    as_of: dt.date | None = None,
    modified: dt.datetime | None = None,
    remembered: Reading | None = None,
    may_be_undated: bool = False,
) -> Snapshot:
    """Reads an export and gives it its as-of date. Its sites keep the export's own names.

    Rows after a given `as_of` are ignored. `modified` dates an export that has no date of its own, and
    `remembered` is how the study's last one was read. An export with neither a date nor an enrollment is
    an error, unless `may_be_undated`: then it covers today.
    """
    if isinstance(enrollments, pd.DataFrame):
        export = read_frame(enrollments, settings, as_of)
    else:
        export = read_export(_paths(enrollments), settings, remembered, as_of)
    if may_be_undated and export.enrollments.empty and not (as_of or modified or export.stated_as_of):
        return Snapshot(export, AsOf(day=dt.date.today(), source="last enrollment"))
    return Snapshot(export, resolve_as_of(export, as_of, modified))


def read_site_list(sites: Sites | None, settings: ExportSettings) -> SiteList | None:
    """Reads a site list from a DataFrame or a file, where one is given."""
    if sites is None:
        return None
    if not isinstance(sites, pd.DataFrame | str | os.PathLike):
        raise InputError("sites must be a DataFrame with a column site_id, or the path of a site list.")
    return read_sites(sites if isinstance(sites, pd.DataFrame) else Path(sites), settings.date_order)


def read_given_log(
    log: pd.DataFrame | PathLike, settings: ExportSettings, as_of: dt.date | None
) -> Log | None:
    """Reads a log from a DataFrame or a file. Notes after a given `as_of` are ignored, as rows are."""
    if not isinstance(log, pd.DataFrame) and not (isinstance(log, str | os.PathLike) and Path(log).exists()):
        raise InputError(
            "log must be a DataFrame with the columns date and note, or the path of such a file."
        )
    source = log if isinstance(log, pd.DataFrame) else Path(log)
    found = read_log([source], settings.date_order, max(dt.date.today(), as_of or dt.date.min))
    return found.up_to(as_of) if found and as_of else found


def check_snapshot(
    snapshot: Snapshot,
    sites: SiteList | None,
    settings: ExportSettings,
    *,
    previous: Snapshot | None = None,
    today: dt.date | None = None,
    target: int | None = None,
    event_target: int | None = None,
    named: Collection[str] = (),
) -> tuple[Snapshot, tuple[Finding, ...]]:
    """Gives a snapshot the site list's names, and returns it with what validation finds.

    The findings from reading it stay in its export.
    """
    previous = previous and with_listed_sites(previous, sites, settings, snapshot, named)
    snapshot = with_listed_sites(snapshot, sites, settings, named=named)
    return snapshot, (
        *about_site_column(snapshot.export),
        *validate(snapshot, sites, previous, today, target, event_target),
    )


def load_inputs(
    enrollments: Enrollments, sites: Sites | None, settings: StudySettings, as_of: dt.date | None = None
) -> ReportInputs:
    """Loads a study from its export. It raises InputError for whatever would be a quarantine at night."""
    today, snapshot = dt.date.today(), read_snapshot(enrollments, settings.export, as_of=as_of)
    site_list = read_site_list(sites, settings.export)
    # Validating far too many sites would take seconds, and the analysis would refuse them anyway.
    check_size((site_list.sites if site_list else snapshot.export.enrollments)["site_id"].nunique(), settings)
    target = settings_on(settings, snapshot.as_of.day).target
    snapshot, checks = check_snapshot(
        snapshot,
        site_list,
        settings.export,
        today=today,
        target=target,
        event_target=last_event_target(settings),
        named=settings.named_sites,
    )
    days = snapshot.export.enrollments["enrolled_on"]
    # A few future dates are slips. Many are a simulation, which may be forecast with a warning.
    is_simulated = (days > pd.Timestamp(today)).sum() > max(2, len(days) / 20)
    # Whoever gives the target also reads the answer, and may well ask when a past number was reached.
    tolerated = (TARGET_FAR_PASSED, *(_FUTURE if is_simulated else ()))
    checks = tuple(
        one.model_copy(update={"severity": "warning"}) if one.code in tolerated else one for one in checks
    )
    findings = (*snapshot.export.findings, *(site_list.findings if site_list else ()), *checks)
    raise_if_blocking(findings)
    saved_on = _saved_on(enrollments, snapshot.as_of, today)
    return ReportInputs(None, snapshot, site_list, settings, findings, seen_on=saved_on)


def _saved_on(enrollments: Enrollments, as_of: AsOf, today: dt.date) -> dt.date | None:
    """Finds the day on which an undated export was saved, unless its data were history by then."""
    if isinstance(enrollments, pd.DataFrame) or as_of.source != "last enrollment":
        return None
    saved = min(today, *(dt.date.fromtimestamp(path.stat().st_mtime) for path in _paths(enrollments)))
    return saved if as_of.day < saved <= as_of.day + _HISTORICAL else None


def _paths(enrollments: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = [enrollments] if isinstance(enrollments, str | os.PathLike) else enrollments
    if not (
        isinstance(paths, Sequence) and paths and all(isinstance(one, str | os.PathLike) for one in paths)
    ):
        raise InputError("enrollments must be a DataFrame, the path of an export, or the paths of its parts.")
    return [Path(path) for path in paths]
