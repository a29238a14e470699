"""Tells a subject's id, or a piece of another row, from what belongs in a cell.

Sites, countries and cohorts are printed in every report, so a row that puts anything else there is refused.
"""

import re
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.date_text import is_date

_SEPARATORS = ",;\t|"
_ENOUGH_ROWS = 10


def shape(text: str) -> str:
    """AB-17 has the shape AA-99."""
    return re.sub(r"\d", "9", re.sub(r"[^\W\d]", "A", text))


def series_of(text: str) -> str:
    """What the ids of one series share. ABC-7 and ABC-104 are of one; S1 and S001 are too plain to tell."""
    return re.sub(r"\d+" if re.search(r"[^\W\d_]{3}", text) else r"\d", "9", text)


def shared_values(cells: "pd.Series[str]", subjects: "pd.Series[str]") -> list[str]:
    """The values that several subjects have. Those are codes, and no one's id, name or remark."""
    owners = subjects.mask(subjects == "").groupby(cells.to_numpy(), sort=False)
    several = owners.nunique() + (owners.size() - owners.count()) > 1
    return [str(value) for value in several.index[several & ~several.index.isin(subjects)]]


def holds_rows(cell: str, width: int) -> bool:
    """Whether two stray quotes made one cell of a row's end and the next row's start.

    An address may have a line break and commas too, but it has no date, and spaces after its commas.
    """
    return "\n" in cell and any(
        len(re.findall(rf"[{mark}](?! )", cell)) >= max(width - 1, 2) or hidden_cells(cell, mark)
        for mark in _SEPARATORS
        if mark in cell
    )


def hidden_cells(cell: str, separator: str) -> int:
    """How many more cells it would make without its quotes, if one of them is a date; else none."""
    pieces = re.split(f"[{re.escape(separator)}\n]", cell)
    return len(pieces) - 1 if any(is_date(piece.strip()) for piece in pieces) else 0


def is_data(names: Sequence[str], columns: Iterable[Sequence[str]]) -> bool:
    """Whether a would-be header has an id or a date like the others in its column."""
    for name, cells in zip(names, columns, strict=False):
        if len(name) < (3 if name.isdigit() else 2) or not re.search(r"\d", name):
            continue
        filled = [cell for cell in cells if cell]
        form = shape if len(name) > 5 else series_of
        alike = [cell for cell in filled if series_of(cell) == series_of(name) or form(cell) == form(name)]
        # A column "Visit 1" may say "Visit 1" or "Visit 2" in each row. Ids and dates vary more.
        if 2 * len(alike) > len(filled) and 3 * len(set(alike) - {name}) >= len(alike):
            return True
    return False


def refuse_misplaced_ids(place: str, labels: "pd.Series[str]", subjects: "pd.Series[str]") -> None:
    """`labels` is a column whose values are printed. Both are indexed by row, and missing where blank."""
    both = pd.DataFrame({"label": labels.array, "subject": subjects.array}).dropna().drop_duplicates()
    if len(both) >= _ENOUGH_ROWS and (
        both["label"].nunique() > 2 * both["subject"].nunique() or (both["label"] == both["subject"]).all()
    ):
        raise InputError(
            f"{place} seems to hold the subjects' ids. Check that the header names the columns in their "
            "order, and that the settings name the right ones."
        )
    refuse_ids_among(place, labels, subjects)


def refuse_ids_among(place: str, labels: "pd.Series[str]", subjects: "pd.Series[str]") -> None:
    """Looks at single rows only, so it suits a column with many more values than there are subjects."""
    rows = pd.DataFrame({"label": labels.array, "subject": subjects.array, "row": labels.index})
    rows = rows.dropna(subset="label").drop_duplicates(["label", "subject"])
    lone = rows[~rows["label"].duplicated(keep=False)]
    if lone.empty:
        return
    ids = set(subjects.dropna().tolist())
    misplaced = lone["label"].isin(_like_ids(rows["label"], ids) | _swapped(lone.dropna(), rows, ids))
    if misplaced.any():
        raise InputError(
            f"{place}, row {lone.loc[misplaced, 'row'].iloc[0]} seems to hold a subject's id, so the row's "
            "cells may be in the wrong columns. Mend that row, or export the file again."
        )


def _like_ids(labels: "pd.Series[str]", ids: Collection[str]) -> set[str]:
    """Labels that are or hold an id of the subjects' series, unless that is how the labels are formed."""
    series = {series_of(one) for one in ids if re.search(r"\d", one) and not one.isdigit()}
    alike = {
        label
        for label in labels.unique().tolist()
        if (len(label) > 2 and series_of(label) in series)
        or any(len(word) > 4 and series_of(word) in series for word in re.split(r"[\s,;|]+", label))
    }
    if 2 * labels.isin(alike).sum() > len(labels):
        return set()
    usual = {re.sub(r"\d+", "9", label) for label in labels[labels.duplicated()].unique().tolist()}
    return {label for label in alike if re.sub(r"\d+", "9", label) not in usual}


def _swapped(lone: pd.DataFrame, rows: pd.DataFrame, ids: set[str]) -> set[str]:
    """Labels that are shaped as only the subjects are, beside a subject that is another row's label."""
    known = set(rows["label"].tolist())
    pairs = lone[lone["subject"].isin(known) & ~lone["label"].isin(ids & known)]
    of_ids = {shape(one) for one in ids - known} if len(pairs) else set()
    of_labels = {shape(one) for one in known - set(pairs["label"])}
    return {
        label
        for label, subject in zip(pairs["label"], pairs["subject"], strict=True)
        if shape(label) in of_ids - of_labels and shape(subject) not in of_ids
    }
