"""Words one country's edition of a report, as a page, as a mail and as plain text."""

from dataclasses import replace

from trialpace.records import wording
from trialpace.records.edition import Edition
from trialpace.records.forecast import NEAR_DAYS, CountryForecast, StudyForecast
from trialpace.records.report import MailContent, advice_of
from trialpace.records.status import FINAL
from trialpace.reports import summary
from trialpace.reports.document import Document, Figure
from trialpace.reports.finish import Finish, against_deadline
from trialpace.reports.labels import BADGES, Badge
from trialpace.reports.rendering import as_mail, as_page, as_text
from trialpace.reports.section import Section
from trialpace.reports.sections import with_study_in_downloads
from trialpace.reports.sections.actions import calls_section, top_actions
from trialpace.reports.sections.interruptions import holds_section
from trialpace.reports.sections.log import log_section
from trialpace.reports.sections.sites import sites_section
from trialpace.reports.study import opening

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
    footer = "The full edition is attached, with every site. Open it in a browser.", "Sent by trialpace."
    gist = [f"{_enrolled(edition.own)} enrolled"]
    if (chance := _chance(edition)) is not None:
        gist.append(f"chance on time {summary.chance_percent(edition, chance)}")
    return as_mail(replace(_document(edition), footer=footer), ", ".join(gist))


def _document(edition: Edition, *, with_calls: bool = True) -> Document:
    own, forecast = edition.own, edition.forecast
    obstacles, study_headline = opening(edition)
    with_calls = with_calls and not summary.has_gone_quiet(edition)
    progress = f"{wording.sentence(summary.progress_in_brief(edition))}."
    sections = [
        Section("study", "The whole study", [f"{study_headline} {progress}"], urgent=True),
        holds_section(edition),
        calls_section(edition) if with_calls else None,
        log_section(edition),
        sites_section(edition),
    ]
    return Document(
        title=edition_title(edition.title, own.country),
        subtitle=f"Recruitment to {wording.day(forecast.as_of)}",
        badges=[_badge(edition)],
        obstacles=obstacles,
        headline=_headline(own, forecast),
        figures=_figures(edition),
        actions=top_actions(edition) if with_calls else (),
        sections=[with_study_in_downloads(one, edition) for one in sections if one],
    )


def _badge(edition: Edition) -> Badge:
    """Gives the status of the country's own target or, without one to judge, the study's."""
    own, limits, chance = edition.own, advice_of(edition).thresholds, _chance(edition)
    if own.target and own.enrolled >= own.target:
        return replace(BADGES["complete"], label="Target reached")
    if chance is None or summary.is_at_a_standstill(edition):
        badge = BADGES[edition.status]
        return replace(badge, label=f"Study: {badge.label.lower()}")
    return BADGES[
        "on_track" if chance >= limits.on_track else "at_risk" if chance >= limits.off_track else "off_track"
    ]


def _chance(edition: Edition) -> float | None:
    """Gives the chance of the country's target by the deadline, while that is an open question."""
    own = edition.own
    is_open = own.enrolled < (own.target or 0) and summary.open_chance(edition.forecast) is not None
    return own.probability_on_time if is_open else None


def _enrolled(own: CountryForecast) -> str:
    return wording.count(own.enrolled) + (f" of {wording.count(own.target)}" if own.target else "")


def _headline(own: CountryForecast, forecast: StudyForecast) -> str:
    name = wording.sentence(wording.country_in_text(own.country))
    if not own.target:
        return f"{name} has enrolled {_enrolled(own)} of the study's {wording.count(forecast.enrolled)}."
    finish, target = Finish.of(own.completion or {}, forecast.horizon), wording.count(own.target)
    if own.enrolled >= own.target and finish.likely:
        when = f"{wording.day(finish.likely)}{against_deadline(finish.likely, forecast.deadline)}"
        return f"{name} reached its target of {target} on {when}."
    so_far = f"{name} has enrolled {wording.count(own.enrolled)} of its {target}."
    return f"{so_far} {finish.headline(forecast.deadline)}" if own.completion else so_far


def _figures(edition: Edition) -> list[Figure]:
    own, forecast = edition.own, edition.forecast
    sites = "" if forecast.state in FINAL else f"{wording.plural(own.sites_open, 'site')} open"
    figures = [Figure("Enrolled", _enrolled(own), sites)]
    if (chance := _chance(edition)) is not None:
        note = f"{wording.sentence(wording.chance(chance))}. Deadline: {wording.short_day(forecast.deadline)}"
        figures.append(Figure("Chance on time", summary.chance_percent(edition, chance), note))
    if coming := own.further:
        ends = " to ".join(dict.fromkeys(map(wording.count, (coming.low, coming.high))))
        figures.append(
            Figure(f"Next {NEAR_DAYS} days", f"{ends} more" if coming.high else "Nobody", "90% range")
        )
    return figures
