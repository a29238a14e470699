"""The one place where a study's report is put together. It reads no file, no store and no clock."""

from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from trialpace.records.arrivals import Arrivals
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.projection import Projection
from trialpace.records.report import Provenance, StudyReport
from trialpace.records.settings import StudySettings
from trialpace.records.supply_outlook import Stock
from trialpace.records.version import product_version
from trialpace.tasks.advise import advise
from trialpace.tasks.plan.running import planned_settings
from trialpace.tasks.project import Study, check_pace, prepare, refit
from trialpace.tasks.project.fitting import Fitted
from trialpace.tasks.steps import Step, plain_step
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


def assemble_report(material: Material, step: Step = plain_step) -> StudyReport:
    settings = planned_settings(material.settings, material.snapshot, material.sites)
    study = prepare(material.snapshot, material.sites, settings, material.arrivals)
    # More threads only cost time on arrays this small, and change the order in which sums are taken.
    with threadpool_limits(1):
        homogeneity = step("test homogeneity", lambda: check_pace(study))
        projection = step("refit", lambda: refit(study, homogeneity))
        return report_on(replace(material, settings=settings), study, projection, step)


def report_on(
    material: Material,
    study: Study,
    projection: Projection,
    step: Step = plain_step,
    fitted: Fitted | None = None,
) -> StudyReport:
    """All that follows the forecast. `fitted` is the fit behind it, where the caller has it at hand."""
    settings, export = material.settings, material.snapshot.export
    advice = step("advise", lambda: advise(study, projection, settings, material.earlier, fitted=fitted))
    supply = None
    if chain := settings.supply:
        supply = step("supply", lambda: supply_outlook(study, projection.homogeneity, chain, material.stock))
    return StudyReport(
        study=material.study,
        title=settings.title or material.study or export.files[0],
        projection=projection,
        findings=material.findings + study.findings + (supply.findings if supply else ()),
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
    )
