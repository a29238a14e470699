"""Reads a study's stock file."""

from pathlib import Path

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder
from trialpace.records.supply import Stock, StockLine
from trialpace.tasks.ingest.counts import read_counts
from trialpace.tasks.ingest.dates import DateColumn, evident_order, read_dates
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.vocabulary import blank_as_missing

_COLUMNS = {
    "depot": ("depot",),
    "arm": ("arm", "kit_type"),
    "kits": ("kits", "stock", "on_hand", "quantity"),
    "counted_on": ("counted_on", "as_of"),
    "arrives_on": ("arrives_on", "arrival", "arrival_date", "eta"),
    "expires_on": (
        "expires_on",
        "expires",
        "expiry",
        "expiry_date",
        "expiration",
        "expiration_date",
        "use_by",
    ),
}


def read_stock(path: Path, date_order: DateOrder | None = None) -> Stock | None:
    """Reads the stock, or gives None where there is no file. Only `_COLUMNS` are ever loaded."""
    if not path.exists():
        return None
    try:
        return _stock(open_tables(path)[0], date_order)
    except InputError as error:
        return Stock(fault=str(error))


def _stock(table: Table, date_order: DateOrder | None) -> Stock:
    columns = table.find_each(_COLUMNS)
    if "kits" not in columns:
        raise InputError(f'{table.name} has no column "kits". Give it the columns depot, arm and kits.')
    text = table.read(*columns.values()).filled
    dates = {
        role: DateColumn(text[name], table.place(name), table.date_origin)
        for role, name in columns.items()
        if role.endswith("_on")
    }
    date_order = next(filter(None, map(evident_order, dates.values())), date_order)
    values: dict[str, pd.Series] = {"row": text.index.to_series()}
    for role, name in columns.items():
        cells, place = text[name], table.place(name)
        if role in dates:
            days = read_dates(dates[role], date_order)
            # Without its date, an order that is "TBD" would count as on hand, and "2027" would never expire.
            unknown = blank_as_missing(cells).notna() if role == "arrives_on" else days["kind"] == "partial"
            values[role], lacking = days["day"].dt.date, unknown & days["day"].isna()
        else:
            values[role] = read_counts(place, cells) if role == "kits" else cells.mask(cells == "")
            lacking = values[role].isna()
        if lacking.any():
            fault = "has no whole date" if role in dates else "is blank"
            raise InputError(f"{place} {fault} in row {text.index[lacking][0]}. Fill it in.")
    lines = tuple(
        StockLine.model_validate({"depot": None, "arm": None, **line.dropna().to_dict()})
        for _, line in pd.DataFrame(values).iterrows()
    )
    return Stock(lines=lines, unread=tuple(name for name in table.header if name not in columns.values()))
