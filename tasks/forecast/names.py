"""Spells the countries and sites of settings and scenarios as the study's own data spell them."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.names import country_code, misspelled, site_key
from trialpace.records.settings.forecast import ForecastSettings, Pause, Scenario, SiteGroup
from trialpace.records.wording import did_you_mean

Spelling = Callable[[str], str]


def with_known_names(settings: ForecastSettings, sites: pd.DataFrame) -> ForecastSettings:
    """Returns the settings with the study's own spellings."""
    site, country = _spellings(sites)
    curves = [
        curve.model_copy(update={"countries": tuple(map(country, curve.countries))})
        for curve in settings.rate_curves
    ]
    changes: dict[str, Any] = {
        "country_targets": {country(name): count for name, count in settings.country_targets.items()},
        "country_caps": {country(name): count for name, count in settings.country_caps.items()},
        "coming_sites": _groups(settings.coming_sites, country),
        "pauses": _pauses(settings.pauses, site, country),
        "rate_curves": tuple(curves),
    }
    return settings.model_copy(update=changes)


def scenario_with_known_names(scenario: Scenario, sites: pd.DataFrame, countries: list[str]) -> Scenario:
    """Returns the scenario with the study's own spellings.

    An unknown site or country is an error, or the scenario would pass for one that makes no difference.
    """
    if not (scenario.add_sites or scenario.close_sites or scenario.pauses):
        return scenario
    site, country = _spellings(sites)
    added, pauses = _groups(scenario.add_sites, country), _pauses(scenario.pauses, site, country)
    for group in added:
        # As a new country, it would escape the cap and the holds of the one that is meant.
        if group.country and (meant := misspelled(group.country, countries)):
            raise InputError(
                f'The scenario adds sites in "{group.country}", which is no country. Did you mean "{meant}"?'
            )
    closed = {site(name): day for name, day in scenario.close_sites.items()}
    known_countries = countries + [group.country for group in added if group.country]
    for kind, names, known in (
        ("site", [*closed, *(name for pause in pauses for name in pause.sites)], sites.index.tolist()),
        ("country", [name for pause in pauses for name in pause.countries], known_countries),
    ):
        for name in names:
            if name not in known:
                raise InputError(
                    f'The scenario names the {kind} "{name}", which the study does not have.'
                    f"{did_you_mean(name, known)} Correct the name."
                )
    return scenario.model_copy(update={"add_sites": added, "pauses": pauses, "close_sites": closed})


def _spellings(sites: pd.DataFrame) -> tuple[Spelling, Spelling]:
    by_key = cache(lambda: {site_key(site): site for site in sites.index.tolist()})
    countries = set(sites["country"].tolist())
    return (
        lambda name: name if name in sites.index else by_key().get(site_key(name), name),
        lambda name: name if name in countries else country_code(name),
    )


def _groups(groups: Iterable[SiteGroup], country: Spelling) -> tuple[SiteGroup, ...]:
    return tuple(
        group.model_copy(update={"country": group.country and country(group.country)}) for group in groups
    )


def _pauses(pauses: Iterable[Pause], site: Spelling, country: Spelling) -> tuple[Pause, ...]:
    return tuple(
        pause.model_copy(
            update={"sites": tuple(map(site, pause.sites)), "countries": tuple(map(country, pause.countries))}
        )
        for pause in pauses
    )
