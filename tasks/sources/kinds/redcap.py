"""Pulls the mapped fields of every record through REDCap's API.

It always pulls them all, since asking for changed records would miss those that were deleted.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from trialpace.records.errors import InputError
from trialpace.records.wording import listed, quoted
from trialpace.tasks.ingest.formats.source import MAX_FILE_BYTES
from trialpace.tasks.ingest.statuses import is_flag_name
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources import edc
from trialpace.tasks.sources.kinds import LoginRefused, NothingThere, RemoteFile, Request

POLL_MINUTES = 24 * 60
BATCH_RECORDS = 200
"""A large export exhausts the server's memory, and PHP reads only 1,000 parameters of a request."""

_GROUP = "redcap_data_access_group"
_OWN_COLUMNS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance", _GROUP)
_RECORDS = {"content": "record", "format": "csv", "type": "flat", "rawOrLabel": "raw", "csvDelimiter": ","}
_ERROR = re.compile(r"\s*(?:ERROR:|(?:<\?xml.*?)?(?:<hash>\s*)?<error>(?:<!\[CDATA\[)?)([^<\]]*)", re.DOTALL)
_CHECK_URL = "Check that url is the address of the API, which ends in /api/."


class _Field(NamedTuple):
    name: str
    form: str
    is_date: bool


@contextmanager
def connect(request: Request) -> Iterator[list[RemoteFile]]:
    if not request.secret:
        raise InputError('REDCap needs an API token. Name its variable with secret = "NAME" under [source].')
    fields = _read_dictionary(request)
    record_id = next(iter(fields))
    columns = _choose_columns(request, fields, record_id)
    ids = list(dict.fromkeys(row[0] for row in _read_records(request, fields, [record_id], [])[1:]))
    if not ids:
        raise NothingThere("The project has no record that this token may see. Check its user's rights.")
    # De-identified rights replace ids by hashes, which cannot be asked for.
    hashed = all(re.fullmatch(r"[0-9a-f]{32}", one) for one in ids)
    size = len(ids) if hashed else BATCH_RECORDS
    header: list[str] = []
    content = bytearray()
    for start in range(0, len(ids), size):
        batch = ids[start : start + size]
        table = _read_records(request, fields, columns, [] if hashed else batch)
        if not set(batch) <= {row[0] for row in table[1:]} or table[0] != (header or table[0]):
            raise TryAgain("REDCap did not send every record that it lists. Tell whoever runs the server.")
        # A project without events or groups is known for REDCap's only by a form's status column.
        is_plain = set(table[0]).isdisjoint(_OWN_COLUMNS) and not any("_complete" in one for one in table[0])
        if not header:
            header = table[0]
            content += edc.as_csv([header + [f"{fields[record_id].form}_complete"] * is_plain])
        content += edc.as_csv(row + [""] * is_plain for row in table[1:])
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"The records are larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
    if _GROUP not in header:
        request.notes.append(
            "REDCap names no data access groups. If the project has some, the token's user belongs to one "
            "and sees only that site: use the token of a user in no group."
        )
    yield [edc.live_file(request, bytes(content))]


def _read_dictionary(request: Request) -> dict[str, _Field]:
    """Gives the field behind each column that an export can have. The record's id comes first."""
    body, columns = _post(request, {"content": "metadata", "format": "json"}), {}
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        for entry in json.loads(body):
            name, form = entry["field_name"], entry["form_name"]
            is_date = str(entry.get("text_validation_type_or_show_slider_number")).startswith("date")
            columns[name] = _Field(name, form, is_date)
            columns[f"{form}_complete"] = _Field(f"{form}_complete", form, False)
            if entry.get("field_type") == "checkbox":
                del columns[name]
                for choice in entry["select_choices_or_calculations"].split("|"):
                    code = re.sub(r"\W", "_", choice.partition(",")[0].strip().lower())
                    columns[f"{name}___{code}"] = _Field(name, form, False)
        if columns:
            return columns
    raise InputError(f"The server's answer is no REDCap data dictionary. {_CHECK_URL}")


def _choose_columns(request: Request, fields: dict[str, _Field], record_id: str) -> list[str]:
    names = [*fields, *_OWN_COLUMNS]
    dates = [name for name, field in fields.items() if field.is_date]
    # A yes or no is understood as a raw code too, and leaves rows out as it does in a file.
    columns = edc.mapped_columns(request.export, names, dates, [record_id, *filter(is_flag_name, fields)])
    if statuses := [name for name in fields if edc.is_status(name) and name not in columns]:
        request.notes.append(
            f"Not fetched: {listed(statuses)}. If a subject can have the date without being enrolled, choose "
            "who counts with where under [export]."
        )
    return columns


def _read_records(
    request: Request, fields: dict[str, _Field], columns: Sequence[str], ids: Sequence[str]
) -> list[list[str]]:
    """Gives a header and rows with these columns and REDCap's own. No `ids` stands for all records."""
    asked = dict.fromkeys(fields[name].name for name in columns if name in fields)
    form = _RECORDS | {"exportDataAccessGroups": "true"}
    form |= {f"fields[{at}]": name for at, name in enumerate(asked)}
    form |= {f"records[{at}]": one for at, one in enumerate(ids)}
    if not (rows := edc.read_rows("REDCap", _post(request, form))):
        return []
    if missing := [quoted(name) for name in columns if name not in rows[0]]:
        remedy = 'Give the token\'s user the export right "Full Data Set" on that form.'
        if _GROUP in columns and _GROUP not in rows[0]:
            remedy = "Use the token of a user who is in no data access group, and so sees every site."
        raise InputError(f"REDCap left out {listed(missing)}. {remedy}")
    kept = [at for at, name in enumerate(rows[0]) if name in columns or name in _OWN_COLUMNS]
    kept.sort(key=lambda at: rows[0][at] != columns[0])
    return [[row[at] for at in kept] for row in rows]


def _post(request: Request, form: dict[str, str]) -> bytes:
    """Gives the body of an answer that holds no error, which REDCap may also send with status 200."""
    token = (request.secret or "").strip()
    answer = edc.send(request, "POST", form={"token": token, "returnFormat": "json", **form})
    start = answer.body[:5000].decode("utf-8-sig", "replace").lstrip()
    if start.startswith(("The hostname (", "CRITICAL ERROR")):
        raise TryAgain("REDCap cannot reach its own database. Tell whoever runs the server.")
    error = found[1] if (found := _ERROR.match(start)) else None
    with suppress(ValueError, TypeError, KeyError):
        error = str(json.loads(start)["error"])
    words = edc.quote_error(request, error or "")
    if answer.status in (401, 403):
        raise LoginRefused(
            f'REDCap refused the token{words}. Check the secret, and its user\'s right "API Export".'
        )
    if error is not None:
        raise edc.refusal("REDCap", answer, words, "Ask the project's administrator.")
    if answer.status != 200:
        raise edc.refusal("REDCap", answer, "", _CHECK_URL)
    if start.startswith("<"):
        raise InputError(
            f"The server sent a web page, such as a login or a notice, and no data. {_CHECK_URL}"
        )
    return answer.body
