"""Offers the files that match a URL: over SFTP, in S3, in a folder, or wherever else fsspec reaches."""

import datetime as dt
import errno
import glob
import hashlib
import os
import re
import socket
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from trialpace.records.errors import InputError
from trialpace.records.finding import finding
from trialpace.records.settings.source import THE_SECRET
from trialpace.tasks.files import is_ignored
from trialpace.tasks.http import CONNECT_SECONDS, WHOLE_IN_TIMEOUTS, NoAnswer, within
from trialpace.tasks.ingest import as_of_in_name
from trialpace.tasks.ingest.formats.source import MAX_FILE_BYTES
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources import edc
from trialpace.tasks.sources.kinds import LoginRefused, RemoteFile, Request

POLL_MINUTES = 5
LONGEST_WAIT_SECONDS = 30
"""For a file to settle. One that needs longer is left for the next fetch."""

T = TypeVar("T")
_Facts = dict[str, Any]
_CHUNK_BYTES = 1 << 20
_SSH = ("sftp", "ssh")
_TIMES = ("mtime", "LastModified", "last_modified", "updated", "lastModifiedDateTime")


@contextmanager
def connect(request: Request) -> Iterator[list[RemoteFile]]:
    if request.source.location.protocol in ("http", "https"):
        yield [_download(request)]
        return
    system, pattern = _call(request, partial(_open, request))
    try:
        yield _offer(request, system, pattern)
    finally:
        if request.source.location.protocol in _SSH:
            system.loop.call_soon_threadsafe(system.client.abort)


def _open(request: Request) -> tuple[Any, str]:
    """Gives the file system, and the pattern as that system writes paths."""
    import fsspec

    source, secret = request.source, request.secret
    protocol, user, host, _, path = source.location
    options: dict[str, Any] = {"skip_instance_cache": True}
    for name, value in source.options.items():
        options[name] = value.replace(THE_SECRET, secret or "") if isinstance(value, str) else value
    if secret and not any(THE_SECRET in str(value) for value in source.options.values()):
        options["password"] = secret
    if protocol in _SSH:
        # A search of the home folder itself would list "", which OpenSSH does not take for ".".
        path = re.sub(r"^/~(?:/|$)", "", path)
        is_at_home = not path or glob.has_magic(path.partition("/")[0])
        return _open_sftp(request, options), f"./{path}" if is_at_home else path
    if protocol == "file":
        folder = glob.escape(request.study.path.resolve().as_posix())
        return fsspec.filesystem("file"), (Path(folder) / Path(path).expanduser()).as_posix()
    if protocol not in fsspec.available_protocols():
        raise InputError(
            f"There is no protocol called {protocol}. Start url with sftp://, s3:// or the like."
        )
    if protocol in ("s3", "s3a"):
        # s3fs takes a username and a password for the access key's id and its secret.
        user = user or (os.environ.get("AWS_ACCESS_KEY_ID") if secret and "key" not in options else None)
        login = {"username": user} if user else {}
        region = {"region_name": options.pop("region")} if "region" in options else {}
        trust = {"verify": str(request.study.path / source.ca_file)} if source.ca_file else {}
        if secret and not (user or "key" in options):
            raise InputError("Write the id of the access key into url, as in s3://KEY_ID@BUCKET/PATH.")
        usual = {"default_block_size": 5 * _CHUNK_BYTES, "client_kwargs": region | trust}
        once = {"retries": {"total_max_attempts": 1}}
        system = fsspec.filesystem(protocol, **usual | login | options, config_kwargs=once)
        system.read_timeout, system.retries = source.timeout_seconds, 1
        return system, host + path
    url = str(source.location).replace("://", f"://{user}@" if user else "://", 1)
    # A wildcard would be taken for the start of a query.
    system, pattern = fsspec.url_to_fs(url.replace("?", "%3F"), **options)
    return system, pattern.replace("%3F", "?")


def _open_sftp(request: Request, options: dict[str, Any]) -> Any:
    """Connects only to a server whose key is in known_hosts. Left to itself, sshfs accepts any key."""
    # Importing it warns of its own use of old ciphers, which no user can mend.
    warnings.filterwarnings("ignore", module=r"asyncssh\.crypto")
    import asyncssh
    from sshfs import SSHFileSystem

    source = request.source
    _, user, host, port, _ = source.location
    known_hosts = request.study.path / Path(source.known_hosts or "~/.ssh/known_hosts").expanduser()
    remedy = (
        f"Get its keys with: ssh-keyscan {f'-p {port} ' if port else ''}{host}. Have its owner confirm them, "
        f"and add them to {known_hosts}."
    )
    if not known_hosts.is_file():
        raise InputError(f"The server's host key cannot be checked, as {known_hosts} is missing. {remedy}")
    if "client_keys" in options:
        options["client_keys"] = [str(request.study.path / Path(options["client_keys"]).expanduser())]
        options["passphrase"] = options.pop("password", options.get("passphrase"))
    elif "PRIVATE KEY-----" in options.get("password", ""):
        options["client_keys"] = [options.pop("password").encode()]
    elif "password" in options:
        options["client_keys"] = None
    options |= {"username": user} if user else {}
    options |= {"port": port} if port else {}
    options |= {"agent_path": None} if "client_keys" in options else {}
    # GSSAPI and X.509 are other ways for a server to be trusted.
    options |= {"known_hosts": str(known_hosts), "gss_host": None, "x509_trusted_certs": None}
    try:
        limit = min(source.timeout_seconds, 2 * CONNECT_SECONDS)
        return SSHFileSystem(host.strip("[]"), **{"connect_timeout": limit} | options)
    except asyncssh.HostKeyNotVerifiable:
        raise InputError(
            f"The server's host key is unknown or has changed, so nothing was sent. {remedy}"
        ) from None
    except asyncssh.KeyExchangeFailed:
        raise InputError(
            f"The server has no host key of a known kind, or no cipher in common. {remedy}"
        ) from None
    except (asyncssh.KeyImportError, asyncssh.KeyEncryptionError, FileNotFoundError):
        raise InputError("The private key cannot be read. Check client_keys and the secret.") from None
    except PermissionError:
        raise LoginRefused("The server refused the login. Check the user in url, and the secret.") from None


def _offer(request: Request, system: Any, pattern: str) -> list[RemoteFile]:
    """Lists the files. One has settled once it is old enough, or has stayed the same for that long."""
    listing = partial(_call, request, partial(_list, system, pattern), patience=5)
    first = last = listing()
    settle_seconds = request.study.portfolio.settings.inbox.settle_seconds
    newest = max((_modified(facts).timestamp() for facts in first.values()), default=0)
    wait = min(settle_seconds - max(time.time() - newest, 0), LONGEST_WAIT_SECONDS)
    if wait > 0:
        time.sleep(wait)
        last = listing()
    offered = []
    for path, facts in last.items():
        still_for = max(time.time() - _modified(facts).timestamp(), wait, 0)
        settled = path in first and _version(first[path]) == _version(facts) and still_for >= settle_seconds
        read = partial(_read, request, system, path, facts)
        offered.append(RemoteFile(path, _version(facts), _modified(facts), read, settled))
    return offered


def _list(system: Any, pattern: str) -> dict[str, _Facts]:
    system.invalidate_cache()
    # A key that is limited to out/* may list out/ and read what is in it, but may not ask about out itself.
    is_a_path = not glob.has_magic(pattern) and (pattern.endswith("/") or not system.isfile(pattern))
    found = system.glob(f"{pattern.rstrip('/')}/*" if is_a_path else pattern, detail=True, withdirs=False)
    if not found:
        # A search passes in silence over a folder that is missing or forbidden.
        folder, _, name = re.split(r"[*?\[]", pattern)[0].rpartition("/")
        try:
            system.ls(pattern if is_a_path and "." not in name else folder or ".")
        except FileNotFoundError:
            if system.protocol != ("s3", "s3a"):  # S3 has no empty folders.
                raise
    files = {}
    for path, facts in found.items():
        if is_ignored(path.rpartition("/")[2]):
            continue
        if facts["type"] == "link" or facts.get("islink"):
            facts = system.info(path)
        if facts["type"] == "file":
            dated = any(facts.get(name) for name in _TIMES)
            files[path] = facts if dated else facts | {"mtime": system.modified(path)}
    return files


def _modified(facts: _Facts) -> dt.datetime:
    moment = next(facts[name] for name in _TIMES if facts.get(name))
    if isinstance(moment, int | float):
        return dt.datetime.fromtimestamp(moment, dt.UTC)
    when: dt.datetime = dt.datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return when if when.tzinfo else when.replace(tzinfo=dt.UTC)


def _version(facts: _Facts) -> str:
    return f"{facts['size']} {_modified(facts).timestamp()} {facts.get('ETag', '')}"


def _read(request: Request, system: Any, path: str, facts: _Facts) -> Iterator[bytes]:
    name, size = path.rpartition("/")[2], 0
    too_large = InputError(f"{name} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. Export less.")
    if facts["size"] > MAX_FILE_BYTES:
        raise too_large
    deadline = time.monotonic() + WHOLE_IN_TIMEOUTS * request.source.timeout_seconds
    stream = _call(request, partial(system.open, path, "rb"))
    while chunk := _call(request, partial(stream.read, _CHUNK_BYTES)):
        if time.monotonic() > deadline:
            raise NoAnswer(f"{name} arrives too slowly. Check the network, or raise timeout_seconds.")
        if (size := size + len(chunk)) > MAX_FILE_BYTES:
            raise too_large
        yield chunk
    # Some servers remove or empty a file once it is read, so only one that is still there can be read again.
    after: _Facts = {}
    with suppress(InputError):
        _call(request, stream.close)
        system.invalidate_cache()
        after = _call(request, partial(system.info, path))
    moved = any(map(after.get, _TIMES)) and abs(_modified(after) - _modified(facts)).total_seconds() >= 1
    if size < facts["size"] or (after.get("size") and (moved or not size == facts["size"] == after["size"])):
        raise TryAgain(f"{name} changed while it was read. Have it written under a temporary name first.")


def _call(request: Request, work: Callable[[], T], patience: int = 1) -> T:
    """Does `work` within the time-out, which not every back end has, and explains a failure."""
    try:
        return within(patience * request.source.timeout_seconds, work)
    except Exception as error:
        failure = _explain(error, request.source.location.protocol)
    raise failure


def _explain(error: Exception, protocol: str) -> InputError:
    """Gives the cause in words of our own, since a library's may repeat a URL with a signature in it."""
    kind = type(error).__name__
    if isinstance(error, InputError):
        return error
    if isinstance(error, ImportError):
        extra = "sftp" if protocol in _SSH else "s3" if protocol.startswith("s3") else None
        remedy = f"Install trialpace[{extra}]." if extra else f"fsspec says: {str(error).rstrip('.')}."
        return InputError(f"The package for {protocol}:// is not installed. {remedy}")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError("There is no such folder or file. Check the path in url.")
    if isinstance(error, PermissionError) or re.search("Permission|Credential|Authenticat", kind):
        return LoginRefused("Access is denied. Check the user and the secret, and their rights to that path.")
    if isinstance(error, TimeoutError) or "Timeout" in kind:
        return NoAnswer("The server did not answer in time. Check that it is up, or raise timeout_seconds.")
    if isinstance(error, ConnectionError | socket.gaierror) or "Connect" in kind:
        return NoAnswer("The server cannot be reached, or hung up. Check its name and port, and the network.")
    if isinstance(error, TypeError | ValueError | NotImplementedError) or "SSL" in kind:
        return InputError(f"The connection was refused as set up ({kind}). Check the keys under [source].")
    code = error.errno if isinstance(error, OSError) else None
    cause = os.strerror(code) if code and code in errno.errorcode else kind
    return TryAgain(f"The transfer failed ({cause}). Check the server and the network.")


def _download(request: Request) -> RemoteFile:
    """Gets one file from a web server. fsspec's client would follow a redirect with the secret."""
    _, user, _, _, path = request.source.location
    name, secret = unquote(path.partition("?")[0]).rpartition("/")[2], request.secret
    if not name or "*" in name:
        raise InputError("A web server's folders cannot be listed. Name one file in url.")
    token = {"Authorization": f"Bearer {secret}"} if secret and not user else None
    method = "GET" if request.may_read_files else "HEAD"
    answer = edc.send(request, method, login=(user, secret or "") if user else None, headers=token)
    if method == "HEAD" and answer.status in (405, 501):
        message = "The server tells nothing of a file without sending it, so the login was not tried."
        request.findings.append(finding("warning", "source_not_checked", message))
        return RemoteFile(name, "", request.now, list)
    if answer.status in (401, 403):
        raise LoginRefused("The server refused the login. Check the user in url, and the secret.")
    if answer.status != 200 or "html" in answer.headers.get("content-type", ""):
        raise edc.refusal("The server", answer, "It sent no export. Check the path in url.")
    modified = request.now if as_of_in_name(name) else None
    with suppress(KeyError, ValueError):
        modified = parsedate_to_datetime(answer.headers["last-modified"]).replace(tzinfo=dt.UTC)
    if modified is None:
        raise InputError("The server does not say when the file was made. Have it send Last-Modified.")
    return RemoteFile(name, hashlib.sha256(answer.body).hexdigest(), modified, lambda: [answer.body])
