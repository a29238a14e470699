"""Finds the settings and the state that are in force on a day."""

import datetime as dt
from typing import Any

from trialpace.records import wording
from trialpace.records.settings.forecast import Scenario, cohort_key
from trialpace.records.settings.study import Amendment, StudySettings
from trialpace.records.status import ENDED, StudyState


def settings_on(settings: StudySettings, day: dt.date) -> StudySettings:
    """Applies the amendments up to `day`. One still to come becomes a scenario, and declares its break."""
    for amendment in settings.amendments:
        changes: dict[str, Any] = {}
        if amendment.effective <= day:
            changes = _changes(settings, amendment)
        elif (amendment.target or amendment.deadline) and not amendment.cohorts:
            name = f"The amendment of {wording.day(amendment.effective)}"
            scenario = Scenario(target=amendment.target, deadline=amendment.deadline)
            changes["scenarios"] = {**settings.scenarios, name: scenario}
        if amendment.changes_pace:
            changes["breaks"] = (*settings.breaks, amendment.effective)
        settings = settings.model_copy(update=changes)
    return settings


def _changes(settings: StudySettings, amendment: Amendment) -> dict[str, Any]:
    changes = {name: value for name in ("target", "deadline", "plan") if (value := getattr(amendment, name))}
    if amendment.plan or amendment.planned_totals:
        changes["planned_totals"] = amendment.planned_totals
    names = {cohort_key(name): name for name in settings.cohorts}
    cohorts = dict(settings.cohorts)
    for written, cohort in amendment.cohorts.items():
        name = names.get(cohort_key(written), written)
        if before := settings.cohorts.get(name):
            kept = before.model_copy(update={"cap": before.cap and max(before.cap, cohort.target)})
        else:
            # Days before a cohort existed would pass for days on which it found nobody.
            kept = cohort.model_copy(update={"opens_on": amendment.effective if settings.cohorts else None})
        cohorts[name] = kept.model_copy(update=cohort.model_dump(exclude_none=True))
    return {**changes, "cohorts": cohorts}


def state_on(settings: StudySettings, day: dt.date, enrolled: int) -> StudyState:
    """Gives the study's state. A pause of the whole study is a hold, and a first subject ends `planned`."""
    if settings.state in (*ENDED, "on_hold") or (settings.state == "planned" and not enrolled):
        return settings.state
    held = any(pause.start <= day <= pause.end for pause in settings.study_pauses)
    return "on_hold" if held else "recruiting"
