"""Pulls the fields that bear on the count from a REDCap project, with codes as its dictionary words them."""

import html
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from trialpace.records.errors import InputError
from trialpace.records.finding import finding
from trialpace.records.names import key
from trialpace.records.wording import listed, quoted
from trialpace.tasks.ingest import read_sites
from trialpace.tasks.ingest.formats.source import check_rows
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
_LABELS = {"yesno": "1, Yes | 0, No", "truefalse": "1, True | 0, False", "calc": "1 | 0"}
"""The choices of the kinds of field that have none in the dictionary. A calculation may be a flag."""
_NAMED_IN_A_GROUP = re.compile(r"([1-9]\d*)-[1-9]\d*")
"""The third record that a member of group 223 makes is called 223-3."""
_IN_NO_GROUP = (
    "Use the token of a user who is in no data access group or, if this one sees every site of the study, "
    "set sees_all_sites = true under [source]."
)
_CHECK_URL = "Check that url is the address of the API, which ends in /api/."


class _Field(NamedTuple):
    name: str
    form: str
    is_date: bool = False
    labels: Mapping[str, str] = {}
    """What each of its codes means."""


@contextmanager
def connect(request: Request) -> Iterator[list[RemoteFile]]:
    if not request.secret:
        raise InputError('REDCap needs an API token. Name its variable with secret = "NAME" under [source].')
    fields = _read_dictionary(request)
    record_id = next(iter(fields))
    dates = [name for name, field in fields.items() if field.is_date]
    samples = {name: list(field.labels.values()) for name, field in fields.items()}
    samples |= {name: [str(request.now.date())] for name in dates} | {name: [] for name in _OWN_COLUMNS}
    needed = edc.choose_columns(request, samples, dates)
    columns = list(dict.fromkeys([record_id, *(name for name in needed.columns if name in fields)]))
    header, *rows = _read_all(request, fields, columns)
    if _GROUP not in header and not request.source.sees_all_sites:
        site = needed.roles["site"] or ""
        seen = {row[header.index(site)] for row in rows} - {""} if site in header else set()
        _refuse_one_group(request, {row[0] for row in rows}, seen, samples.get(site, ()))
    labels = [
        _labels(request, name, fields[name].labels, needed.roles) if name in fields else {} for name in header
    ]
    rows = [[label.get(cell, cell) for label, cell in zip(labels, row, strict=True)] for row in rows]
    # A project without events or groups is known for REDCap's only by a form's status column.
    if set(header).isdisjoint(_OWN_COLUMNS) and not any(name.endswith("_complete") for name in header):
        header, rows = [*header, f"{fields[record_id].form}_complete"], [[*row, ""] for row in rows]
    yield [edc.live_file(request, edc.as_csv(header, rows, needed), request.now)]


def _read_dictionary(request: Request) -> dict[str, _Field]:
    """Gives the field behind each column that an export can have. The record's id comes first."""
    body = _post(request, {"content": "metadata", "format": "json"})
    columns: dict[str, _Field] = {}
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        for entry in json.loads(body):
            name, form, kind = entry["field_name"], entry["form_name"], entry.get("field_type")
            has_choices = kind in ("radio", "dropdown", "checkbox")
            choices = entry["select_choices_or_calculations"] if has_choices else _LABELS.get(kind, "")
            labels = _choices(choices)
            if kind == "checkbox":
                box = _Field(name, form, labels={"1": "1", "0": "0"})
                columns |= {f"{name}___" + re.sub(r"\W", "_", code.lower()): box for code in labels}
            elif kind != "descriptive":  # Text on a form, which no export has.
                is_date = str(entry.get("text_validation_type_or_show_slider_number")).startswith("date")
                columns[name] = _Field(name, form, is_date, labels)
            columns[f"{form}_complete"] = _Field(f"{form}_complete", form)
        if columns:
            return columns
    raise InputError(f"The server's answer is no REDCap data dictionary. {_CHECK_URL}")


def _choices(text: str) -> dict[str, str]:
    """Reads "1, No | 2, <b>Yes</b>"."""
    plain = html.unescape(re.sub(r"</?[A-Za-z][^<>]*>", "", text))
    pairs = (choice.partition(",") for choice in plain.split("|"))
    return {code.strip(): label.strip() or code.strip() for code, _, label in pairs if code.strip()}


def _labels(
    request: Request, column: str, labels: Mapping[str, str], roles: Mapping[str, str | None]
) -> Mapping[str, str]:
    """Gives the labels to write for a column's codes. A code that the study itself uses stays."""
    export = request.settings.export
    if labels and column in (roles["site"], roles.get("cohort")):
        named = (
            [*export.site_aliases, *_listed_sites(request)]
            if column == roles["site"]
            else request.settings.cohorts
        )
        for names in (set(named), _last_fetched(request, column)):
            if not names.isdisjoint(labels.values()):
                break
            if not names.isdisjoint(labels):
                return {}
    used = {value for name, values in export.where.items() if key(name) == key(column) for value in values}
    for name, _, codes in (flag.partition("=") for flag in (export.event_flag, export.dropped_out) if flag):
        used.update(map(str.strip, codes.split(",")) if key(name) == key(column) else ())
    used.update(export.screen_outcome_codes if column == roles.get("screen_outcome") else ())
    used &= set(labels)
    return {code: label for code, label in labels.items() if used.isdisjoint((code, label))}


def _listed_sites(request: Request) -> Collection[str]:
    """Gives the ids in the site list. One that is absent or faulty is the night's to report."""
    with suppress(InputError):
        return set(read_sites(request.study.site_list, request.settings.export.date_order).sites["site_id"])
    return ()


def _last_fetched(request: Request, column: str) -> set[str]:
    """Gives a column's values in the newest export that was fetched."""
    last = max(request.study.inbox.glob("redcap_????-??-??T*.csv"), default=None)
    with suppress(InputError, ValueError):
        header, *rows = edc.read_rows("REDCap", last.read_bytes() if last else b"")
        return {row[header.index(column)] for row in rows}
    return set()


def _refuse_one_group(request: Request, ids: set[str], sites: set[str], site_choices: Sequence[str]) -> None:
    """Refuses a token that sees one group's records. Its export looks like that of a project without groups.

    The next record's name tells them apart. Where the server gives none, records of several sites are whole,
    and those of one site are not if the study is known to have more.
    """
    if name := _next_record_name(request):
        is_limited = not name.isdecimal()
    elif len(sites) > 1:
        is_limited = False
    else:
        groups = {found and found[1] for found in map(_NAMED_IN_A_GROUP.fullmatch, ids)}
        has_groups = key(request.settings.export.site or "") == key(_GROUP) or (
            len(groups) == 1 and all(groups)
        )
        is_limited = has_groups or max(len(site_choices), len(_listed_sites(request))) > 1
        doubt = "REDCap does not say whether the token sees all records, or only one data access group's."
        request.findings.append(finding("warning", "may_see_one_group", f"{doubt} {_IN_NO_GROUP}"))
    if is_limited:
        raise InputError(f"The token sees only the records of one site or data access group. {_IN_NO_GROUP}")


def _next_record_name(request: Request) -> str | None:
    """Asks what the token's next record would be called, which needs no further right and creates none."""
    try:
        name = _post(request, {"content": "generateNextRecordName"}).decode(errors="replace").strip('" \r\n')
    except TryAgain:
        raise
    except InputError:
        return None
    return name if name.isdecimal() or _NAMED_IN_A_GROUP.fullmatch(name) else None


def _read_all(request: Request, fields: dict[str, _Field], columns: Sequence[str]) -> list[list[str]]:
    """Gives a header and the rows of all records, which are asked for in batches."""
    ids = list(dict.fromkeys(row[0] for row in _read_records(request, fields, columns[:1], [])[1:]))
    if not ids:
        raise NothingThere("The project has no record that this token may see. Check its user's rights.")
    # De-identified rights replace ids by hashes, which cannot be asked for.
    hashed = all(re.fullmatch(r"[0-9a-f]{32}", one) for one in ids)
    size = len(ids) if hashed else BATCH_RECORDS
    whole: list[list[str]] = []
    for start in range(0, len(ids), size):
        batch = ids[start : start + size]
        table = _read_records(request, fields, columns, [] if hashed else batch)
        if not set(batch) <= {row[0] for row in table[1:]} or table[0] != (whole or table)[0]:
            raise TryAgain("REDCap did not send every record that it lists. Tell whoever runs the server.")
        whole += table[1:] if whole else table
        check_rows("The project", len(whole))
    return whole


def _read_records(
    request: Request, fields: dict[str, _Field], columns: Sequence[str], ids: Sequence[str]
) -> list[list[str]]:
    """Gives a header and rows with these columns and REDCap's own. No `ids` stands for all records."""
    asked = dict.fromkeys(fields[name].name for name in columns)
    form = _RECORDS | {"exportDataAccessGroups": "true"}
    form |= {f"fields[{at}]": name for at, name in enumerate(asked)}
    form |= {f"records[{at}]": one for at, one in enumerate(ids)}
    if not (rows := edc.read_rows("REDCap", _post(request, form))):
        return []
    if missing := [quoted(name) for name in columns if name not in rows[0]]:
        raise InputError(
            f"REDCap left out {listed(missing)}. "
            'Give the token\'s user the export right "Full Data Set" on that form.'
        )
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
    words = edc.cause_of(error or "")
    if answer.status in (401, 403):
        raise LoginRefused(
            f'REDCap refused the token{words}. Check the secret, and its user\'s right "API Export".'
        )
    if error is not None:
        raise edc.refusal("REDCap", answer, "Ask the project's administrator.", error)
    if answer.status != 200:
        raise edc.refusal("REDCap", answer, _CHECK_URL)
    if start.startswith("<"):
        raise InputError(
            f"The server sent a web page, such as a login or a notice, and no data. {_CHECK_URL}"
        )
    return answer.body
