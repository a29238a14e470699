"""Words one country's edition of a report, as a page, as a mail and as plain text."""

from dataclasses import replace

from trialpace.records import wording
from trialpace.records.edition import Edition, likely_end
from trialpace.records.forecast import NEAR_DAYS
from trialpace.records.report import MailContent, advice_of
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.status import FINAL
from trialpace.reports import summary
from trialpace.reports.chart import Chart
from trialpace.reports.document import Document, Figure, Section
from trialpace.reports.finish import Finish, against_deadline
from trialpace.reports.labels import BADGES, Badge
from trialpace.reports.rendering import as_mail, as_page, as_text
from trialpace.reports.sections import concerns_of, with_study_in_downloads
from trialpace.reports.sections.actions import calls_section, top_actions
from trialpace.reports.sections.commitments import commitments_section
from trialpace.reports.sections.countries import country_chart
from trialpace.reports.sections.log import log_section
from trialpace.reports.sections.pace import holds_section
from trialpace.reports.sections.sites import site_months_section, sites_section
from trialpace.reports.study import opening
from trialpace.reports.table import Table

_OLD = "These figures are old: the study's newer data are late or in doubt. Calls wait for new data."


def edition_title(title: str, country: str) -> str:
    return f"{wording.one_line(wording.country(country), 30)} in {title}"


def edition_page(edition: Edition, *, is_old: bool = False) -> str:
    """Renders an edition as one offline file, with no link to any other page."""
    document = _document(edition, with_calls=not is_old)
    return as_page(replace(document, obstacles=f"{_OLD} {document.obstacles}") if is_old else document)


def edition_text(edition: Edition) -> str:
    return as_text(_document(edition))


def edition_mail(edition: Edition) -> MailContent:
    """Renders an edition as a mail. The sender attaches `edition_page` to it."""
    footer = "The attached page has every site. Open it in a browser.", "Sent by trialpace."
    gist = f"{_enrolled(edition)} enrolled"
    if (chance := _chance(edition)) is not None:
        gist += f", chance on time {summary.chance_percent(edition, chance)}"
    document = _document(edition)
    sections = [one for one in document.sections if one.mailed]
    return as_mail(replace(document, sections=sections, footer=footer), gist)


def _document(edition: Edition, *, with_calls: bool = True) -> Document:
    obstacles, study_headline = opening(edition)
    if edition.silence:
        # Its two readings bear on the country's figures too, so they come first.
        obstacles, study_headline = f"{obstacles} {study_headline}", ""
    with_calls = with_calls and not edition.has_gone_quiet
    status = ", ".join(BADGES[state].label for state in summary.states_of(edition))
    study = wording.one_line(
        f"{status}. {study_headline} {wording.sentence(summary.progress_in_brief(edition))}."
    )
    commitments = commitments_section(edition)
    sections = [
        Section("study", "The whole study", [study], urgent=True),
        holds_section(edition),
        calls_section(edition) if with_calls else None,
        log_section(edition),
        commitments and replace(commitments, lines=()),
        sites_section(edition),
        site_months_section(edition),
    ]
    return Document(
        title=edition_title(edition.title, edition.country),
        subtitle=f"Recruitment to {wording.day(edition.forecast.as_of)}",
        badges=[_badge(edition)],
        obstacles=obstacles and f"For the whole study: {obstacles}",
        headline=_headline(edition),
        figures=_figures(edition),
        paces=_paces(edition),
        actions=top_actions(edition) if with_calls else (),
        concerns=concerns_of(edition),
        chart=_chart(edition),
        sections=[_without_countries(with_study_in_downloads(one, edition)) for one in sections if one],
    )


def _without_countries(section: Section) -> Section:
    """Drops the tables' column of countries, which says the same in every row."""
    details = [one.without("Country") if isinstance(one, Table) else one for one in section.details]
    return replace(section, details=details)


def _badge(edition: Edition) -> Badge:
    """Gives the status of the country's own target or, without one to judge, the study's."""
    own, chance = edition.own, _chance(edition)
    if own.target and own.enrolled >= own.target:
        return replace(BADGES["complete"], label="Target reached")
    if chance is None:
        badge = BADGES[summary.states_of(edition)[0]]
        return replace(badge, label=f"Study: {badge.label.lower()}")
    as_a_study = edition.forecast.model_copy(update={"probability_on_time": chance})
    status = advice_of(edition).thresholds.status(as_a_study)
    return BADGES["at_risk" if status == "on_track" and summary.is_at_a_standstill(edition) else status]


def _chance(edition: Edition) -> float | None:
    """Gives the chance of the country's target by the deadline, while that is an open question."""
    own = edition.own
    is_open = own.enrolled < (own.target or 0) and summary.open_chance(edition.forecast) is not None
    return own.probability_on_time if is_open else None


def _enrolled(edition: Edition) -> str:
    own = edition.own
    return wording.count(own.enrolled) + (f" of {wording.count(own.target)}" if own.target else "")


def _headline(edition: Edition) -> str:
    own, forecast, promise = edition.own, edition.forecast, edition.commitment
    name = wording.sentence(wording.country_in_text(own.country))
    if not own.target:
        in_all = wording.count(forecast.enrolled)
        return f"{name} has enrolled {_enrolled(edition)} of the study's {in_all} so far."
    if own.enrolled >= own.target and (day := (own.completion or {}).get("0.5")):
        when = f"{wording.day(day)}{against_deadline(day, forecast.deadline)}"
        return f"{name} reached its target of {wording.count(own.target)} on {when}."
    line = f"{name} has enrolled {wording.count(own.enrolled)} of its {wording.count(own.target)}"
    if promise and promise.likely and promise.needed_per_month:
        line += (
            f", and is heading for about {wording.count(promise.likely.median)} by {wording.day(promise.by)}"
        )
        if (summary.finish_of(forecast).likely or forecast.horizon) < (promise.by or forecast.as_of):
            line += ", if the study recruits for that long"
    return f"{line}."


def _figures(edition: Edition) -> list[Figure]:
    own, forecast, promise = edition.own, edition.forecast, edition.commitment
    notes = (
        [f"{wording.count(promise.due)} due by now"]
        if promise and promise.needed_per_month and promise.due
        else []
    )
    notes += [] if forecast.state in FINAL else [f"{wording.plural(own.sites_open, 'site')} open"]
    figures = [Figure("Enrolled", _enrolled(edition), "; ".join(notes))]
    if (chance := _chance(edition)) is not None:
        figures.append(summary.chance_figure(summary.chance_percent(edition, chance), forecast.deadline))
    # With no subject, a finish would rest on the other countries' record alone.
    if own.completion and forecast.state == "forecast" and 0 < own.enrolled < (own.target or 0):
        finish, label = Finish.of(own.completion, forecast.horizon), "Target reached"
        is_in_time = finish.likely is not None and finish.likely <= likely_end(edition)
        figures.append(
            finish.figure(label) if is_in_time else Figure(label, "Probably not", "The study ends first")
        )
    if coming := own.further:
        figures.append(summary.next_days_figure(coming.low, coming.high, "90% range"))
    return figures


def _paces(edition: Edition) -> list[Figure]:
    """Sets the pace that the commitment needs beside the forecast."""
    coming, promise = edition.own.further, edition.commitment
    if not (coming and promise and promise.needed_per_month):
        return []
    return [
        Figure(
            "Forecast", wording.rate(coming.median * DAYS_PER_MONTH / NEAR_DAYS), f"next {NEAR_DAYS} days"
        ),
        Figure("Needed", wording.rate(promise.needed_per_month), "for the target"),
    ]


def _chart(edition: Edition) -> Chart | None:
    """Draws the country, unless the report is from before countries had curves of their own."""
    if not (edition.own.history and (edition.own.enrolled or edition.own.fan)):
        return None
    chart, name = country_chart(edition.forecast, edition.country), wording.country_in_text(edition.country)
    bands = (
        f"On any date, the total in {name} should be in the inner band 1 time in 2, the outer 4 times in 5."
    )
    axis = replace(chart.y, title=f"Subjects in {name}")
    return replace(chart, y=axis, caption=bands if edition.own.fan else "")
