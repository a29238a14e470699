"""Selects the rows that count: those that meet the user's conditions and are not marked to leave out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from trialpace.records.export import ExportSettings
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed
from trialpace.records.wording import did_you_mean, quoted
from trialpace.tasks.ingest.column_names import is_personal, may_identify, tidy
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.privacy import shared_values
from trialpace.tasks.ingest.table import cells_where


@dataclass(frozen=True)
class Selection:
    keep: "pd.Series[bool]"
    left_out: dict[str, "pd.Series[bool]"]
    """The rows that each kind of mark took out, by its noun."""
    marks: dict[str, "pd.Series[bool]"]
    """The same rows, by the column that marked them."""


def conditions_of(layout: Layout, settings: ExportSettings) -> dict[str, tuple[str, ...]]:
    conditions: dict[str, tuple[str, ...]] = {}
    for name, wanted in settings.where.items():
        column = layout.table.require(name, "a where condition")
        conditions[column] = (*conditions.get(column, ()), *wanted)
    return conditions


def holds(cells: "pd.Series[str]", wanted: Sequence[str]) -> "pd.Series[bool]":
    accepted = {as_typed(tidy(value)).casefold() for value in wanted}
    return cells_where(cells, lambda cell: as_typed(cell).casefold() in accepted)


def marked_by(rule: Exclusion, text: pd.DataFrame) -> "pd.Series[bool]":
    return cells_where(
        text[rule.column], lambda cell: any(map(rule.values.fullmatch, {cell, as_typed(cell)}))
    )


def unmet_conditions(
    name: str, text: pd.DataFrame, conditions: Mapping[str, Sequence[str]], subjects: "pd.Series[str]"
) -> list[Finding]:
    findings = []
    for column, wanted in conditions.items():
        if len(text) and not holds(text[column], wanted).any():
            seen = (
                [] if is_personal(column) or may_identify(column) else shared_values(text[column], subjects)
            )
            hint = did_you_mean(wanted[0], seen) if wanted and len(seen) <= 20 else ""
            message = f"{name}: no row meets the condition on {quoted(column)}.{hint} Check its value."
            findings.append(finding("error", "where_matches_nothing", message))
    return findings


def select(
    text: pd.DataFrame,
    conditions: Mapping[str, Sequence[str]],
    exclusions: Sequence[Exclusion],
    subjects: "pd.Series[str] | None",
) -> Selection:
    """Applies conditions, then exclusions. Where `subjects` span rows, a blank defers to the other rows."""
    keep = pd.Series(True, text.index)
    for column, wanted in conditions.items():
        met = holds(text[column], wanted)
        if subjects is not None:
            met |= (text[column] == "") & subjects.isin(subjects[met].dropna())
        keep &= met

    left_out: dict[str, pd.Series[bool]] = {}
    marks: dict[str, pd.Series[bool]] = {}
    for rule in exclusions:
        marked = marked_by(rule, text)
        if subjects is not None:
            others = subjects.isin(subjects[marked].dropna())
            if not rule.whole_subject:
                others &= ~subjects.isin(subjects[~marked & (text[rule.column] != "")])
            marked |= others
        marked &= keep
        if marked.any():
            left_out[rule.noun] = marked | left_out.get(rule.noun, False)
            marks[rule.column] = marked | marks.get(rule.column, False)
            keep &= ~marked
    return Selection(keep, left_out, marks)
