"""The one place where a study's report is put together. It reads no file, no store and no clock."""

from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from trialpace.records.arrivals import Arrivals
from trialpace.records.baseline import Baseline
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.projection import Projection
from trialpace.records.report import Provenance, StudyReport
from trialpace.records.settings import StudySettings
from trialpace.records.status import ENDED
from trialpace.records.supply_outlook import Stock
from trialpace.records.version import product_version
from trialpace.tasks.advise import advise
from trialpace.tasks.amendments import settings_on
from trialpace.tasks.baselines import baselines_of, overruled_edits
from trialpace.tasks.plan.running import planned_settings
from trialpace.tasks.project import Study, check_pace, prepare
from trialpace.tasks.project.fitting import Fitted
from trialpace.tasks.project.summary import fit_and_summarize
from trialpace.tasks.screening_end import screening_findings, without_premature_stops
from trialpace.tasks.steps import Step, plain_step
from trialpace.tasks.study_state import ended_projection, state_findings, state_on
from trialpace.tasks.supply.running import supply_outlook


@dataclass(frozen=True)
class Material:
    """All that a report depends on. The store must be able to give it back, or a refit would differ."""

    study: str | None
    snapshot: Snapshot
    """With the site list's names for its sites."""
    sites: SiteList | None
    settings: StudySettings
    findings: tuple[Finding, ...] = ()
    """From reading and validating."""
    arrivals: Arrivals | None = None
    earlier: tuple[StudyReport, ...] = ()
    """In the order in which they were made."""
    stock: Stock | None = None
    baselines: tuple[Baseline, ...] = ()
    """Filled in by `in_force`."""


def in_force(material: Material) -> Material:
    """With the settings of its as-of date: amended, and completed from the plan."""
    written, day = material.settings, material.snapshot.as_of.day
    past = [report for report in material.earlier if report.projection.as_of <= day]
    last = max(reversed(past), key=lambda report: report.projection.as_of, default=None)
    baselines = baselines_of(written, day, last.baselines if last else ())
    return replace(
        material,
        settings=planned_settings(settings_on(written, day), material.snapshot, material.sites),
        findings=(*material.findings, *overruled_edits(written, baselines)),
        baselines=baselines,
    )


def assemble_report(material: Material, step: Step = plain_step) -> StudyReport:
    material = in_force(material)
    study = prepare(material.snapshot, material.sites, material.settings, material.arrivals)
    if material.settings.state in ENDED and study.finished_on is None:
        return report_on(material, study, ended_projection(study, material.settings.state), step)
    # More threads only cost time on arrays this small, and change the order in which sums are taken.
    with threadpool_limits(1):
        homogeneity = step("test homogeneity", lambda: check_pace(study))
        fitted, projection = step("refit", lambda: fit_and_summarize(study, homogeneity))
        return report_on(material, study, projection, step, fitted)


def report_on(
    material: Material,
    study: Study,
    projection: Projection,
    step: Step = plain_step,
    fitted: Fitted | None = None,
) -> StudyReport:
    """All that follows the forecast. `fitted` is the fit behind it, where the caller has it at hand."""
    settings, export = material.settings, material.snapshot.export
    earlier, baselines = material.earlier, material.baselines
    advice = step(
        "advise", lambda: advise(study, projection, settings, earlier, fitted=fitted, baselines=baselines)
    )
    supply = None
    if (chain := settings.supply) and projection.state not in ENDED:
        supply = step("supply", lambda: supply_outlook(study, projection.homogeneity, chain, material.stock))
    return StudyReport(
        study=material.study,
        title=settings.title or material.study or export.files[0],
        projection=without_premature_stops(projection, settings),
        findings=(
            *material.findings,
            *state_findings(settings, study.enrolled),
            *screening_findings(projection, settings),
            *study.findings,
            *(supply.findings if supply else ()),
        ),
        provenance=Provenance(
            files=export.files,
            sha256=export.sha256,
            as_of=material.snapshot.as_of,
            rule=export.rule,
            version=product_version(),
            seed=settings.seed,
        ),
        advice=advice,
        supply=supply,
        study_state=state_on(settings, projection.as_of, projection.enrolled),
        state_reason=settings.state_reason,
        baselines=baselines,
    )
