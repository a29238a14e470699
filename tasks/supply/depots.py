"""Reads the blocks, visits and depots of a [supply] table, and which countries each depot serves."""

from trialpace.core.supply.chain import Blocks, Visit
from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, finding
from trialpace.records.names import country_code, key
from trialpace.records.settings.supply import SupplySettings
from trialpace.records.wording import quoted, quoted_list
from trialpace.tasks.forecast.study import Study

ONLY_DEPOT = "All sites"
OTHER_DEPOT = "Other sites"


def named_depots(settings: SupplySettings, source: str) -> dict[str, str]:
    """Maps the code of each country under [supply.depots] to its depot."""
    depots: dict[str, str] = {}
    for name, depot in settings.depots.items():
        for country in depot.countries:
            if (first := depots.setdefault(country_code(country), name)) != name:
                raise InputError(
                    f'{source}: "supply.depots" puts {quoted(country)} under both {quoted(first)} and '
                    f"{quoted(name)}. Keep one."
                )
    return depots


def blocks_of(settings: SupplySettings) -> Blocks:
    return Blocks(settings.slots, settings.randomization == "stratified")


def visits_of(settings: SupplySettings) -> tuple[Visit, ...]:
    """Lists the visits. Kits for one too soon to order for must be on the shelf, so they count on day 0."""
    schedule = list(zip(settings.visit_days, settings.visit_kits, strict=True))
    soonest = max(settings.site_lead_days, 1)
    later = [
        Visit(day, kits, (1 - settings.dropout) ** (day / settings.visit_days[-1]))
        for day, kits in schedule
        if day >= soonest
    ]
    return (Visit(0, sum(kits for day, kits in schedule if day < soonest)), *later)


def study_depots(study: Study, settings: SupplySettings) -> tuple[list[str], list[Finding]]:
    """Names the depot of each of the study's countries, and last that of sites whose country is unknown."""
    named, split = _listed_depots(study)
    named |= named_depots(settings, "study.toml")
    own = [named.get(country) or named.get(country_code(country)) for country in study.countries]
    catch_all = [name for name, depot in settings.depots.items() if not depot.countries]
    catch_all = [name for name in catch_all if name not in own]
    rest = catch_all[0] if len(catch_all) == 1 else OTHER_DEPOT if any(own) else ONLY_DEPOT
    findings = []
    if split := [country for country in split if country not in named]:
        message = (
            f"The site list gives {quoted_list(split)} more than one depot, but demand is forecast by "
            f"country. Those sites are counted under {quoted(rest)}. Give each country one depot."
        )
        findings.append(finding("warning", "depot_splits_country", message))
    elif rest == OTHER_DEPOT and not all(own):
        left = [country for country, depot in zip(study.countries, own, strict=True) if not depot]
        message = (
            f"No depot serves {quoted_list(left)}. Add each to a depot's countries under [supply.depots]."
        )
        findings.append(finding("warning", "country_without_depot", message))
    if idle := [name for name in settings.depots if name not in (*own, rest)]:
        message = f"None of the study's countries is served by {quoted_list(idle)}. Check [supply.depots]."
        findings.append(finding("warning", "depot_without_country", message))
    return [depot or rest for depot in (*own, None)], findings


def _listed_depots(study: Study) -> tuple[dict[str, str], list[str]]:
    """Finds in the site list's `depot` column the countries with one depot, and those with several."""
    column = next((name for name in study.covariates.columns if key(name) == "depot"), None)
    found: dict[str, set[str]] = {}
    if column is not None:
        depots = study.covariates[column].reindex(study.sites.index)
        for (_, country), depot in zip(study.places, depots, strict=True):
            if isinstance(depot, str):
                found.setdefault(country or "sites with no country", set()).add(depot)
    single = {country: min(names) for country, names in found.items() if len(names) == 1}
    return single, sorted(found.keys() - single.keys())
