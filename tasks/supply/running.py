"""Forecasts each depot's demand, risk and top-up in a running study. It sees dates and sites, no arm."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.supply.running import Inventory, Need, NeedOf, Subjects, kits_needed, until_target
from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, finding
from trialpace.records.forecast import CountRange
from trialpace.records.settings.supply import SupplySettings
from trialpace.records.supply import DepotForecast, Stock, SupplyForecast
from trialpace.records.wording import quoted, quoted_list
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study
from trialpace.tasks.supply.depots import blocks_of, study_depots, visits_of
from trialpace.tasks.supply.stock import STOCK_FILE, inventory_by_depot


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
    paths = _depot_paths(prediction, settings, served_by)
    inventory: dict[str, Inventory] = {}
    if stock is not None:
        try:
            inventory = inventory_by_depot(stock, list(paths), settings.shares, study.as_of.day)
        except InputError as error:
            message = f"{error} Until then there is no risk or top-up for any depot."
            findings.append(finding("warning", "stock_not_used", message))
        else:
            findings += _stock_findings(settings, list(paths), inventory)
    need = _needs(study, settings, paths, served_by)
    each_risk = settings.risk / len(paths) / len(settings.slots)
    depots = []
    for name in paths:
        countries = [
            country for country, depot in zip(study.countries, served_by, strict=False) if depot == name
        ]
        depot = _demand(name, countries, settings, partial(need, name), each_risk)
        if name in inventory:
            depot = _with_stock(depot, inventory[name], partial(need, name), each_risk)
        depots.append(depot)
    return SupplyForecast(
        risk=settings.risk,
        depots=tuple(depots),
        assumptions=tuple(_assumptions(settings, stock if inventory else None)),
        findings=tuple(findings),
    )


def _depot_paths(
    prediction: StudyPrediction, settings: SupplySettings, served_by: list[str]
) -> dict[str, FloatArray]:
    """Gives each depot's subjects on each day that a delivery must cover, [draw, day from 0]."""
    study, days = prediction.study, max(sum(settings.depot_days(name)) for name in served_by)
    ahead, by_depot = prediction.enrollment.by_country(np.arange(days + 1)), defaultdict(list)
    depot_of = dict(zip([*study.countries, None], served_by, strict=True))
    for country, totals in ahead.items():
        if country or totals.any() or study.enrolled_by_country()[None] or not study.countries:
            by_depot[depot_of.get(country, served_by[-1])].append(totals)
    names = sorted(by_depot)
    totals = np.array([sum(by_depot[name]) for name in names])
    return dict(zip(names, until_target(totals, prediction.to_enroll(study.settings.target)), strict=True))


def _needs(
    study: Study, settings: SupplySettings, paths: dict[str, FloatArray], served_by: list[str]
) -> Callable[[str, int, int, int | None], Need]:
    site_depot = np.array(served_by)[study.site_country]
    to_come = max((study.settings.planned_sites or 0) - len(study.sites), 0)
    to_come += sum(group.count for group in study.settings.coming_sites)
    # Where the sites are unknown, any two subjects may be on different lists.
    to_come = to_come if study.has_sites else study.settings.target
    blocks, visits = blocks_of(settings), visits_of(settings)

    @cache
    def subjects(until: int) -> dict[str, Subjects]:
        everyone = np.maximum(sum(own[:, : until + 1].sum(axis=1) for own in paths.values()), 1e-12)
        return {
            name: Subjects(
                study.enrollment_day[(site_depot == name)[study.enrollment_site]] - (study.days - 1),
                own[:, : until + 1],
                own[:, : until + 1].sum(axis=1) / everyone,
                int(np.sum(site_depot == name)) + to_come,
            )
            for name, own in paths.items()
        }

    @cache
    def need(name: str, since: int, until: int, arm: int | None) -> Need:
        own = subjects(until)[name]
        return kits_needed(
            own, visits, settings.site_lead_days, since, None if arm is None else blocks, arm or 0
        )

    return need


def _demand(
    name: str, countries: list[str], settings: SupplySettings, need: NeedOf, risk: float
) -> DepotForecast:
    lead_days, period = settings.depot_days(name)
    low, median, high = map(need(0, period, None).enough, (0.95, 0.5, 0.05))
    slots = settings.slots
    levels = {kind: need(0, lead_days + period, slots.index(kind)).enough(risk) for kind in set(slots)}
    return DepotForecast(
        depot=name,
        countries=tuple(countries),
        resupply_days=period,
        lead_days=lead_days,
        demand=CountRange(low=low, median=median, high=high),
        levels=tuple(levels[kind] for kind in slots),
    )


def _with_stock(depot: DepotForecast, inventory: Inventory, need: NeedOf, risk: float) -> DepotForecast:
    lots = [lot for arm in inventory.arms for lot in arm if lot.expires > 0]
    figures = {
        "stock": sum(lot.kits for lot in lots if lot.arrives <= 0),
        "on_order": sum(lot.kits for lot in lots if lot.arrives > 0),
        "risk": inventory.risk(need, depot.resupply_days),
        "risk_before_delivery": inventory.risk(need, depot.lead_days),
        "top_up": inventory.top_up(need, depot.lead_days + depot.resupply_days, risk),
    }
    return depot.model_copy(update=figures)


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
        yield f"The arms of {STOCK_FILE}, in alphabetical order, are taken to be those of the ratio."
    if not all(line.counted_on for line in stock.lines):
        yield f"Stock with no counted_on date in {STOCK_FILE} is taken to be that of the as-of date."
    if stock.unread:
        yield f"Not read from {STOCK_FILE}: {quoted_list(stock.unread)}."
    if any(line.expires_on for line in stock.lines):
        yield "Kits that expire within a period do not count toward it."
