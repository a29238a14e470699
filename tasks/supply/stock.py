"""Sorts the lines of a study's stock file by depot and arm."""

import datetime as dt
from collections.abc import Sequence

from trialpace.core.supply.running import Inventory, Lot
from trialpace.records.errors import InputError
from trialpace.records.supply import Stock, StockLine
from trialpace.records.wording import plural, quoted, quoted_list

STOCK_FILE = "stock.csv"


def inventory_by_depot(
    stock: Stock, depots: Sequence[str], shares: Sequence[int], as_of: dt.date
) -> dict[str, Inventory]:
    """Matches arms to the ratio in the order of their names. Without names, kits are split by the ratio."""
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
                f"{quoted_list(depots)}. Correct the row, or give the depot its "
                "countries under [supply.depots.NAME] in study.toml."
            )
        lines.setdefault(depot, []).append(line)
    return {depot: _inventory(own, arms, shares, as_of) for depot, own in lines.items()}


def _inventory(lines: list[StockLine], arms: list[str], shares: Sequence[int], as_of: dt.date) -> Inventory:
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
    return Inventory(int(min(0, *(day(line.counted_on, 0) for line in lines))), lots)
