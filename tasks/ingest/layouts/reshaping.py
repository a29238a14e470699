"""Reshapes tables that lack a plain column of dates or subjects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.privacy import known_names
from trialpace.tasks.ingest.table import Cells, Table


def one_row_for_each_item(table: Table) -> Table:
    """Gives each item a column, where each value has its own row, as from Viedoc or REDCap's API."""
    for pair in (("ItemId", "ItemValue"), ("field_name", "value")):
        if table.has(*pair):
            item, value = (table.require(name, "the items") for name in pair)
            break
    else:
        return table
    label = table.find("ItemExportLabel")
    subject = table.find("SubjectId", "record")
    listing = table.read(item, value, label, subject)
    text, ids = listing.text, listing.of(subject)
    # The items become the names of columns, which messages quote.
    variables = {name for name in text[item].unique() if re.fullmatch(r"[^\W\d][\w.]*|", name)} - set(ids)
    if (unknown := ~text[item].isin(known_names(text[item], ids, variables))).any():
        raise InputError(
            f"{table.place(item)}, row {text.index[unknown][0]} is no item's name, so the "
            "row's cells may be in the wrong columns. Mend that row, or export the file again."
        )
    text = text[(text[item] != "") & ~text[item].isin(table.header)]
    filled = text[~text[value].isin(["", "NA"])].groupby(item).head(8)
    first = {name: filled.loc[filled[item] == name, value].tolist() for name in text[item].unique().tolist()}
    labels = dict(zip(text[item], text[label], strict=True)) if label else {}
    table = table.with_columns(
        first, [item, value], lambda rows, name: rows[value].where(rows[item] == name, "")
    )
    return replace(table, labels={**table.labels, **labels})


def with_date_from_parts(table: Table) -> Table:
    """Joins the columns Year and Month, with or without Day, into one."""
    parts = [column for name in ("year", "month", "day") if (column := table.find(name))]
    if not table.has("year", "month") or any(
        (column not in parts and column_names.role_of(column) == "date") or any(map(is_date, cells[:8]))
        for column, cells in table.peek().items()
    ):
        return table
    whole = _with_joined(table, "-".join(parts), parts)
    return replace(whole, header=tuple(column for column in whole.header if column not in parts))


def with_subject_from_parts(table: Table, subject: str | None) -> Table:
    """Joins the columns of a setting such as "Site + Number", for numbers that restart at each site."""
    if not subject or table.has(subject) or not table.has(*subject.split("+")):
        return table
    return _with_joined(table, subject, [table.require(part, "the subject") for part in subject.split("+")])


def _with_joined(table: Table, name: str, parts: Sequence[str]) -> Table:
    """Adds a column of these, joined by hyphens. It is blank where one of them is."""

    def joined(text: Mapping[str, Iterable[str]] | pd.DataFrame) -> list[str]:
        rows = zip(*(text[part] for part in parts), strict=False)
        return ["-".join(row) if all(row) else "" for row in rows]

    return table.with_columns(
        {name: joined(table.peek())}, parts, lambda text, _: pd.Series(joined(text), text.index, "str")
    )


def redcap_items(table: Table) -> Layout | None:
    if not table.has("record", "field_name", "value"):
        return None
    return Layout("REDCap", table, columns={"subject": table.find("record")}, several_rows=True)


def counts_across(table: Table) -> Layout | None:
    """Recognizes counts with a row for each site and a column for each day or month."""
    periods = [column for column in table.header if is_date(column)]
    others = [column for column in table.header if column not in periods]
    if (
        not periods
        or table.find(*column_names.SUBJECT)
        or not table.find(*column_names.SITE, *column_names.COUNTRY)
    ):
        return None

    @cache
    def melted() -> Cells:
        cells = table.load(table.header)
        text = cells.text.melt(others, periods, "period", "count in period", ignore_index=False)
        return replace(cells, text=text.astype("str").sort_index(kind="stable"))

    long = replace(table, header=(*others, "period", "count in period"), load=lambda _: melted())
    columns = {"subject": None, "date": "period", "count": "count in period"}
    return Layout("counts by site", long, columns=columns, undated_is_usual=False)
