"""Reads a study's stock file, and sorts its lines by depot and arm."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder
from trialpace.records.supply_outlook import Stock, StockLine
from trialpace.reports.wording import plural
from trialpace.tasks.ingest.counts import read_counts
from trialpace.tasks.ingest.dates import DateColumn, evident_order, read_dates
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.wording import listed, quoted

STOCK_FILE = "stock.csv"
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


@dataclass(frozen=True)
class Lot:
    """Kits of one arm at one depot. Days count from the as-of date."""

    kits: int
    arrives: float
    expires: float


@dataclass(frozen=True)
class Shelves:
    """One depot's stock."""

    counted: int
    """The day of the count, which is never after the as-of date."""
    arms: list[list[Lot]]


def read_stock(path: Path, date_order: DateOrder | None = None) -> Stock | None:
    """None where there is no file. Only the columns in `_COLUMNS` are ever loaded."""
    if not path.exists():
        return None
    try:
        return _stock(open_tables(path)[0], date_order)
    except InputError as error:
        return Stock(fault=str(error))


def _stock(table: Table, date_order: DateOrder | None) -> Stock:
    columns = {role: name for role, names in _COLUMNS.items() if (name := table.find(*names))}
    if "kits" not in columns:
        raise InputError(f'{table.name} has no column "kits". Give it the columns depot, arm and kits.')
    text = table.load(list(columns.values())).text
    text = text[(text != "").any(axis="columns")]
    places = {role: f"{table.name}, column {quoted(name)}" for role, name in columns.items()}
    dates = {
        role: DateColumn(text[name], places[role]) for role, name in columns.items() if role.endswith("_on")
    }
    date_order = next(filter(None, map(evident_order, dates.values())), date_order)
    values: dict[str, pd.Series] = {"row": text.index.to_series()}
    for role, name in columns.items():
        cells, place = text[name], places[role]
        if role in dates:
            values[role] = read_dates(dates[role], date_order)["day"].dt.date
            continue
        values[role] = read_counts(place, cells) if role == "kits" else cells.mask(cells == "")
        if (blank := values[role].isna()).any():
            raise InputError(f"{place} is blank in row {text.index[blank][0]}. Fill it in.")
    lines = tuple(
        StockLine.model_validate({"depot": None, "arm": None, **line.dropna().to_dict()})
        for _, line in pd.DataFrame(values).iterrows()
    )
    return Stock(lines=lines, unread=tuple(name for name in table.header if name not in columns.values()))


def shelves_by_depot(
    stock: Stock, depots: Sequence[str], shares: Sequence[int], as_of: dt.date
) -> dict[str, Shelves]:
    """Arms are matched to the ratio in the order of their names. Without names, kits are split by it."""
    if stock.fault:
        raise InputError(stock.fault)
    arms = sorted({line.arm.casefold() for line in stock.lines if line.arm})
    if arms and len(arms) != len(shares):
        raise InputError(
            f"{STOCK_FILE} names {plural(len(arms), 'kind')} of kit, but [supply] has {len(shares)} arms. "
            "List each arm under one name, also where it has 0 kits."
        )
    known = {depot.casefold(): depot for depot in depots}
    lines: dict[str, list[StockLine]] = {}
    for line in stock.lines:
        depot = known.get((line.depot or "").casefold())
        if depot is None and len(depots) == 1 and len({one.depot for one in stock.lines}) == 1:
            depot = depots[0]
        if depot is None:
            named = f"names the depot {quoted(line.depot)}" if line.depot else "names no depot"
            raise InputError(
                f"{STOCK_FILE}, row {line.row}, {named}, but the study has "
                f"{listed([quoted(name) for name in depots])}. Correct the row, or give the depot its "
                "countries under [supply.depots.NAME] in study.toml."
            )
        lines.setdefault(depot, []).append(line)
    return {depot: _shelves(own, arms, shares, as_of) for depot, own in lines.items()}


def _shelves(lines: list[StockLine], arms: list[str], shares: Sequence[int], as_of: dt.date) -> Shelves:
    def day(date: dt.date | None, otherwise: float) -> float:
        return otherwise if date is None else (date - as_of).days

    lots: list[list[Lot]] = [[] for _ in shares]
    for line in lines:
        arrives, expires = day(line.arrives_on, 0), day(line.expires_on, float("inf"))
        if line.arm:
            lots[arms.index(line.arm.casefold())].append(Lot(line.kits, arrives, expires))
            continue
        for arm, own in enumerate(lots):
            before, after = (line.kits * sum(shares[:count]) // sum(shares) for count in (arm, arm + 1))
            own.append(Lot(after - before, arrives, expires))
    return Shelves(int(min(0, *(day(line.counted_on, 0) for line in lines))), lots)
