"""Carries a running study over to a new edition of the counting rules, without a quarantine."""

from dataclasses import replace

import pandas as pd

from trialpace.records.export import EDITION, Export, Reading, Snapshot
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import listing, plural
from trialpace.tasks.ingest.layouts.cdisc import ADTTE
from trialpace.tasks.ingest.void_rows import VOID_ROWS

_NEW_QUESTIONS = frozenset(
    [
        "unknown_status",
        "several_studies",
        "mostly_void",
        "repeated_counts",
        "may_be_counts",
        "subject_twice",
        "rows_disagree",
        "day_and_month_swapped",
        "unclear_event_flag",
        "no_event_flag",
        "unclear_dropout",
        "visit_as_event",
    ]
)
RECOUNTED = "recounted"


def with_open_questions(export: Export, remembered: Reading | None) -> Export:
    """Makes warnings of the questions that a study's exports have raised ever since an earlier edition."""
    if remembered is None:
        return export
    spared = _NEW_QUESTIONS if remembered.edition < EDITION else set(remembered.unanswered)
    raised = [one for one in export.findings if one.severity == "error" and one.code in spared]
    findings = tuple(as_open_question(one) if one in raised else one for one in export.findings)
    reading = export.reading.model_copy(update={"unanswered": tuple(sorted({one.code for one in raised}))})
    return replace(export, findings=findings, reading=reading)


def as_open_question(question: Finding) -> Finding:
    """Words a question as a warning, for a study that was running before it was asked."""
    message = f"This report may be wrong until this is answered. {question.message}"
    return question.model_copy(update={"severity": "warning", "message": message})


def with_recount(export: Export, previous: Export) -> Export:
    """Adds the finding that says how the new edition counts the previous export otherwise, if it does."""
    if previous.reading.edition == export.reading.edition:
        return export
    recounted = _recounted(previous, export)
    before, after = (one.enrollments.dropna(subset="subject_id") for one in (previous, recounted))
    pairs = before.merge(after, on="subject_id")
    changes = (
        ("leaves out {} that it counted before", len(before) - len(pairs), "subject"),
        ("counts {} who passed a second screening", len(after) - len(pairs), "subject"),
        (
            "dates {} by the chosen parameter alone",
            (pairs["enrolled_on_x"] != pairs["enrolled_on_y"]).sum(),
            "subject",
        ),
        (
            "leaves out {} that the export does not confirm",
            previous.events - recounted.events,
            "event",
        ),
    )
    said = [text.format(plural(int(count), noun)) for text, count, noun in changes if count > 0]
    if before.empty and _has_new_marks(export, previous):
        said.append("leaves out the rows that the export marks")
    if not said:
        return export
    message = f"The counts have changed because trialpace was upgraded: it now {listing(said)}."
    if len(pairs) < len(previous.enrollments):
        message += f" {export.files[0]} gives {export.rule}."
    return replace(export, findings=(finding("warning", RECOUNTED, message), *export.findings))


def comparable(previous: Snapshot, export: Export) -> Snapshot | None:
    """Gives the previous snapshot as the new edition would count it, or None where that cannot be known."""
    if previous.export.reading.edition == export.reading.edition or not _rows_of(export, RECOUNTED):
        return previous
    # Neither an export without ids nor a stored one knows whom it left out.
    is_known = export.excluded or export.no_event
    return Snapshot(_recounted(previous.export, export), previous.as_of) if is_known else None


def _recounted(previous: Export, export: Export) -> Export:
    old, new, follow_up = previous.enrollments, export.enrollments, previous.follow_up
    gone = export.excluded if _has_new_marks(export, previous) else frozenset()
    old = old[~old["subject_id"].isin(gone)]
    if export.reading.layout == ADTTE:
        starts = new.groupby("subject_id")["enrolled_on"].min().reindex(old["subject_id"]).set_axis(old.index)
        old = old.assign(enrolled_on=starts.fillna(old["enrolled_on"]))
    again = new["row"].isin([row for rows in _rows_of(export, "rescreened") for row in rows])
    missed = (
        again & ~new["subject_id"].isin(old["subject_id"]) & (new["enrolled_on"] <= old["enrolled_on"].max())
    )
    if follow_up is not None:
        follow_up = follow_up[~follow_up["subject_id"].isin(gone | export.no_event)]
    return replace(
        previous, enrollments=pd.concat([old, new[missed]], ignore_index=True), follow_up=follow_up
    )


def _has_new_marks(export: Export, previous: Export) -> bool:
    """Tells whether the new edition may be why rows are left out. From REDCap it fetches more columns."""
    return (
        export.reading.layout in (ADTTE, "REDCap")
        or any(noun in export.rule for noun in VOID_ROWS)
        or not set(export.reading.left_out_by) <= set(previous.reading.left_out_by)
    )


def _rows_of(export: Export, code: str) -> list[tuple[int, ...]]:
    return [one.rows for one in export.findings if one.code == code]
