"""Forecasts each depot's demand, risk and top-up in a running study. It sees dates and sites, no arm."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from string import ascii_lowercase, digits

import numpy as np

from trialpace.core.supply.running import Inventory, Lot, Subjects, until_target
from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, finding
from trialpace.records.forecast import CountRange
from trialpace.records.settings.supply import SupplySettings
from trialpace.records.supply import DepotForecast, Stock, StockLine, SupplyForecast
from trialpace.records.wording import plural, quoted, quoted_list
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.supply.depots import blocks_of, study_depots, visits_of

STOCK_FILE = "stock.csv"


def supply_forecast(
    forecaster: Forecaster, settings: SupplySettings, stock: Stock | None
) -> SupplyForecast | None:
    """Forecasts each depot's needs. It is None once every target is reached."""
    study = forecaster.study
    if study.finished_on:
        return None
    if (prediction := forecaster.predict()) is None:
        return SupplyForecast(risk=settings.risk, depots=())
    served_by, findings = study_depots(study, settings)
    subjects = _depot_subjects(prediction, settings, served_by)
    inventory: dict[str, Inventory] = {}
    if stock is not None:
        try:
            inventory = _inventory_by_depot(stock, list(subjects), settings.shares, study.as_of.day)
        except InputError as error:
            message = f"{error} Until then there is no risk or top-up for any depot."
            findings.append(finding("warning", "stock_not_used", message))
        else:
            findings += _stock_findings(settings, list(subjects), inventory)
    each_risk, depots = settings.risk / len(subjects) / len(settings.slots), []
    for name, own in subjects.items():
        countries = [one for one, depot in zip(study.countries, served_by, strict=False) if depot == name]
        depot = _demand(name, countries, settings, own, each_risk)
        depots.append(_with_stock(depot, inventory[name], own, each_risk) if name in inventory else depot)
    return SupplyForecast(
        risk=settings.risk,
        depots=tuple(depots),
        assumptions=tuple(_assumptions(settings, stock if inventory else None)),
        findings=tuple(findings),
    )


def _depot_subjects(
    prediction: StudyPrediction, settings: SupplySettings, served_by: list[str]
) -> dict[str, Subjects]:
    """Gives each depot's subjects so far, and on each day that a delivery must cover."""
    study, days = prediction.study, max(sum(settings.depot_days(name)) for name in served_by)
    ahead, by_depot = prediction.enrollment.by_country(np.arange(days + 1)), defaultdict(list)
    depot_of = dict(zip([*study.countries, None], served_by, strict=True))
    for country, totals in ahead.items():
        if country or totals.any() or study.enrolled_by_country()[None] or not study.countries:
            by_depot[depot_of.get(country, served_by[-1])].append(totals)
    names = sorted(by_depot)
    totals = np.array([sum(by_depot[name]) for name in names])
    paths = until_target(totals, prediction.to_enroll(study.settings.target))
    site_depot = np.array(served_by)[study.site_country]
    to_come = max((study.settings.planned_sites or 0) - len(study.sites), 0)
    to_come += sum(group.count for group in study.settings.coming_sites)
    # Where the sites are unknown, any two subjects may be on different lists.
    to_come = to_come if study.has_sites else study.settings.target
    everyone = paths.sum(axis=0)
    return {
        name: Subjects(
            study.enrollment_day[(site_depot == name)[study.enrollment_site]] - (study.days - 1),
            own,
            everyone,
            int(np.sum(site_depot == name)) + to_come,
            visits_of(settings),
            settings.site_lead_days,
            blocks_of(settings),
        )
        for name, own in zip(names, paths, strict=True)
    }


def _demand(
    name: str, countries: list[str], settings: SupplySettings, subjects: Subjects, risk: float
) -> DepotForecast:
    lead_days, period = settings.depot_days(name)
    low, median, high = map(subjects.need(0, period).enough, (0.95, 0.5, 0.05))
    slots = settings.slots
    levels = {
        kind: subjects.need(0, lead_days + period, slots.index(kind)).enough(risk) for kind in set(slots)
    }
    return DepotForecast(
        depot=name,
        countries=tuple(countries),
        resupply_days=period,
        lead_days=lead_days,
        demand=CountRange(low=low, median=median, high=high),
        levels=tuple(levels[kind] for kind in slots),
    )


def _with_stock(depot: DepotForecast, inventory: Inventory, subjects: Subjects, risk: float) -> DepotForecast:
    lots = [lot for arm in inventory.arms for lot in arm if lot.expires > 0]
    figures = {
        "stock": sum(lot.kits for lot in lots if lot.arrives <= 0),
        "on_order": sum(lot.kits for lot in lots if lot.arrives > 0),
        "risk": inventory.risk(subjects, depot.resupply_days),
        "risk_before_delivery": inventory.risk(subjects, depot.lead_days),
        "top_up": inventory.top_up(subjects, depot.lead_days + depot.resupply_days, risk),
    }
    return depot.model_copy(update=figures)


def _inventory_by_depot(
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
    if arms and len(set(shares)) > 1 and not _are_numbered(arms):
        raise InputError(
            f"The names of the arms in {STOCK_FILE} do not say which has which part of the ratio "
            f"{':'.join(map(str, shares))}. Call them A, B and so on, in the order of the ratio."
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


def _are_numbered(arms: list[str]) -> bool:
    """Says whether sorted names differ only in a letter from A on, or in a number from 1 on."""
    stem = arms[0][:-1]
    return any(arms == [stem + end for end in ends[: len(arms)]] for ends in (ascii_lowercase, digits[1:]))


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


def _stock_findings(
    settings: SupplySettings, depots: list[str], inventory: dict[str, Inventory]
) -> Iterator[Finding]:
    for name in depots:
        if name not in inventory:
            message = f"{STOCK_FILE} has no row for {quoted(name)}, so that depot's risk is unknown. Add one."
            yield finding("warning", "depot_without_stock", message)
        elif (age := -inventory[name].counted) > settings.depot_days(name)[1]:
            message = (
                f"{STOCK_FILE}: the stock of {quoted(name)} was counted {age} days before the as-of date. "
                "Its use since then is estimated, and deliveries are unknown. Count it again."
            )
            yield finding("warning", "old_stock", message)


def _assumptions(settings: SupplySettings, stock: Stock | None) -> Iterator[str]:
    if len(settings.visit_days) > 1:
        yield "Subjects already enrolled keep to the visit schedule, and drop out at the planned rate."
    if stock is None:
        return
    if not any(line.arm for line in stock.lines):
        yield f"{STOCK_FILE} has no arm column, so its kits are taken to be in the ratio of the arms."
    elif len(set(settings.shares)) > 1:
        yield f"The arms of {STOCK_FILE}, from A or 1 on, are taken to be in the order of the ratio."
    if not all(line.counted_on for line in stock.lines):
        yield f"Stock with no counted_on date in {STOCK_FILE} is taken to be that of the as-of date."
    if stock.unread:
        yield f"Not read from {STOCK_FILE}: {quoted_list(stock.unread)}."
    if any(line.expires_on for line in stock.lines):
        yield "Kits that expire within a period do not count toward it."
