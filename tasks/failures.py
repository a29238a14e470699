"""Says why a stage failed without repeating anything that it read.

A library's exception may quote a cell, so its text never leaves this module.
"""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from trialpace.records.errors import InputError

_LASTING = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_STORE_FAULTS = {"Error", "IOException", "TransactionException", "FatalException"}
_RIGHTS = "Give the user who runs trialpace the right to read and write it and its folder"
_REMEDIES = {
    errno.EACCES: _RIGHTS,
    errno.EPERM: _RIGHTS,
    errno.EROFS: "Mount it for writing",
    errno.ENOSPC: "Make room on the disk",
    errno.EDQUOT: "Make room on the disk",
}


@contextmanager
def explained() -> Iterator[None]:
    """Turns a failure into a message without a traceback, for commands outside a flow."""
    try:
        yield
    except Exception as error:
        raise InputError(describe_failure(error)) from None


def may_pass(error: object) -> bool:
    """Says whether trying again in a few seconds could help, as when a network share stumbles."""
    return isinstance(error, OSError) and error.errno not in _LASTING


def describe_failure(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        remedy = _REMEDIES.get(error.errno or 0, "Check the path and the disk")
        return f"{place}{error.strerror}. {remedy}; the next run tries again."
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use fewer workers; the next run tries again."
    # Seen only by the stage that met it: `open_store` names the cause for the study.
    if type(error).__module__.lstrip("_") == "duckdb" and type(error).__name__ in _STORE_FAULTS:
        return (
            "The store could not be read or written. Check its rights, the disk, and whether it is damaged."
        )
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    trail = " < ".join(f"{'/'.join(Path(f.filename).parts[-2:])}:{f.lineno}" for f in reversed(frames))
    return (
        f"Unexpected {type(error).__name__} at {trail}. This is a fault in trialpace: please report it. "
        "The error's own text is withheld, because it may hold subject data."
    )
