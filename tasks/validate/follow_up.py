"""Checks the events, dropouts and last contacts, by themselves and against the export before."""

from collections.abc import Iterator

from trialpace.records.export import Snapshot
from trialpace.records.finding import Finding
from trialpace.records.wording import plural
from trialpace.tasks.validate.changes import VANISHED_COUNT, VANISHED_SHARE, loose_ids
from trialpace.tasks.validate.expectations import (
    Measures,
    Rule,
    at_least,
    at_most,
    broken_rules,
    days_between,
)
from trialpace.tasks.validate.rows import finding_at

_CORRECT = "Correct the date at its source."
RULES = (
    Rule(
        "event_before_enrollment",
        "error",
        at_least("event_on_study", 0),
        f"an event before the subject's enrollment, for {{count}}. {_CORRECT}",
    ),
    Rule(
        "future_event",
        "error",
        at_most("event_ahead", 1),
        f"an event after the as-of date, {{as_of}}, for {{count}}. {_CORRECT}",
    ),
    *(
        Rule("impossible_follow_up", "warning", limit, f"{what}, for {{count}}. {_CORRECT}")
        for limit, what in (
            (at_least("dropped_out_on_study", 0), "a dropout before the subject's enrollment"),
            (at_most("dropped_out_ahead", 1), "a dropout after the as-of date, {as_of}"),
            (at_most("last_contact_ahead", 1), "a last contact after the as-of date, {as_of}"),
        )
    ),
)


def follow_up_findings(snapshot: Snapshot, previous: Snapshot | None) -> Iterator[Finding]:
    export, as_of = snapshot.export, snapshot.as_of.day
    if export.follow_up is None or export.follow_up.empty:
        return
    entered = export.enrollments[["subject_id", "enrolled_on"]].drop_duplicates("subject_id")
    rows = export.follow_up.merge(entered, on="subject_id")
    measures: Measures = {
        f"{name}_{measure}": days_between(since, rows[f"{name}_on"])
        for name in ("event", "dropped_out", "last_contact")
        for measure, since in (("on_study", rows["enrolled_on"]), ("ahead", as_of))
    }
    for rule, at_fault in broken_rules(RULES, measures):
        text = rule.text.format(count=plural(int(at_fault.sum()), "subject"), as_of=as_of)
        yield finding_at(export, rows["row"][at_fault], rule.severity, rule.code, text)
    if previous is not None and (before := previous.export.follow_up) is not None:
        had = before["subject_id"][before["event_on"].notna()]
        gone = had[~loose_ids(had).isin(loose_ids(rows["subject_id"][rows["event_on"].notna()]))]
        if len(gone):
            text = (
                f"{len(gone):,} of the {plural(len(had), 'event')} in the export of {previous.as_of.day} "
                f"{'is' if len(gone) == 1 else 'are'} gone. Unless a review took events back, check that "
                "the export is whole, and of the same endpoint."
            )
            grave = len(gone) > max(VANISHED_COUNT, VANISHED_SHARE * len(had))
            lines = rows["row"][rows["subject_id"].isin(gone)]
            yield finding_at(export, lines, "error" if grave else "warning", "events_vanished", text)
