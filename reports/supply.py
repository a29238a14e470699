"""Reports a plan's drug supply, as a page and as plain text."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.settings.supply import Randomization
from trialpace.records.supply import Curves, OverageCurves, SupplyPlan
from trialpace.reports.chart import Chart, Dash, Dots, Line, Mark, Tone, number_axis
from trialpace.reports.document import Document, Figure, Section
from trialpace.reports.rendering import as_page, as_text
from trialpace.reports.table import Column, Row, Table


def supply_page(plan: SupplyPlan, curves: OverageCurves) -> str:
    how_to_read = (
        "Each chart changes one thing in this plan, under both randomization schemes. The lines move in "
        "steps, because one more kit of each arm at every site is many kits."
    )
    details = how_to_read, _overage_charts(curves, plan), _curve_table(curves)
    return as_page(_document(plan, Section("overage", "What drives the overage", details=details)))


def supply_text(plan: SupplyPlan) -> str:
    return as_text(_document(plan))


def _document(plan: SupplyPlan, *more: Section) -> Document:
    note = "Overage is the kits left unused, as a share of those used."
    if plan.simulation:
        note += " The simulated risk is the share of simulated studies in which some subject went without."
    sections = [
        Section("depots", "Depots", details=[_depot_table(plan)]),
        Section("sites", "Sites", details=[_site_table(plan)]),
    ]
    if plan.scenarios:
        sections.append(Section("scenarios", "Scenarios", details=[_scenario_table(plan), _cheapest(plan)]))
    return Document(
        title=plan.title,
        subtitle="Kits for the whole study",
        headline=_headline(plan),
        figures=_figures(plan),
        note=note,
        warnings=plan.warnings,
        sections=[*sections, *more, Section("assumptions", "What is assumed", _assumptions(plan))],
    )


def _headline(plan: SupplyPlan) -> str:
    """Leads with all the kits to make. Those that replace expired ones are an average, so it says "about"."""
    line = (
        f"Make {'about ' * bool(plan.kits_expired)}{wording.plural(plan.kits, 'kit')} for "
        f"{wording.plural(plan.target, 'subject')}, so that with a chance of {exact_percent(1 - plan.risk)} "
        "or more nobody finds the right kit missing."
    )
    if plan.kits_expired:
        line += f" That includes {wording.count(plan.kits_expired)} to replace kits that expire, on average."
    return line


def _figures(plan: SupplyPlan) -> list[Figure]:
    shipped = sum(sum(depot.first_shipment) for depot in plan.by_depot.values())
    figures = [
        Figure("Overage", overage(plan.overage), f"subjects use about {wording.count(plan.kits_used)} kits"),
        Figure(
            "First shipments", wording.count(shipped), f"to {wording.plural(len(plan.by_depot), 'depot')}"
        ),
        Figure(
            "Central store",
            wording.count(sum(plan.central_stock)),
            f"{by_arm(plan.central_stock)} for each arm",
        ),
    ]
    if plan.settings.shelf_life_days:
        figures.append(Figure("Expire", wording.count(plan.kits_expired), "on average, and are replaced"))
    if plan.simulation and plan.simulated_risk is not None:
        low, high = (exact_percent(risk, 2) for risk in plan.simulation.risk_range)
        note = f"{low} to {high}, from {wording.plural(plan.simulation.runs, 'run')}"
        figures.append(Figure("Simulated risk", exact_percent(plan.simulated_risk, 2), note))
    if plan.cost is not None:
        shipments = wording.plural(round(plan.depot_shipments + plan.site_shipments), "shipment")
        figures.append(Figure("Cost", wording.count(plan.cost), f"for the kits and about {shipments}"))
    return figures


def _cheapest(plan: SupplyPlan) -> str:
    costs = {name: one.cost for name, one in plan.scenarios.items() if one.cost is not None}
    if plan.cost is None or not costs:
        return ""
    name = min(costs, key=costs.__getitem__)
    if costs[name] >= plan.cost:
        return "No scenario costs less than the plan."
    risk = plan.scenarios[name].risk
    price = f", but raises the risk to {exact_percent(risk)}" if risk > plan.risk else ""
    return f'The cheapest scenario is "{name}", which saves {wording.count(plan.cost - costs[name])}{price}.'


def _assumptions(plan: SupplyPlan) -> list[str]:
    settings = plan.settings
    lists = "a list for each site" if settings.randomization == "stratified" else "one list for all sites"
    ratio, visit_days = ":".join(map(str, settings.shares)), settings.visit_days
    lines = [
        f"{len(settings.slots)} arms, {ratio}, in blocks of {sum(settings.slots)}, with {lists}.",
        "The first shipment is in place before a depot's first site opens, and includes its sites' stock.",
        "At each review a depot orders up to its level, counting kits on their way, while the central store "
        "has any.",
        f"A site reorders each kit that it dispenses, and has it in "
        f"{wording.plural(settings.site_lead_days, 'day')}.",
    ]
    if len(visit_days) > 1:
        lines.append(
            f"A subject takes {sum(settings.visit_kits)} kits over {len(visit_days)} visits in "
            f"{wording.plural(visit_days[-1], 'day')}, and {exact_percent(settings.dropout)} leave before "
            "the last. Kits for later visits are ordered from the depot just in time."
        )
    if settings.shelf_life_days:
        lines.append(
            f"Kits last {settings.shelf_life_days} days. Central stock is made lot by lot, as it is needed. "
            "When a lot expires, all of it at depots and sites is replaced, with no gap."
        )
    lines.append("The plan's rates are right on average. Lost kits and late deliveries are not allowed for.")
    return lines


def _depot_table(plan: SupplyPlan) -> Table:
    rows: list[Row] = [
        {
            "Depot": name,
            "Arm": label,
            Column("Sites", wording.count, wide_only=True): one.sites,
            Column("Lead time, days", wording.count, wide_only=True): one.lead_days,
            Column("Period, days", wording.count, wide_only=True): one.resupply_days,
            "First shipment": one.first_shipment[arm],
            "Resupply level": one.resupply_level[arm],
        }
        for name, one in plan.by_depot.items()
        for arm, label in _arms(plan)
    ]
    return Table.of("Kits for each depot", rows, "depots.csv")


def _site_table(plan: SupplyPlan) -> Table:
    rows: list[Row] = [
        {
            "Depot": name,
            "Country": stock.country and wording.country(stock.country),
            "Arm": label,
            "Sites": stock.sites,
            "Kits at each": stock.kits[arm],
        }
        for name, depot in plan.by_depot.items()
        for stock in depot.site_stock
        for arm, label in _arms(plan)
    ]
    return Table.of("Kits for each site", rows, "site_stock.csv").filled()


def _scenario_table(plan: SupplyPlan) -> Table:
    rows: list[Row] = [
        {
            "Scenario": name,
            Column("Risk", exact_percent): one.risk,
            "Kits": one.kits,
            Column("Overage", overage): one.overage,
            Column("Expire", wording.count, wide_only=True): one.kits_expired,
            Column("Depot shipments", wording.count, wide_only=True): one.depot_shipments,
            Column("Site shipments", wording.count, wide_only=True): one.site_shipments,
            "Cost": one.cost,
        }
        for name, one in [("As planned", plan), *plan.scenarios.items()]
    ]
    return Table.of("Scenarios", rows, "scenarios.csv").filled()


def _curve_table(curves: OverageCurves) -> Table:
    rows: list[Row] = [
        {
            "Varied": what,
            Column("Value", wording.number): value,
            Column("Stratified", overage): stratified,
            Column("Unstratified", overage): each["unstratified"][value],
        }
        for what, each in (("Risk", curves.by_risk), ("Arms", curves.by_arms), ("Depots", curves.by_depots))
        for value, stratified in each["stratified"].items()
    ]
    return Table.of("Overage in each comparison", rows, "overage.csv")


def _arms(plan: SupplyPlan) -> list[tuple[int, str]]:
    """Lists the arms to show. Those with equal shares have equal stock, so one row may serve for all."""
    shares = plan.settings.shares
    return [(0, "each")] if len(set(shares)) == 1 else [(arm, str(arm + 1)) for arm in range(len(shares))]


_LOOKS: dict[Randomization, tuple[str, Tone, Dash]] = {
    "stratified": ("Stratified by site", "accent", "solid"),
    "unstratified": ("Unstratified", "second", "dashed"),
}


def _overage_charts(curves: OverageCurves, plan: SupplyPlan) -> list[Chart]:
    by_risk = {
        scheme: {100 * risk: value for risk, value in curve.items()}
        for scheme, curve in curves.by_risk.items()
    }
    return [
        _chart(by_risk, plan, "Risk of running out", 100 * plan.risk, "", unit="%"),
        _chart(curves.by_arms, plan, "Arms", len(plan.settings.slots), "The arms are of equal size."),
        _chart(
            curves.by_depots, plan, "Depots", len(plan.by_depot), "The sites are dealt evenly to like depots."
        ),
    ]


def _chart(curves: Curves, plan: SupplyPlan, title: str, own: float, caption: str, unit: str = "") -> Chart:
    marks: list[Mark] = []
    alt = f"Chart of overage against {title.lower()}."
    for scheme, curve in curves.items():
        label, tone, dash = _LOOKS[scheme]
        x, y = list(curve), [100 * value for value in curve.values()]
        names = [f"{wording.number(at)}{unit}: {overage(value)}" for at, value in curve.items()]
        marks += [Line(x, y, tone, label, dash), Dots(x, y, tone, names=names)]
        alt += f" {label}, from {names[0]} to {names[-1]}."
    marks.append(Dots([own], [100 * plan.overage], "ink", "This plan", [overage(plan.overage)], hollow=True))
    values = [own, *curves["stratified"]]
    highest = max(plan.overage, *(value for curve in curves.values() for value in curve.values()))
    return Chart(
        alt=alt,
        x=number_axis(max(values) + 0.3, title, low=max(min(values) - 1, 0), unit=unit),
        y=number_axis(105 * highest, "Overage", unit="%"),
        marks=tuple(marks),
        caption=caption,
    )


def by_arm(kits: Sequence[int]) -> str:
    """Words kits as one number where the arms are alike, else as one for each."""
    return " / ".join(map(wording.count, kits[:1] if len(set(kits)) == 1 else kits))


def exact_percent(share: float, digits: int = 4) -> str:
    """Words a risk, which can be well below 1%."""
    return f"{wording.number(100 * share, digits)}%"


def overage(share: float) -> str:
    return f"{wording.count(100 * share)}%"
