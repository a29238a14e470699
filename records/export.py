"""Defines an export, from the settings that read it to the snapshot that it becomes."""

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from trialpace.records.base import Record
from trialpace.records.finding import Finding, Severity, finding_at

if TYPE_CHECKING:
    import pandas as pd

DateOrder = Literal["dmy", "mdy"]
ScreenOutcome = Literal["screening", "failed", "randomized"]
EDITION = 2
"""Of the counting rules. It rises when a release counts some exports otherwise than the one before."""
DETECTED_EVENT = "event_on"
"""As the setting `event`, it stands for any of the usual names, and for ADTTE."""


def _as_cell(value: Any) -> Any:
    """Turns a number or a date into text, as every cell is read: 701 in a settings file means "701"."""
    return str(value) if isinstance(value, int | dt.date) else value


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_one_or_several(given: Any) -> Any:
    """Reads a list of one as its item, so that both spellings are the same setting."""
    return next(iter(given), None) if isinstance(given, list | tuple) and len(given) < 2 else given


def _as_conditions(given: Any) -> Any:
    """Reads `where`, also with one value in the place of a list, or as the command line's "COLUMN=VALUE"."""
    if isinstance(given, dict):
        return {name: _as_list(one) for name, one in given.items()}
    conditions: dict[str, list[str]] = {}
    for condition in _as_list(given):
        column, equals, value = str(condition).partition("=")
        if not equals:
            raise ValueError('write it as where = { COLUMN = "VALUE" }')
        conditions.setdefault(column.strip(), []).append(value.strip())
    return conditions


_Cell = Annotated[str, BeforeValidator(_as_cell)]
_Conditions = Annotated[
    dict[str, Annotated[tuple[_Cell, ...], Field(min_length=1)]], BeforeValidator(_as_conditions)
]


class ExportSettings(Record, use_attribute_docstrings=True):
    """The [export] table of study.toml. What is left out is detected. The docstrings are the flags' help."""

    subject: str | None = None
    """The column that identifies the subject."""
    site: str | None = None
    """The column that names the site."""
    country: str | None = None
    """The column that names the country."""
    date: str | None = None
    """The column with the date of enrollment."""
    date_order: DateOrder | None = None
    """Whether 03/04/2026 is day-first or month-first."""
    date_origin: dt.date | None = None
    """Day 0, where dates are written as numbers of days or seconds: 1960-01-01 for SAS and Stata."""
    missing: Annotated[tuple[_Cell, ...], BeforeValidator(_as_list)] = ()
    """Codes that mean "no date", beyond the usual ones. "" leaves out enrollments that are incomplete."""
    where: _Conditions = Field(default_factory=dict)
    """A row counts when each of these columns holds one of its values. As a flag, COLUMN=VALUE."""
    cohort: str | None = None
    """The column that names the cohort."""
    screened: str | None = None
    """The column with the date on which screening began. Screening is read only when this is given."""
    screen_outcome: str | None = None
    """The column that says how screening ended. By default, any status column."""
    screen_outcome_codes: dict[str, ScreenOutcome] = Field(default_factory=dict)
    """What the values of that column mean, where they are not the usual words."""
    screen_failed: str | None = None
    """The column with the date on which a screen failure was decided."""
    event: Annotated[str | tuple[str, ...] | None, BeforeValidator(_as_one_or_several)] = None
    """The column with the date of the event, or several, of which the earliest counts."""
    event_flag: str | None = None
    """The column that says which of those dates are events, or "COLUMN=VALUE" with its code for one."""
    days_on_study: str | None = None
    """The column with the day on study of the event or the last contact, in place of a date."""
    dropped_out: str | None = None
    """The column with the date on which a subject dropped out, or a flag, written like `event_flag`."""
    last_contact: str | None = None
    """The column with the date of the last contact."""
    paramcd: str | None = None
    """The parameter of ADTTE whose events count."""
    count: _Cell | None = None
    """The column that says how many subjects a row stands for, or 1 where each row is one."""
    cumulative: bool | None = None
    """Whether those counts are running totals."""
    table: str | None = None
    """The sheet, or the file in an archive, to read."""
    encoding: str | None = None
    """The encoding of a text file, such as cp1250."""
    site_aliases: dict[str, _Cell] = Field(default_factory=dict)
    """The export's name for a site, and the site list's name for it."""
    incremental: bool = False
    """Each export holds only what is new or changed since the one before."""
    accept: str | None = None
    """A new layout or counting rule that the study may switch to, worded as the finding about it says."""

    @property
    def reads_events(self) -> bool:
        return bool(self.event or self.event_flag or self.days_on_study or self.paramcd)

    @property
    def event_columns(self) -> tuple[str, ...]:
        """Lists the columns that are named as the event's date."""
        return () if self.event in (None, DETECTED_EVENT) else tuple(_as_list(self.event))

    @property
    def follow_up_columns(self) -> list[str]:
        """Lists all the columns of follow-up that are named."""
        named = (
            *self.event_columns,
            self.event_flag,
            self.days_on_study,
            self.dropped_out,
            self.last_contact,
        )
        return [name.partition("=")[0] for name in named if name]


class Reading(Record):
    """How an export was read. A study remembers this, so that it never changes in silence."""

    layout: str
    """Such as "table", "SDTM DM" or "SDTM DM and DS"."""
    columns: dict[str, str | None]
    """The export's own names for subject, site, country and date."""
    counting: str
    """The counting rule without its counts, such as "rows with RFSTDTC, less screen failures"."""
    date_order: DateOrder | None = None
    left_out_by: tuple[str, ...] = ()
    """Columns, such as a status, by which dated rows were left out."""
    screening_apart: bool = False
    """The screenings came from another file or sheet than the enrollments."""
    lists_at_risk: bool = False
    """Only the subjects with a line of follow-up can have the event, as with ADTTE."""
    asked: str = ""
    """The settings behind `counting`, which tell a change that was asked for from one that was not."""
    edition: int = 1
    """Of the counting rules. An export that was stored without one was read under the first."""
    unanswered: tuple[str, ...] = ()
    """The codes of questions that the study's exports raised before they were asked, and still raise."""


class AsOf(Record):
    """The last day that an export covers."""

    day: dt.date
    source: Literal["given", "file name", "file metadata", "modification time", "last enrollment"]
    day_fraction: float = Field(default=1.0, ge=0, le=1)
    """The part of that day which had passed when the export was made."""


@dataclass(frozen=True)
class Export:
    """The enrollments in one drop of one or more files."""

    files: tuple[str, ...]
    """File names, without their folders."""
    sha256: str
    enrollments: "pd.DataFrame"
    """One line for each enrollment: `row` (int); `subject_id`, `site_id`, `country` and `cohort` (text,
    missing where blank or not given); `enrolled_on` (datetime64[s], the first of the month where
    `month_only`)."""
    reading: Reading
    rule: str
    """Such as "254 enrolled: rows with RFSTDTC, less 52 screen failures"."""
    stated_as_of: AsOf | None = None
    """From the file's name, else from its metadata."""
    findings: tuple[Finding, ...] = ()
    excluded: frozenset[str] = field(default=frozenset(), repr=False)
    """Subjects that the drop rules out, so that an increment can take an enrollment back. Never stored."""
    no_event: frozenset[str] = field(default=frozenset(), repr=False)
    """Subjects of whom a flag or a committee says that they had no event. Never stored."""
    enrolled_later: frozenset[str] = field(default=frozenset(), repr=False)
    """Subjects who were enrolled after the last day that was asked for. Never stored."""
    screenings: "pd.DataFrame | None" = None
    """One line for each screened subject, if the settings name a screening date: `row` (int); `subject_id`,
    `site_id`, `country` and `cohort` (text); `screened_on` (datetime64[s], never missing); `outcome` (a
    ScreenOutcome, "randomized" only for those in `enrollments`); `decided_on` (datetime64[s]: the
    enrollment date, or the failure's date where that is known, else missing)."""
    follow_up: "pd.DataFrame | None" = None
    """One line for each enrolled subject that has one, if the settings ask for events: `row` (int);
    `subject_id` (text); `event_on`, `dropped_out_on` and `last_contact_on` (datetime64[s], or missing)."""
    unselected_sites: tuple[str, ...] = field(default=(), repr=False)
    """The sites that `where` takes out of the study. Once matched, these are the site list's."""

    @property
    def events(self) -> int:
        return 0 if self.follow_up is None else int(self.follow_up["event_on"].count())

    def with_findings(self, *findings: Finding) -> "Export":
        """Adds the findings that it does not have yet."""
        return replace(self, findings=tuple(dict.fromkeys([*self.findings, *findings])))

    def finding_at(self, rows: Iterable[int], severity: Severity, code: str, text: str) -> Finding:
        return finding_at(", ".join(self.files), rows, severity, code, text)


TARGETS = ("target", "target_per_month")
"""The further columns of a site list that hold its sites' promises."""


@dataclass(frozen=True)
class SiteList:
    """The sites of a study, with or without subjects."""

    file: str
    sha256: str
    sites: "pd.DataFrame"
    """One line for each site: `row` (int); `site_id` and `country` (text); `activated_on`, `planned_on` and
    `closed_on` (datetime64[s]); `cap` (float). All are present, missing where unknown. Further columns are
    covariates, as text."""
    findings: tuple[Finding, ...] = ()

    @cached_property
    def content(self) -> str:
        """What the list says, as text that is the same whatever the format of its file."""
        return self.sites.drop(columns="row").to_csv(index=False, lineterminator="\n")


@dataclass(frozen=True)
class Snapshot:
    """A study's whole state on its as-of date."""

    export: Export
    as_of: AsOf


def setting(name: str, value: str) -> str:
    """Words a setting as a flag and as a line of study.toml, to follow a word such as "with"."""
    word = value if re.fullmatch(r"[\w.=-]+", value) else f'"{value}"'
    return f'--{name.replace("_", "-")} {word}, or {name} = "{value}" under [export] in study.toml'
