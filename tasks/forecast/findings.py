"""Findings about a study that no model should be left to explain."""

import datetime as dt
from collections.abc import Iterator

import numpy as np

from trialpace.records.finding import Finding
from trialpace.records.wording import did_you_mean, plural
from trialpace.tasks.forecast.cohorts import cohort_warnings
from trialpace.tasks.forecast.experience import learning_findings
from trialpace.tasks.forecast.fitting import FEWEST_SUBJECTS
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study

_WHAT_TO_DO = "If the study is on hold, declare the pause; if not, check the export."


def study_findings(study: Study) -> tuple[Finding, ...]:
    """Warns of what stands in the study's way, and of settings that do less than their author expects."""
    obstacles = () if study.finished_on else (*_nobody_enrolling(study), *_lack_of_room(study))
    return tuple(
        Finding(severity="warning", code=code, message=text)
        for code, text in (*obstacles, *_unfit_settings(study), *learning_findings(study))
    )


def _nobody_enrolling(study: Study) -> Iterator[tuple[str, str]]:
    """Finds a study that has hardly begun. It goes by exposure, which allows for pauses and late entry."""
    record = study.recruitment.without_marking_days()
    last = int(study.enrollment_day[-1]) if study.enrolled else -1
    open_days = record.exposure.by_period(np.array([last + 1, study.days])).max(initial=0)
    if len(record.event_day) < FEWEST_SUBJECTS and open_days >= study.settings.window_days:
        when = f"since {study.date(last)}" if study.enrolled else "yet"
        yield (
            "nobody_enrolling",
            f"Nobody has been enrolled {when}, in {open_days:.0f} days of recruitment. {_WHAT_TO_DO}",
        )


def _lack_of_room(study: Study) -> Iterator[tuple[str, str]]:
    settings, sites = study.settings, study.sites
    more_sites = settings.coming_sites or (settings.planned_sites or 0) > len(sites)
    if more_sites or sites.empty or NO_SITE in sites.index:
        return
    room = np.where(study.closes > study.days, study.site_room, 0)
    most = 0.0
    for index, country in enumerate([*study.countries, ""]):
        inside = study.site_country == index
        enrolled = study.site_enrolled[inside].sum()
        most += max(enrolled, min(enrolled + room[inside].sum(), settings.country_caps.get(country, np.inf)))
    if most == study.enrolled:
        yield (
            "no_open_sites",
            "Every site is closed or at its cap, and none is to open, so the target cannot be reached. "
            "Open sites or raise the caps, or correct the site list.",
        )
    elif most < settings.target:
        yield (
            "caps_below_target",
            f"The caps allow {plural(int(most), 'subject')} in all, but the target is {settings.target:,}. "
            "Raise the caps or add sites.",
        )


def _unfit_settings(study: Study) -> Iterator[tuple[str, str]]:
    settings, site_ids = study.settings, list(study.sites.index)
    named = {
        "country_targets": (list(settings.country_targets), study.countries),
        "country_caps": (list(settings.country_caps), study.countries),
        "rate_curves": (
            [name for curve in settings.rate_curves for name in curve.countries],
            study.countries,
        ),
        "pauses": (
            [name for pause in settings.pauses for name in pause.countries + pause.sites],
            study.countries + site_ids,
        ),
        "covariates": (list(settings.covariates), list(study.covariates.columns)),
    }
    for key, (names, known) in named.items():
        for name in dict.fromkeys(names):
            if name not in known:
                yield (
                    "unknown_name",
                    f'{key} names "{name}", which is in neither the export nor the site list, so it has no '
                    f"effect.{did_you_mean(name, known)} Correct the name, or add it to the site list.",
                )
    for key, (model, *others) in (("rate_curves", ("trend", "auto")), ("covariates", ("plateau",))):
        if getattr(settings, key) and settings.model not in (model, *others):
            yield (
                "unused_setting",
                f'{key} has no effect with model = "{settings.model}". Set model = "{model}", or remove it.',
            )

    for name, target in settings.country_targets.items():
        if target > settings.country_caps.get(name, target):
            yield (
                "country_target_above_cap",
                f'country_targets gives "{name}" {target:,}, but country_caps stops it at '
                f"{settings.country_caps[name]:,}. Correct one of the two.",
            )
    known_sites = len(set(site_ids) - {NO_SITE})
    if settings.planned_sites is not None and settings.planned_sites < known_sites:
        yield (
            "planned_sites_exceeded",
            f"planned_sites is {settings.planned_sites}, but {known_sites} sites are known already, so no "
            "others are expected. Set it to the final number of sites.",
        )
    if not study.has_sites and study.enrolled and (study.has_site_list or settings.coming_sites):
        yield (
            "sites_unused",
            "The export names no sites, so those of the site list or the plan are not used. "
            "Name its site column.",
        )

    if study.month_dates and study.as_of.source == "last enrollment":
        yield (
            "last_month_unsure",
            "The dates are only months, and the export has no date of its own, so its last month counts as "
            "whole. If it is not, the pace is understated. Give the day of the export as the as-of date.",
        )
    mid_month = (study.as_of.day + dt.timedelta(days=1)).day != 1
    if study.month_dates and study.as_of.source == "given" and mid_month:
        yield (
            "last_month_unsure",
            "The dates are only months, so all subjects of the last one count as enrolled by "
            f"{study.as_of.day}. If the export was made later, the pace is overstated. Give the last day of "
            "a month as the as-of date.",
        )
    yield from cohort_warnings(study)
    for hold in study.holds:
        if hold.assumed and hold.declared.restart_between:
            yield (
                "restart_overdue",
                f"The pause from {hold.declared.start} was to end by {hold.declared.restart_between[1]}. "
                "It is taken to go on. Give it its end, or a new restart_between.",
            )

    exposure = study.recruitment.exposure
    paused = exposure.calendars[exposure.site_calendar[study.enrollment_site], study.enrollment_day] == 0
    if isinstance(season := study.settings.season, tuple):
        months = [study.date(day).month for day in study.enrollment_day[paused]]
        off_season = np.array([season[month - 1] == 0 for month in months], dtype=bool)
        if count := int(np.sum(off_season)):
            yield (
                "enrolled_off_season",
                f"{plural(count, 'subject was', 'subjects were')} enrolled in a month to which season gives "
                "the factor 0. That counts toward the target, but not toward the pace. Check the factors.",
            )
        paused = ~off_season
    if count := int(np.sum(paused)):
        yield (
            "enrolled_in_pause",
            f"{plural(count, 'subject was', 'subjects were')} enrolled during a declared pause. That counts "
            "toward the target, but not toward the pace. Check the dates of the pause.",
        )
