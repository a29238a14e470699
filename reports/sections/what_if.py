"""The what-if: controls on the page, and a table of the chance that stands in for them."""

from trialpace.records import wording
from trialpace.records.levers import PACES, Levers
from trialpace.records.report import StudyReport
from trialpace.reports.controls import Controls
from trialpace.reports.section import Section
from trialpace.reports.summary import chance_percent
from trialpace.reports.table import Column, Table


def what_if_section(report: StudyReport) -> Section | None:
    chance = report.forecast.probability_on_time
    return levers_section(report.levers, None if chance is None else chance_percent(report, chance))


def levers_section(levers: Levers | None, chance: str | None) -> Section | None:
    """Takes the baseline's `chance` in words, so that the section and the summary round it alike."""
    if levers is None:
        return None
    paces = PACES if levers.has_pace else (1.0,)
    titles = [
        f"{abs(pace - 1):.0%} {'faster' if pace > 1 else 'slower'}" if pace != 1 else "As forecast"
        for pace in paces
    ]
    table = Table(
        "Chance of finishing by a deadline",
        [Column("Deadline", wording.short_day), *(Column(title, wording.probability) for title in titles)],
        [[day, *chances] for day, chances in levers.chances.items()],
    )
    controls = Controls(levers, chance or wording.MISSING)
    return Section("what-if", "What if", details=[table], controls=controls)
