"""Carries a running study over to a new edition of the counting rules, without a quarantine."""

from dataclasses import replace

from trialpace.records.export import EDITION, Export, Reading, Snapshot
from trialpace.records.finding import Finding, blocking, finding
from trialpace.records.wording import listing, plural
from trialpace.tasks.ingest.layouts.cdisc import ADTTE, RESCREENED
from trialpace.tasks.ingest.marks import VOID_ROWS

_OLD_QUESTIONS = (
    *("where_matches_nothing", "impossible_date", "event_of_unknown_subject", "not_among_screened"),
    *("unknown_screen_outcome", "layout_changed", "rule_changed", "date_order_changed", "column_changed"),
)
"""The errors that the first edition found too. Any other is a new question."""
RECOUNTED = "recounted"


def with_open_questions(export: Export, remembered: Reading | None) -> Export:
    """Makes warnings of the questions that a study's exports have raised ever since an earlier edition."""
    if remembered is None:
        return export
    raised = [one for one in blocking(export.findings) if one.code not in _OLD_QUESTIONS]
    if remembered.edition == EDITION:
        raised = [one for one in raised if one.code in remembered.unanswered]
    findings = tuple(as_open_question(one) if one in raised else one for one in export.findings)
    reading = export.reading.model_copy(update={"unanswered": tuple(sorted({one.code for one in raised}))})
    return replace(export, findings=findings, reading=reading)


def as_open_question(question: Finding) -> Finding:
    """Words a question as a warning, for a study that was running before it was asked."""
    message = f"This report may be wrong until this is answered. {question.message}"
    return question.model_copy(update={"severity": "warning", "message": message})


def with_recount(export: Export, previous: Export) -> Export:
    """Adds the finding that says how the new edition counts the `previous` export otherwise, if it does."""
    recounted = _recounted(previous, export)
    subjects, events = (
        len(previous.enrollments) - len(recounted.enrollments),
        previous.events - recounted.events,
    )
    said = [f"leaves out {plural(subjects, 'subject')} that it counted before"] if subjects else []
    said += [f"leaves out {plural(events, 'event')} that the export does not confirm"] if events else []
    if other := _other_change(export, previous):
        said.append(other)
    if not said:
        return export
    message = (
        f"The counts have changed because trialpace was upgraded: it now {listing(said)}. "
        f"{export.files[0]} gives {export.rule}."
    )
    return replace(export, findings=(finding("warning", RECOUNTED, message), *export.findings))


def comparable(previous: Snapshot, export: Export) -> Snapshot | None:
    """Gives the previous snapshot as the new edition would count it, or None where that cannot be known."""
    if previous.export.reading.edition == EDITION or all(one.code != RECOUNTED for one in export.findings):
        return previous
    # A stored export does not know whom it left out.
    is_known = (export.excluded or export.no_event) and not _other_change(export, previous.export)
    return Snapshot(_recounted(previous.export, export), previous.as_of) if is_known else None


def _recounted(previous: Export, export: Export) -> Export:
    """Takes out of the previous export the subjects and events that the new edition rules out."""
    rows, follow_up = previous.enrollments, previous.follow_up
    gone = export.excluded if _has_new_marks(export, previous) else frozenset()
    if follow_up is not None:
        follow_up = follow_up[~follow_up["subject_id"].isin(gone | export.no_event)]
    return replace(previous, enrollments=rows[~rows["subject_id"].isin(gone)], follow_up=follow_up)


def _other_change(export: Export, previous: Export) -> str | None:
    """Words a change that is not just the loss of some subjects who can be told by their ids."""
    if any(one.code == RESCREENED for one in export.findings):
        return "counts those who passed a second screening"
    pairs = previous.enrollments.dropna(subset="subject_id").merge(export.enrollments, on="subject_id")
    if export.reading.layout == ADTTE and (pairs["enrolled_on_x"] != pairs["enrolled_on_y"]).any():
        return "dates subjects by the chosen parameter alone"
    if not export.reading.columns.get("subject") and _has_new_marks(export, previous):
        return "leaves out the rows that the export marks"
    return None


def _has_new_marks(export: Export, previous: Export) -> bool:
    """Tells whether the new edition may be why rows are left out. From REDCap it fetches more columns."""
    return (
        export.reading.layout in (ADTTE, "REDCap")
        or any(noun in export.rule for noun in VOID_ROWS)
        or not set(export.reading.left_out_by) <= set(previous.reading.left_out_by)
    )
