"""Keeps the futures behind the what-if of a study's newest pages. A refit restores the older ones."""

from trialpace.records.levers import Levers
from trialpace.records.report import StudyReport
from trialpace.tasks.store.connection import Store, insert


def keep_levers(store: Store, report_id: int, levers: Levers) -> None:
    """Stores a new report's. Of the others, it keeps those of the two latest reports and of the last held."""
    store.execute(
        """DELETE FROM levers WHERE report_id NOT IN (
               (SELECT report_id FROM reports WHERE occasion = 'latest' ORDER BY report_id DESC LIMIT 2)
               UNION
               (SELECT report_id FROM reports WHERE occasion = 'held' ORDER BY report_id DESC LIMIT 1))"""
    )
    insert(store, "levers", report_id=report_id, levers=levers.model_dump_json())


def with_kept_levers(store: Store, report_id: int, report: StudyReport) -> StudyReport:
    rows = store.rows("SELECT levers FROM levers WHERE report_id = ?", report_id)
    return report.model_copy(update={"levers": Levers.model_validate_json(rows[0][0])}) if rows else report
