"""Gathers what a portfolio knows of a study's silence."""

import datetime as dt

from trialpace.records.inputs import ReportInputs, Unchanged
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import snapshots
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.snapshots import SnapshotHead


def unchanged(store: Store, inputs: ReportInputs) -> Unchanged:
    """Finds for how long the exports in a report's lineage have said the same."""
    heads = {head.id: head for head in snapshots.snapshot_heads(store)}
    chain = [heads[number] for number in inputs.lineage.chain_ids]
    same = snapshots.repeats(store, chain, inputs.settings.export.incremental)
    # A history starts with the last snapshot that a person has vouched for.
    start = heads[inputs.lineage.history_ids[0]]
    return Unchanged(
        first=same[0].as_of,
        differed_on=max(
            (head.as_of for head in chain[: -len(same)] if head.as_of < same[0].as_of), default=None
        ),
        is_confirmed=start in same and snapshots.is_confirmed(store, start.id),
    )


def last_asked(run: StudyRun) -> dt.datetime | None:
    """Says when the study's EDC system last gave what it holds, whether or not that was anything new."""
    if run.settings.source is None or run.settings.source.kind == "files":
        return None
    state = read_state(run.study)
    return None if state.failed else state.tried_at


def seen_on(run: StudyRun, head: SnapshotHead) -> dt.date | None:
    """Finds the last day on which an export was fetched, or its undated file saved, with nothing newer."""
    if head != run.heads[-1]:
        return None
    seen = snapshots.seen_drops(run.store)
    saved = (
        drop.modified_at
        for drop in run.inbox.drops
        if not drop.named_day and (last := seen.get(drop.files))
        if (last.snapshot_id, last.stamp) == (head.id, drop.stamp) and drop.modified_at > last.modified_at
    )
    moment = last_asked(run) or max(saved, default=None)
    return moment and run.day_of(min(moment, run.now))
