"""Makes sure that the store in a study's folder is its own, and did not come with a copied folder.

A store whose reports bear another id belongs to a study that was either renamed or copied.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from trialpace.records.errors import InputError
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.files import list_inbox
from trialpace.tasks.ingest import group_drops
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import Store, open_copy, open_store
from trialpace.tasks.store.snapshots import SnapshotHead, snapshot_heads


@contextmanager
def own_store(study: StudyFolder, settings: StudySettings) -> Iterator[Store]:
    """Opens the study's store. The caller holds the study's lock.

    The copy of a store that another study still has is set aside, and one that may be a copy is refused.
    """
    with open_store(study.storage.store) as store:
        if (owner := results.owner_of(store)) is None or owner == study.id:
            yield store
            return
        heads = snapshot_heads(store)
        then = results.stored_inputs(store, study.id, results.report_heads(store)[-1].id).settings
    if _still_has(StudyFolder(study.portfolio, owner), study, heads[0]):
        study.held_page.unlink(missing_ok=True)
        study.storage.store.replace(study.storage.state_folder / f"copied-from-{owner}.duckdb")
    elif _identity(then) != _identity(settings) and not _holds_one_of(study, heads):
        raise InputError(
            f'studies/{study.id}/study.duckdb holds the data of study "{owner}", and none of its exports is '
            "in the inbox. If the folder was copied to start a new study, delete that file. If the study "
            "was only renamed, put one of its past exports back into the inbox for one run."
        )
    with open_store(study.storage.store) as store:
        yield store


def _still_has(original: StudyFolder, copy: StudyFolder, first: SnapshotHead) -> bool:
    """Says whether the original's store began with the very same snapshot, at the same moment."""
    path = original.storage.store
    # Where names ignore case, a study that was renamed from "a" to "A" would find itself.
    if not path.exists() or path.samefile(copy.storage.store):
        return False
    with open_copy(path) as store:
        heads = snapshot_heads(store)
    return any((head.sha256, head.stored_at) == (first.sha256, first.stored_at) for head in heads)


def _identity(settings: StudySettings) -> tuple[object, ...]:
    return settings.title, settings.target, settings.addressees


def _holds_one_of(study: StudyFolder, heads: list[SnapshotHead]) -> bool:
    digests = {head.sha256 for head in heads}
    for paths in group_drops(list(list_inbox(study.inbox))):
        with suppress(OSError):
            if digest_of_files(paths) in digests:
                return True
    return False
