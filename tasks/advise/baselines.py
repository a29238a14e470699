"""The record of a study's baselines, which each report hands on to the next."""

import datetime as dt
from collections.abc import Iterator

from trialpace.records.finding import Finding
from trialpace.records.report import Baseline, Terms
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.study import Amendment, StudySettings
from trialpace.tasks.plan.running import planned_totals

_LABELS = {"effective", "reason"}
_SLIP = 5
"""Targets that differ by this factor or more differ by a dropped or a doubled digit, not by a decision."""


def baselines_of(settings: StudySettings, day: dt.date, kept: tuple[Baseline, ...]) -> tuple[Baseline, ...]:
    """Extends the last report's baselines, `kept`, by what has changed since.

    The last is in force on `day`.
    """
    baselines = _without_a_slip(settings, kept) if kept else [Baseline(terms=_terms(settings))]
    due = [amendment for amendment in settings.amendments if amendment.effective <= day]
    for amendment in due:
        terms = _terms(settings_on(settings, amendment.effective))
        if (at := _place_of(amendment, terms, baselines, due)) is not None:
            baselines[at] = baselines[at].model_copy(update=amendment.model_dump(include=_LABELS))
        else:
            _add(baselines, amendment, terms)
    current = _terms(settings_on(settings, day)) if due or kept else baselines[0].terms
    if current != baselines[-1].terms:
        baselines.append(Baseline(terms=current, effective=day))
    return tuple(baselines)


def _without_a_slip(settings: StudySettings, kept: tuple[Baseline, ...]) -> list[Baseline]:
    """Corrects an original target that is far from every later one, unless an amendment explains that."""
    original = kept[0].terms.target
    later = {settings.target, *(one.terms.target for one in kept)} - {original}
    is_far = all(max(original, target) >= _SLIP * min(original, target) for target in later)
    is_amended = any(amendment.target == settings.target for amendment in settings.amendments)
    if settings.target == original or is_amended or not is_far:
        return list(kept)
    baselines: list[Baseline] = []
    for one in kept:
        target = settings.target if one.terms.target == original else one.terms.target
        terms = one.terms.model_copy(update={"target": target})
        if one.reason or not baselines or terms != baselines[-1].terms:
            baselines.append(one.model_copy(update={"terms": terms}))
    return baselines


def _add(baselines: list[Baseline], amendment: Amendment, terms: Terms) -> None:
    """Adds an amendment. It explains an edit to the same terms, and if backdated reaches into later ones."""
    new = Baseline(terms=terms, effective=amendment.effective, reason=amendment.reason)
    later = [at for at, one in enumerate(baselines) if one.effective and one.effective > amendment.effective]
    for at in [*later, len(baselines) - 1]:
        if at and not baselines[at].reason and baselines[at].terms == terms:
            baselines[at] = new
            return
    place = min((at for at in later if baselines[at].reason), default=len(baselines))
    before = baselines[place - 1].terms
    for at, one in enumerate(baselines[place:], place):
        inherited = {
            name: value for name, value in terms if getattr(one.terms, name) == getattr(before, name)
        }
        baselines[at] = one.model_copy(update={"terms": one.terms.model_copy(update=inherited)})
    baselines.insert(place, new)


def _place_of(
    amendment: Amendment, terms: Terms, baselines: list[Baseline], due: list[Amendment]
) -> int | None:
    """Finds an amendment again by its date, else by its reason or, if both were corrected, by its terms."""
    dates, reasons = {one.effective for one in due}, {one.reason for one in due}
    declared = [(at, one) for at, one in enumerate(baselines) if one.reason]
    same_date = [at for at, one in declared if one.effective == amendment.effective]
    moved = [at for at, one in declared if one.reason == amendment.reason and one.effective not in dates]
    # One that was deleted stays in the history, where the change back to earlier terms follows it.
    standing = [(at, one) for at, one in declared if all(later.reason for later in baselines[at:])]
    lost = [(at, one) for at, one in standing if one.effective not in dates and one.reason not in reasons]
    return next(iter(same_date + moved + [at for at, one in lost if one.terms == terms]), None)


def _terms(settings: StudySettings) -> Terms:
    totals = settings.planned_totals or (planned_totals(settings.plan) if settings.plan else {})
    return Terms(
        target=settings.target,
        deadline=settings.deadline,
        cohort_targets={name: cohort.target for name, cohort in settings.cohorts.items()},
        planned_totals={day: round(total) for day, total in sorted(totals.items())},
    )


def overruled_edits(settings: StudySettings, baselines: tuple[Baseline, ...]) -> Iterator[Finding]:
    """Warns of a number at the top of study.toml that an amendment keeps from ever being in force."""
    for name in ("target", "deadline"):
        written = getattr(settings, name)
        if written and all(getattr(one.terms, name) != written for one in baselines):
            message = (
                f"study.toml has {name} = {written} at its top, but an amendment sets the {name} to "
                f"{getattr(baselines[-1].terms, name)}, and that counts. To change it, add an amendment."
            )
            yield Finding(severity="warning", code="edit_overruled", message=message)
