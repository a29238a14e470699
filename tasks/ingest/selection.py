"""Selects the rows that count: those that meet the user's conditions and are not marked to leave out."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from trialpace.records.export import ExportSettings
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed, key
from trialpace.records.wording import did_you_mean, plural, quoted
from trialpace.tasks.ingest.column_names import is_personal, may_identify, role_of, tidy
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.marks import VOID_ROWS
from trialpace.tasks.ingest.privacy import shared_values
from trialpace.tasks.ingest.table import Table, cells_where
from trialpace.tasks.ingest.vocabulary import NOTHING, any_case

_STUDY = re.compile(r"(?:study|trial|protocol)(?:id|name|code|number|no)?")
_VERSION = re.compile(r"(?i).*(?:\bv|version|amendment)\.? ?\d.*|\d\.\d+")
_FEW_MARKS = 10
_FEWEST_REPEATS = 10
"""Once so many rows agree with an earlier one of their site, and none differs, a column describes sites."""


@dataclass(frozen=True)
class Selection:
    met: "pd.Series[bool]"
    """The rows that meet the conditions."""
    keep: "pd.Series[bool]"
    """Those of them that no mark takes out."""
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


def settings_for_table(table: Table, other: Table, events: Table, settings: ExportSettings) -> ExportSettings:
    """Drops the settings whose column only the `other` table has, and the conditions that are on `events`."""

    def only_in(owner: Table, column: str | None) -> bool:
        return column is not None and owner.has(column) and not table.has(column)

    roles = ("subject", "site", "country", "cohort", "date", "screened", "screen_outcome", "screen_failed")
    absent = {role: None for role in roles if only_in(other, getattr(settings, role))}
    where = {at: one for at, one in settings.where.items() if not (only_in(other, at) or only_in(events, at))}
    return settings.model_copy(update={"where": where, **absent})


def holds(cells: "pd.Series[str]", wanted: Sequence[str]) -> "pd.Series[bool]":
    accepted = {as_typed(tidy(value)).casefold() for value in wanted}
    return cells_where(cells, lambda cell: as_typed(cell).casefold() in accepted)


def marked_by(rule: Exclusion, text: pd.DataFrame) -> "pd.Series[bool]":
    return cells_where(
        text[rule.column], lambda cell: any(map(rule.values.fullmatch, {cell, as_typed(cell)}))
    )


def choose_rows(column: str) -> str:
    """Words the remedy for a column whose values the user must judge."""
    return (
        f'Say which values count with --where "{column}=VALUE" for each, or with '
        f'where = {{ "{column}" = ["VALUE"] }} under [export] in study.toml.'
    )


def unknown_values(
    name: str, text: pd.DataFrame, rows: pd.DataFrame, exclusions: Sequence[Exclusion], used: Collection[str]
) -> Iterator[Finding]:
    """Asks about each status or flag that has a value of unknown meaning in `text`, the rows that count.

    One value that every subject has tells nobody apart, unless its column is `used` to leave others out.
    """
    for rule in exclusions:
        if rule.known is None:
            continue
        cells = text[rule.column]
        unknown = ~marked_by(replace(rule, values=any_case(f"{rule.known.pattern}|{NOTHING.pattern}")), text)
        if not unknown.any():
            continue
        subjects = rows["subject_id"].fillna(rows.index.to_series().astype("str"))
        count = subjects[unknown].nunique()
        if count < subjects.nunique() or cells[unknown].nunique() > 1 or rule.column in used:
            at = rows.loc[unknown, "row"]
            message = (
                f"{name}, column {quoted(rule.column)}: {plural(count, 'subject')} with a value that does "
                f"not say whether they count, first in row {at.iloc[0]}. {choose_rows(rule.column)}"
            )
            yield finding("error", "unknown_status", message, at)


def unmet_conditions(
    name: str, text: pd.DataFrame, conditions: Mapping[str, Sequence[str]], subjects: "pd.Series[str]"
) -> Iterator[Finding]:
    for column, wanted in conditions.items():
        if len(text) and not holds(text[column], wanted).any():
            is_private = is_personal(column) or may_identify(column)
            seen = set() if is_private else shared_values(text[column], subjects)
            hint = did_you_mean(wanted[0], seen) if wanted and len(seen) <= 20 else ""
            message = f"{name}: no row meets the condition on {quoted(column)}.{hint} Check its value."
            yield finding("error", "where_matches_nothing", message)


def select(
    text: pd.DataFrame,
    conditions: Mapping[str, Sequence[str]],
    exclusions: Sequence[Exclusion] = (),
    subjects: "pd.Series[str] | None" = None,
) -> Selection:
    """Applies conditions, then exclusions. Where `subjects` span rows, a blank defers to the other rows."""
    met = pd.Series(True, text.index)
    for column, wanted in conditions.items():
        own = holds(text[column], wanted)
        if subjects is not None:
            own |= (text[column] == "") & subjects.isin(subjects[own].dropna())
        met &= own

    keep = met.copy()
    left_out: dict[str, pd.Series[bool]] = {}
    marks: dict[str, pd.Series[bool]] = {}
    for rule in exclusions:
        if not (marked := marked_by(rule, text)).any():
            continue
        if subjects is not None and rule.scope != "row":
            others = subjects.isin(subjects[marked].dropna())
            if rule.scope == "blank rows":
                others &= ~subjects.isin(subjects[~marked & (text[rule.column] != "")])
            marked |= others
        marked &= keep
        if marked.any():
            left_out[rule.noun] = marked | left_out.get(rule.noun, False)
            marks[rule.column] = marked | marks.get(rule.column, False)
            keep &= ~marked
    return Selection(met, keep, left_out, marks)


def place_role(column: str, by_role: Mapping[str, str | None]) -> str | None:
    """Says whether a column names the "site" or the "country"."""
    mapped = {key(name): role for role, name in by_role.items() if name}
    role = mapped.get(key(column)) or role_of(column)
    return role if role in ("site", "country") else None


def unselected_sites(
    text: pd.DataFrame,
    conditions: Mapping[str, Sequence[str]],
    subjects: "pd.Series[str] | None",
    sites: "pd.Series[str]",
    by_role: Mapping[str, str | None],
) -> tuple[str, ...]:
    """Finds the sites that fail a condition which is about sites, such as one on their region.

    One about subjects, such as on their status, leaves a site in the study even if none of its rows counts.
    """
    found: set[str] = set()
    for column, wanted in conditions.items():
        met = select(text, {column: wanted}, (), subjects).keep.groupby(sites)
        parts_sites = (met.any() == met.all()).all() and (met.size() - 1).sum() >= _FEWEST_REPEATS
        if parts_sites or place_role(column, by_role):
            found.update(str(site) for site, has_rows in met.any().items() if not has_rows)
    return tuple(sorted(found))


def study_columns(table: Table) -> list[str]:
    return [column for column in table.header if _STUDY.fullmatch(key(column))]


def about_studies(name: str, text: pd.DataFrame, rows: "pd.Series[int]") -> Iterator[Finding]:
    """Asks which study counts, where the enrolled are of several. `text` has the columns that name one."""
    for column in text.columns:
        unnamed = cells_where(text[column], lambda cell: NOTHING.fullmatch(cell) or _VERSION.fullmatch(cell))
        cells = text[column][~unnamed].map(key)
        studies = cells.value_counts()
        # Many a study calls its subjects' numbers the study id.
        if 1 < len(studies) <= len(cells) / 2:
            message = f"{name}, column {quoted(column)} names {len(studies)} studies. {choose_rows(column)}"
            yield finding("error", "several_studies", message, rows[cells.index[cells != studies.index[0]]])


def about_marks(name: str, selection: Selection, dates: "pd.Series[str]") -> Iterator[Finding]:
    """Asks about a column that calls most rows no subjects: it may mean something else."""
    if not (void := [marked for noun, marked in selection.left_out.items() if noun in VOID_ROWS]):
        return
    dated = dates.str.contains(r"\d")
    voided, kept = dated & pd.concat(void, axis="columns").any(axis="columns"), (dated & selection.keep).sum()
    for column, marked in selection.marks.items():
        if (count := (marked & voided).sum()) > max(kept, _FEW_MARKS):
            message = (
                f"{name}, column {quoted(column)} marks {count:,} rows as deleted, tests, duplicates or "
                f"rejected, which is more than the {kept:,} that are left. {choose_rows(column)}"
            )
            yield finding("error", "mostly_void", message)
