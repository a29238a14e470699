"""Which rows count: the user's conditions, and the marks that say that a row is no enrollment."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from trialpace.records.export import ExportSettings, ScreenOutcome
from trialpace.records.finding import Finding
from trialpace.tasks.ingest.layout import NO, SCREEN_FAILURE, YES, Exclusion, Layout, values
from trialpace.tasks.ingest.names import key, tidy
from trialpace.tasks.ingest.outcomes import FAILED_FLAG, rules_out
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.wording import did_you_mean, finding, quoted

_STATUS = re.compile(
    r"(?:subject|subj|patient|participant|enrol+ment|screening|randomi[sz]ation|current)?"
    r"(?:status|state|disposition|outcome|result)|arm|armcd|armnrs"
)
_ENROLLED_FLAG = re.compile(
    r"(?:is)?(?:enrol+(?:ed)?|enrl?|rand|randomi[sz]ed)(?:yn|fl|flag)|(?:is)?(?:enrolled|randomi[sz]ed)"
)
_NOT_ENROLLED = values(
    r"not[ _]?(?:enrolled|randomi[sz]ed|eligible)|ineligible|(?:in |pre-?)?screen(?:ing|ed)"
)


@dataclass(frozen=True)
class Selection:
    keep: "pd.Series[bool]"
    left_out: dict[str, "pd.Series[bool]"]
    """The rows that each kind of mark took out, by its noun."""
    marks: dict[str, "pd.Series[bool]"]
    """The same rows, by the column that marked them."""
    findings: tuple[Finding, ...]


def conditions_of(layout: Layout, settings: ExportSettings) -> dict[str, tuple[str, ...]]:
    conditions: dict[str, tuple[str, ...]] = {}
    for name, wanted in settings.where.items():
        column = layout.table.require(name, "a where condition")
        conditions[column] = (*conditions.get(column, ()), *wanted)
    return conditions


def exclusions_of(layout: Layout, judged: Collection[str]) -> list[Exclusion]:
    """The system's own marks and the common ones. A column with a condition on it is the user's to judge."""
    rules = list(layout.exclusions)
    for column in layout.table.header:
        if _STATUS.fullmatch(key(column)):
            rules.append(Exclusion(column, SCREEN_FAILURE, "screen failure"))
            rules.append(Exclusion(column, _NOT_ENROLLED, "unenrolled subject", whole_subject=False))
        elif FAILED_FLAG.fullmatch(key(column)):
            rules.append(Exclusion(column, YES, "screen failure"))
        elif _ENROLLED_FLAG.fullmatch(key(column)):
            rules.append(Exclusion(column, NO, f'"{column} = no" row', whole_subject=False))
    return [rule for rule in rules if rule.column not in judged]


def status_columns(table: Table) -> list[str]:
    kinds = (_STATUS, FAILED_FLAG, _ENROLLED_FLAG)
    return [column for column in table.header if any(kind.fullmatch(key(column)) for kind in kinds)]


def named_outcome(
    column: str, cells: "pd.Series[str]", codes: Mapping[str, ScreenOutcome]
) -> list[Exclusion]:
    """The failures in the column that the settings name as the outcome of screening."""
    failures = [re.escape(cell) for cell in cells.unique().tolist() if rules_out(column, cell, codes)]
    return [Exclusion(column, values("|".join(failures)), "screen failure")] if failures else []


def holds(cells: "pd.Series[str]", wanted: Sequence[str]) -> "pd.Series[bool]":
    accepted = {tidy(value).casefold() for value in wanted}
    return cells.isin([cell for cell in cells.unique().tolist() if cell.casefold() in accepted])


def marked_by(rule: Exclusion, text: pd.DataFrame) -> "pd.Series[bool]":
    cells = text[rule.column]
    return cells.isin([cell for cell in cells.unique().tolist() if rule.values.fullmatch(cell)])


def select(
    name: str,
    text: pd.DataFrame,
    conditions: Mapping[str, Sequence[str]],
    exclusions: Sequence[Exclusion],
    subjects: "pd.Series[str] | None",
) -> Selection:
    """`subjects` is given where a subject spans rows. Then a blank cell defers to its other rows."""
    keep = pd.Series(True, text.index)
    findings = []
    for column, wanted in conditions.items():
        met = holds(text[column], wanted)
        if len(text) and not met.any():
            seen = text[column].unique().tolist()
            # A column with many values may be one of subjects, which no message repeats.
            hint = did_you_mean(wanted[0], seen) if wanted and len(seen) <= min(20, len(text) / 2) else ""
            message = f"{name}: no row meets the condition on {quoted(column)}.{hint} Check its value."
            findings.append(finding("error", "where_matches_nothing", message))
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
    return Selection(keep, left_out, marks, tuple(findings))
