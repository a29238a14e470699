"""Paces the requests to an EDC system's API, chooses the columns, and passes its CSV on unchanged."""

import csv
import hashlib
import io
import re
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any

from trialpace.records.errors import InputError
from trialpace.records.export import DETECTED_EVENT, Column, ExportSettings, setting
from trialpace.records.names import key
from trialpace.records.wording import did_you_mean, listed, one_line, quoted
from trialpace.tasks import http
from trialpace.tasks.config.secrets import without_secret
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.formats.source import MAX_FILE_BYTES
from trialpace.tasks.ingest.statuses import is_status_name
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources.kinds import RemoteFile, Request

PAUSE_SECONDS = 0.25
"""Between requests to one host, whatever the study. REDCap bans an address that exceeds 600 a minute."""

_ROLES = [role for role, field in ExportSettings.model_fields.items() if Column() in field.metadata]
_DETECTED = {
    "site": [name for name in column_names.SITE if name != "redcapdataaccessgroup"],
    "country": column_names.COUNTRY,
}
_FOLLOW_UP = {role: list(map(key, names)) for role, names in column_names.FOLLOW_UP.items()}
_next_turn: dict[str, float] = {}
_turns = threading.Lock()


def send(request: Request, method: str, **sent: Any) -> http.Answer:
    """Sends a request to the source's URL, once it is this study's turn at that host."""
    source, host = request.source, request.source.location.host
    with _turns:
        turn = max(_next_turn.get(host, 0), time.monotonic())
        _next_turn[host] = turn + PAUSE_SECONDS
    time.sleep(max(turn - time.monotonic(), 0))
    ca_file = request.folder / source.ca_file if source.ca_file else None
    return http.request(
        method, source.url, timeout=source.timeout_seconds, max_bytes=MAX_FILE_BYTES, ca_file=ca_file, **sent
    )


def refusal(system: str, answer: http.Answer, words: str, remedy: str) -> InputError:
    """Words an answer that holds no data. `words` come from `quote_error`."""
    said = f"{system} answered with status {answer.status}{words}."
    if answer.is_busy:
        return TryAgain(f"{said} If this goes on, tell whoever runs the server.", answer.retry_after)
    return InputError(f"{said} {remedy}")


def quote_error(request: Request, message: str) -> str:
    """Quotes a server's error, up to where it begins to list values, which may be subjects."""
    start = re.split(r":\s|(?<!\w)['\"]", without_secret(message, request.secret), maxsplit=1)[0]
    return f' ("{one_line(start, 160).rstrip(".")}")' if start.strip() else ""


def mapped_columns(
    export: ExportSettings, names: Sequence[str], dates: Sequence[str], own: Sequence[str]
) -> list[str]:
    """Chooses from `names` the system's `own` columns, those that [export] names, and those detected.

    `dates` are the columns that the system knows to hold dates.
    """
    by_key = {key(name): name for name in reversed(names)}
    named = {role: name for role in _ROLES if (name := getattr(export, role))}
    chosen = list(own)
    if named.get("event") == DETECTED_EVENT:
        del named["event"]
    # A subject such as "Site + Number" is joined from its parts when the export is read.
    is_joined = "+" in (subject := named.get("subject", "")) and subject not in names
    parts = [part.strip() for part in named.pop("subject").split("+")] if is_joined else []
    for name in (*parts, *named.values(), *export.where):
        if key(name) not in by_key:
            raise InputError(
                f"It has no column {quoted(name)}.{did_you_mean(name, names)} Correct [export] in study.toml."
            )
        chosen.append(name if name in names else by_key[key(name)])
    for role, aliases in (_DETECTED | _FOLLOW_UP if export.reads_events else _DETECTED).items():
        if role not in named and set(aliases).isdisjoint(map(key, own)):
            chosen += [by_key[alias] for alias in aliases if alias in by_key][:1]
    if "date" not in named:
        chosen.append(_enrollment_date(names, dates))
    return list(dict.fromkeys(chosen))


def _enrollment_date(names: Sequence[str], dates: Sequence[str]) -> str:
    ranks = {name: column_names.date_rank(name, name in dates) for name in names}
    randomized, enrolled = ([name for name in names if ranks[name] == rank] for rank in (0, 1))
    if len(best := randomized or enrolled) == 1:
        return best[0]
    choices = f" These hold dates: {listed(dates, 40)}." if dates else ""
    raise InputError(
        f"No column is clearly the enrollment date.{choices} Name it with {setting('date', 'COLUMN')}."
    )


def is_status(name: str) -> bool:
    """Tells a column that says whether a subject was enrolled. An arm or a clinical outcome is none."""
    return is_status_name(name) and bool(re.search("status|fail|enr|rand|screen", key(name)))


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


def as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode("utf-8", "surrogateescape")


def live_file(request: Request, content: bytes) -> RemoteFile:
    """Offers what the system holds now. The same content makes one file a day, however often it is pulled."""
    version = f"{request.now.date()} {hashlib.sha256(content).hexdigest()}"
    return RemoteFile(f"{request.source.kind}.csv", version, request.now, lambda: [content], is_live=True)
