"""Paces the requests to an EDC system's API, chooses the columns, and passes its table on as CSV."""

import csv
import datetime as dt
import hashlib
import io
import re
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from trialpace.records.errors import InputError
from trialpace.records.export import setting
from trialpace.records.wording import listed
from trialpace.tasks import http
from trialpace.tasks.ingest import UnclearDate
from trialpace.tasks.ingest.formats.source import MAX_FILE_BYTES
from trialpace.tasks.ingest.needed import Needed, needed_columns
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources.kinds import RemoteFile, Request

PAUSE_SECONDS = 0.25
"""Between requests to one host, whatever the study. REDCap bans an address that exceeds 600 a minute."""

_CAUSES = {
    "deleted": "the project has been deleted",
    "expired": "the login has expired",
    "locked": "the account is locked",
    "permission|privilege": "the user lacks a right",
    "offline|maintenance": "the system is offline",
    "memory": "the server ran out of memory",
    "not valid|invalid|incorrect|not exist|not found": "something in the request is wrong or unknown",
}
_next_turn: dict[str, float] = {}
_turns = threading.Lock()


def send(request: Request, method: str, **sent: Any) -> http.Answer:
    """Sends a request to the source's URL, once it is this study's turn at that host."""
    source, host = request.source, request.source.location.host
    with _turns:
        turn = max(_next_turn.get(host, 0), time.monotonic())
        _next_turn[host] = turn + PAUSE_SECONDS
    time.sleep(max(turn - time.monotonic(), 0))
    ca_file = request.study.path / source.ca_file if source.ca_file else None
    return http.request(
        method, source.url, timeout=source.timeout_seconds, max_bytes=MAX_FILE_BYTES, ca_file=ca_file, **sent
    )


def refusal(system: str, answer: http.Answer, remedy: str, error: str = "") -> InputError:
    """Words an answer that holds no data."""
    said = f"{system} answered with status {answer.status}{cause_of(error)}."
    if answer.is_busy:
        return TryAgain(f"{said} If this goes on, tell whoever runs the server.", answer.retry_after)
    return InputError(f"{said} {remedy}")


def cause_of(error: str) -> str:
    """Gives a server's error in our own words and by Rave's code, since its text may name a record."""
    causes = [words for pattern, words in _CAUSES.items() if re.search(pattern, error, re.IGNORECASE)][:1]
    causes += re.findall(r"\bRWS\d{5}\b", error)[:1]
    return f" ({', '.join(causes)})" if causes else ""


def choose_columns(request: Request, samples: Mapping[str, Sequence[str]], dates: Sequence[str]) -> Needed:
    """Asks which columns bear on the count, and in which roles. `dates` are those that hold dates."""
    try:
        return needed_columns("It", samples, request.settings.export)
    except UnclearDate:
        choices = f" These hold dates: {listed(dates, 40)}." if dates else ""
        raise InputError(
            f"No column is clearly the enrollment date.{choices} Name it with {setting('date', 'COLUMN')}."
        ) from None


def read_rows(system: str, body: bytes) -> list[list[str]]:
    """Splits a CSV answer into its header and rows. Bytes that are not UTF-8 pass through unchanged."""
    csv.field_size_limit(max(csv.field_size_limit(), len(body)))
    text = io.StringIO(body.decode("utf-8-sig", "surrogateescape"), newline="")
    try:
        rows = [row for row in csv.reader(text, strict=True) if row]
        if len(set(map(len, rows))) <= 1:
            return rows
    except csv.Error:
        pass
    raise TryAgain(f"{system} sent a table that is cut off or damaged. Tell whoever runs the server.")


def as_csv(header: Sequence[str], rows: Iterable[Sequence[str]], needed: Needed) -> bytes:
    """Writes a table, with blanks for the values that are not needed."""
    only = [needed.only.get(name) for name in header]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(
            cell if not kept or cell in kept else "" for kept, cell in zip(only, row, strict=True)
        )
    return text.getvalue().encode("utf-8", "surrogateescape")


def live_file(request: Request, content: bytes, as_of: dt.datetime) -> RemoteFile:
    """Offers what a system held at that time. The same content makes one file a day at most."""
    version = f"{as_of.date()} {hashlib.sha256(content).hexdigest()}"
    return RemoteFile(f"{request.source.kind}.csv", version, as_of, lambda: [content], is_live=True)
