"""Names all that a country's own people may see of a report.

Records are built anew from named fields, so whatever a report gains later stays out until it is named here.
"""

import datetime as dt
from typing import TypeVar

from trialpace.records.advice import Advice, SitePerformance
from trialpace.records.base import Record
from trialpace.records.errors import InputError
from trialpace.records.forecast import Commitment, CountryForecast, HoldForecast, StudyForecast
from trialpace.records.names import misspelled, names_country
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.status import OUT_OF_ROOM, STANDSTILL
from trialpace.records.wording import listing, quoted

_R = TypeVar("_R", bound=Record)
_OF_THE_STUDY = (
    "as_of enrolled target deadline sites_open planned_sites state horizon completion probability_on_time "
    "probability_by_horizon months"
)
_OF_A_COUNTRY = (
    "country enrolled sites_open further homogeneity target completion probability_on_time history fan"
)
_OF_A_SITE = (
    "site_id country name enrolled opened_on closed_on last_enrolled_on further expected_further by_month"
)
_OF_A_COMMITMENT = "kind name country target by enrolled due needed_per_month probability likely is_slipping"
_OF_A_CALL = "kind site_id rule reason days country name contact since until back_on is_slipping"
_OF_A_MILESTONE = "events observed completion reached_on deadline probability_on_time probability_by_horizon"
_OF_A_NOTE = "date note site_id country owner until file row before since"


class Edition(StudyReport):
    """A report that holds one country and the study's headline, and nothing else."""

    country: str

    @property
    def own(self) -> CountryForecast:
        return self.countries[self.country]

    @property
    def commitment(self) -> Commitment | None:
        return next((one for one in self.commitments if one.kind == "country"), None)


def edition_of(report: StudyReport, name: str) -> Edition:
    """Makes the edition of the country that `name` stands for."""
    country = next((code for code in report.countries if names_country(name, code)), None)
    if country is None:
        raise InputError(no_such_country(report, name))
    site_ids = {site.site_id for site in report.forecast.sites if site.country == country}
    return Edition(
        country=country,
        study=report.study,
        title=report.title,
        study_state=report.study_state,
        forecast=_forecast(report, country, site_ids),
        advice=_advice(advice_of(report), country, site_ids),
        # These say in our own words what stops the whole study. Their remedies are for its lead.
        findings=tuple(
            _only(one, "severity code", message=one.message.partition(". ")[0] + ".")
            for one in report.findings
            if one.code in (*STANDSTILL, *OUT_OF_ROOM)
        ),
        silence=report.silence
        and _only(report.silence, "since until of expected milestone if_stopped if_stuck"),
        milestones={name: _only(one, _OF_A_MILESTONE) for name, one in report.milestones.items()},
        events=report.events and _only(report.events, "observed at_risk dropped_out most", history={}),
        provenance=_only(report.provenance, "as_of version seed", files=(), sha256="", rule=""),
    )


def no_such_country(report: StudyReport, name: str) -> str:
    start, known = f"The study has no country {quoted(name)}.", list(report.countries)
    if not known:
        return f"{start} Its export and its site list name no countries. Add a column country to either."
    if near := misspelled(name, known):
        return f'{start} Did you mean "{near}"?'
    return f"{start} It has {listing(known, 12)}. Name one of those."


def likely_end(report: StudyReport) -> dt.date:
    """Gives the later of the likely finish and the deadline, after which no country's target matters."""
    forecast = report.forecast
    return max(forecast.completion.get("0.5") or forecast.horizon, forecast.deadline or dt.date.min)


def _only(record: _R, names: str, **others: object) -> _R:
    """Makes a record from the named fields of another. Every field that is not given has its default."""
    return type(record)(**{name: getattr(record, name) for name in names.split()}, **others)


def _forecast(report: StudyReport, country: str, site_ids: set[str]) -> StudyForecast:
    whole = report.forecast
    return _only(
        whole,
        _OF_THE_STUDY,
        homogeneity=_only(whole.homogeneity, "verdict"),
        model=_only(whole.model, "requested name", reason=""),
        history=(),
        pace=(),
        countries=(_only(report.countries[country], _OF_A_COUNTRY),),
        sites=tuple(_only(one, _OF_A_SITE) for one in whole.sites if one.site_id in site_ids),
        commitments=tuple(
            _only(one, _OF_A_COMMITMENT) for one in whole.commitments if one.country == country
        ),
        holds=tuple(filter(None, (_hold(one, country, site_ids) for one in whole.holds))),
    )


def _hold(hold: HoldForecast, country: str, site_ids: set[str]) -> HoldForecast | None:
    """Cuts a hold down to the country. Its reason is a user's text, which may be about any other."""
    countries = tuple(name for name in hold.countries if name == country)
    sites = tuple(name for name in hold.sites if name in site_ids)
    if (hold.countries or hold.sites) and not (countries or sites):
        return None
    dates = "start earliest_restart latest_restart assumed"
    return _only(hold, dates, countries=countries, sites=sites, reason="", days_per_month=None)


def _advice(advice: Advice, country: str, site_ids: set[str]) -> Advice:
    """Keeps the country's calls and notes. A note on the whole study may name any country."""
    past = f"{_OF_A_CALL} last_named recovered enrolled"
    compared = advice.site_performance
    return _only(
        advice,
        "status status_held thresholds level pace_per_month",
        actions=tuple(_only(one, _OF_A_CALL) for one in advice.actions if one.site_id in site_ids),
        set_aside=tuple(_only(one, _OF_A_CALL) for one in advice.set_aside if one.site_id in site_ids),
        past_actions=tuple(_only(one, past) for one in advice.past_actions if one.site_id in site_ids),
        notes=tuple(
            _only(one, _OF_A_NOTE)
            for one in advice.notes
            if (one.site_id in site_ids if one.site_id else one.country == country)
        ),
        site_performance=SitePerformance(
            sites=tuple(
                _only(one, "name counted expected flag") for one in compared.sites if one.name in site_ids
            ),
            month_dates=compared.month_dates,
        ),
    )
