"""Reads the earlier studies of a plan's history and of `learn_from`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.errors import InputError
from trialpace.records.export import Snapshot
from trialpace.records.finding import Finding, raise_if_blocking
from trialpace.records.settings.history import FinishedTrial, PastTrial
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import did_you_mean, quoted
from trialpace.tasks.config.settings import located
from trialpace.tasks.forecast.experience import past_sites
from trialpace.tasks.forecast.forecaster import prepare
from trialpace.tasks.ingest import resolve_as_of
from trialpace.tasks.ingest.site_matching import with_own_names
from trialpace.tasks.load.exports import check_snapshot, read_site_list, read_snapshot
from trialpace.tasks.load.stored import NoExport, stored_study
from trialpace.tasks.plan.running import with_past_rates


def self_contained(settings: StudySettings) -> StudySettings:
    """Reads the earlier studies that the settings name, and keeps in the settings what they teach.

    The analysis then needs no other file, and a report can be refitted after those files have changed.
    """
    return with_learned(with_plan_history(settings))


def with_plan_history(settings: StudySettings) -> StudySettings:
    """Folds each plan's history into its rates, and keeps those trials as the earlier studies."""
    earlier: list[FinishedTrial] = []

    def resolved(plan: Plan | None) -> Plan | None:
        if plan is None or not plan.history:
            return plan
        trials = read_history(plan.history) if plan.takes_past_rates else []
        earlier.extend(trial for trial in trials if _is_new(trial, earlier))
        return with_past_rates(plan, trials)

    plan = resolved(settings.plan)
    amendments = tuple(one.model_copy(update={"plan": resolved(one.plan)}) for one in settings.amendments)
    return settings.model_copy(
        update={"plan": plan, "amendments": amendments, "earlier_studies": tuple(earlier)}
    )


def with_learned(settings: StudySettings) -> StudySettings:
    """Puts the studies of `learn_from` before the other earlier studies."""
    learned = [_learned_from(trial, name) for trial, name in _named(settings.learn_from)]
    earlier = (*learned, *(trial for trial in settings.earlier_studies if _is_new(trial, learned)))
    return settings.model_copy(update={"earlier_studies": earlier})


def _is_new(trial: FinishedTrial, known: Sequence[FinishedTrial]) -> bool:
    return all(trial.sites != one.sites for one in known)


def read_history(trials: Sequence[PastTrial]) -> list[FinishedTrial]:
    return [_finished(trial, name) for trial, name in _named(trials)]


def _named(trials: Sequence[PastTrial]) -> list[tuple[PastTrial, str]]:
    trials = [located(trial) for trial in trials]
    names = [
        trial.name or (trial.study.resolve() if trial.study else trial.files[0]).name for trial in trials
    ]
    repeats = Counter(names)
    return [
        (trial, name if repeats[name] == 1 else f"{name} ({number})")
        for number, (trial, name) in enumerate(zip(trials, names, strict=True), 1)
    ]


def missing_study(trial: PastTrial) -> str | None:
    """Says so if an entry of `learn_from` names a study that is not there, being mistyped or moved away."""
    folder = located(trial).study
    if folder is None or (folder / "study.toml").is_file():
        return None
    name, studies = folder.resolve().name, folder.resolve().parent.glob("*/study.toml")
    close = did_you_mean(name, [path.parent.name for path in studies])
    return f"There is no study {quoted(name)}.{close} Correct the name in learn_from, or remove it."


def _learned_from(trial: PastTrial, name: str) -> FinishedTrial:
    """Reads an entry of `learn_from`. Another study's trouble or absence is a warning, never a failure."""
    if missing := [file for file in trial.files if not file.exists()]:
        raise InputError(
            f"learn_from names {quoted(name)}, but there is no file {missing[0]}. "
            "Correct the name, or remove it."
        )
    try:
        if not (why := missing_study(trial)):
            return _finished(trial, name)
    except NoExport:
        why = "It has no accepted export yet."
    except (InputError, OSError) as error:
        if trial.study is None:
            raise InputError(f"learn_from, {name}: {error}") from None
        why = str(error)
    return FinishedTrial(name=name, enrolled=0, as_of=EARLIEST_DAY, sites={}, warnings=(why,))


def _finished(trial: PastTrial, name: str) -> FinishedTrial:
    if trial.study:
        snapshot, site_list, settings = stored_study(trial.study, as_history=True)
    else:
        snapshot = read_snapshot(trial.files, trial.export, may_be_undated=True)
        site_list = read_site_list(trial.sites, trial.export)
        settings = StudySettings(target=1, export=trial.export)
    if snapshot.export.enrollments["site_id"].isna().all():
        raise InputError(
            f"{name} has no enrollments with a site, so it says nothing of sites' rates. "
            "Name its site column, or leave it out of the history."
        )
    # An export is often made long after recruitment ended, and those months were no exposure.
    export = replace(snapshot.export, stated_as_of=None)
    snapshot = Snapshot(export, resolve_as_of(export, trial.as_of))
    findings: list[Finding] = []
    if not trial.study:
        _, checks = check_snapshot(snapshot, site_list, trial.export)
        snapshot = with_own_names(snapshot, site_list, trial.export)
        findings = [*snapshot.export.findings, *checks]
    raise_if_blocking(findings)
    study = prepare(snapshot, site_list, settings.model_copy(update={"entry_delay_days": 0}))
    warnings = [finding.message for finding in findings if finding.severity == "warning"]
    if study.recruitment.marked.any():
        warnings.append(
            f"In {name}, sites without an activation date count from their first enrollment, and any that "
            "enrolled nobody are unseen. That flatters the rates. A site list with activation dates mends it."
        )
    return FinishedTrial(
        name=name,
        enrolled=study.enrolled,
        as_of=snapshot.as_of.day,
        sites=past_sites(study),
        warnings=warnings,
    )
