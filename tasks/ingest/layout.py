"""Describes how a system lays out its exports: its columns, and its marks on rows that do not count."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from trialpace.records.export import DateOrder
from trialpace.records.finding import Finding
from trialpace.tasks.ingest.table import Table


@dataclass(frozen=True)
class Exclusion:
    """Rows that are no enrollments, even if they have a date."""

    column: str
    values: re.Pattern[str]
    noun: str
    """Such as "screen failure"."""
    scope: Literal["subject", "blank rows", "row"] = "subject"
    """Where a subject has several rows, which of them one such row rules out. "blank rows" are all, unless
    another row says something else."""
    known: re.Pattern[str] | None = None
    """The values that count. If given, a value that is neither these nor `values` is a question."""

    @property
    def failure(self) -> bool:
        return self.noun == "screen failure"


@dataclass(frozen=True)
class Layout:
    name: str
    table: Table
    parts: tuple[Table, ...] = ()
    """The files or sheets behind `table`, where it is made from others."""
    columns: Mapping[str, str | None] = field(default_factory=dict)
    """The columns that the system fixes, by role. The rest are detected."""
    several_rows: bool = False
    """A subject may span several rows."""
    rows_are_alternatives: bool = False
    """Each of those rows is a whole record, so `where` judges each alone, and those chosen must agree."""
    undated_is_usual: bool = True
    """The system lists subjects who are not enrolled, so a row without a date is no fault."""
    exclusions: tuple[Exclusion, ...] = ()
    date_order: DateOrder | None = None
    date_hint: str = ""
    """Where the system keeps the date, for when an export lacks it."""
    never_the_date: re.Pattern[str] | None = None
    """Columns of dates that the system keeps for itself."""
    counted_as: Callable[[str], str] | None = None
    """Words for the rule, given the date column, where "rows with" that column would not say it."""
    always_less: str = ""
    """What the rule leaves out, even while there is none of it."""
    findings: Callable[[pd.DataFrame, str], list[Finding]] | None = None
    """The system's own findings, given the rows that were loaded and the date column."""
    questions: tuple[Finding, ...] = ()
    """About tables that may belong with this one, and were not read."""
