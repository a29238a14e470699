"""Pulls one clinical view from Medidata Rave Web Services.

Rave always sends every column of the form. Those that are not needed are dropped before anything is written.
"""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from trialpace.records.errors import InputError
from trialpace.tasks.http import Answer
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources import edc
from trialpace.tasks.sources.kinds import LoginRefused, NothingThere, RemoteFile, Request

POLL_MINUTES = 24 * 60

_OWN_COLUMNS = "environmentName", "subjectId", "StudySiteId", "Subject", "Site", "SiteNumber", "RecordActive"
_ERROR = re.compile(r'(?:ErrorDescription|ErrorClientResponseMessage|ReasonCode)="([^"]*)"')
_EXAMPLE = "https://USER@HOST/RaveWebServices/studies/PROJECT(Prod)/datasets/regular/FORM.csv"


@contextmanager
def connect(request: Request) -> Iterator[list[RemoteFile]]:
    location, secret = request.source.location, request.secret or ""
    user, _, password = (location.user, "", secret) if location.user else secret.partition(":")
    if not (user and password and location.path.endswith(".csv")):
        raise InputError(f'Write url as {_EXAMPLE}, and name the password\'s variable with secret = "NAME".')
    answer = edc.send(request, "GET", login=(user, password))
    _refuse_error(answer)
    table, _, last_line = answer.body.rstrip().rpartition(b"\n")
    if last_line != b"EOF":
        raise TryAgain(
            "Rave's answer lacks its last line, EOF, so it was cut off. If this goes on, tell Medidata."
        )
    rows = edc.read_rows("Rave", table)
    if len(rows) < 2:
        raise NothingThere("The view has no rows. Check the form, the environment and the user's sites.")
    header = rows[0]
    if not {"Subject", "subjectId"} <= set(header):
        raise InputError(f"The answer is no clinical view. Write url as {_EXAMPLE}.")
    samples = {name: list(dict.fromkeys(filter(None, cells))) for name, *cells in zip(*rows, strict=True)}
    needed = edc.choose_columns(request, samples, [name for name in header if f"{name}_YYYY" in header])
    kept = [at for at, name in enumerate(header) if name in (*_OWN_COLUMNS, *needed.columns)]
    header, *rows = ([row[at] for at in kept] for row in rows)
    content = edc.as_csv(header, rows, needed)
    yield [edc.live_file(request, content + b"EOF\n", _last_updated(answer) or request.now)]


def _last_updated(answer: Answer) -> dt.datetime | None:
    """Dates a view, which is a copy that can stop being refreshed. A time without a zone is UTC."""
    with suppress(KeyError, ValueError):
        moment = dt.datetime.fromisoformat(answer.headers["x-mws-cv-last-updated"])
        return moment.replace(tzinfo=moment.tzinfo or dt.UTC)
    return None


def _refuse_error(answer: Answer) -> None:
    """Looks at the body as well as the status, since an error can be XML, a web page or plain text."""
    start = answer.body[:5000].decode("utf-8-sig", "replace").lstrip()
    if answer.status == 200 and not start.startswith("<"):
        return
    error = " ".join(_ERROR.findall(start))
    if answer.status in (401, 403) or "RWS00008" in start:
        raise LoginRefused(
            f"Rave refused the login{edc.cause_of(error)}. "
            "Check the user in url, and whether the password has expired."
        )
    raise edc.refusal("Rave", answer, "Check the project, environment and form in url.", error)
