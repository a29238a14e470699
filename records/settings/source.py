"""Defines the [source] table of study.toml, which says where a study's exports are fetched from."""

import ipaddress
import re
from typing import Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, model_validator

from trialpace.records.base import Record

THE_SECRET = "{secret}"
"""Stands for the secret in the value of an option."""

_URL = re.compile(r"(?P<protocol>[A-Za-z][A-Za-z0-9+.-]+)://(?P<server>[^/]*)(?P<path>.*)", re.DOTALL)
_NAMES = (
    "account_name client_id client_keys default_location domain drive_id host known_hosts port profile "
    "project region region_name site_name tenant_id user username"
)
_HARMLESS_OPTIONS = dict.fromkeys(_NAMES.split(), r".{0,300}") | {
    "endpoint_url": r"https?://[^@?\s]+",
    "token": r"google_default|cache|cloud|anon|browser|.{1,300}\.json",  # Where Google finds its login.
}
"""The options that may be written out, with the form of their values. Any other could be a secret."""
_BY_NAME = 'put it in an environment variable, and name that with secret = "NAME"'


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_harmless(option: str, value: object, url: str) -> bool:
    if isinstance(value, bool) or THE_SECRET in str(value):
        return True
    if option == "key":  # In S3 it is only the id of the access key.
        return url.lower().startswith(("s3://", "s3a://"))
    return option in _HARMLESS_OPTIONS and bool(re.fullmatch(_HARMLESS_OPTIONS[option], str(value)))


class Location(NamedTuple):
    """The parts of a source's URL. In its path, ? is a wildcard and # a character like any other."""

    protocol: str
    user: str | None
    host: str
    """Or the bucket."""
    port: int | None
    path: str

    def __str__(self) -> str:
        """Leaves out the user and any query, so that it is fit for a message."""
        if self.protocol == "file":
            return self.path
        path = self.path.partition("?")[0] if self.protocol in ("http", "https") else self.path
        return f"{self.protocol}://{self.host}{f':{self.port}' if self.port else ''}{path}"


class SourceSettings(Record, use_attribute_docstrings=True):
    kind: str = Field(default="files", pattern=r"^[a-z][a-z0-9_]*$")
    """One of files, redcap and rave."""
    url: str = Field(min_length=1)
    """Where exports are fetched from, such as sftp://USER@HOST/out/*.csv."""
    secret: str | None = None
    """The name of an environment variable, else of a Prefect Secret block. Never the secret itself."""
    known_hosts: str | None = None
    """The SSH host keys to trust. By default the user's own."""
    ca_file: str | None = None
    """Certificates to trust in place of the system's."""
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)
    """What fsspec's back end is given, such as S3's endpoint_url. As a flag, NAME=VALUE."""
    poll_minutes: float | None = Field(default=None, ge=0, le=100_000)
    """How often `serve` fetches, and 0 for never. By default as the kind of source has it."""
    timeout_seconds: float = Field(default=60, gt=0, le=3600)
    """The longest that the server may be silent."""
    sees_all_sites: bool = False
    """The REDCap token sees the whole study, even if its user is in a data access group."""

    @property
    def location(self) -> Location:
        if not (parts := _URL.fullmatch(self.url)):
            return Location("file", None, "", None, self.url)
        if (protocol := parts["protocol"].lower()) == "file":
            return Location("file", None, "", None, parts["server"] + parts["path"])
        user, _, server = parts["server"].rpartition("@")
        host, port = re.findall(r"^(.*?)(?::(\d+))?$", server)[0]
        return Location(protocol, unquote(user) or None, host, int(port) if port else None, parts["path"])

    @model_validator(mode="before")
    @classmethod
    def _holds_no_secret(cls, given: Any) -> Any:
        """Runs before the other checks, whose messages repeat the value that they refuse."""
        if isinstance(given, cls):
            return given
        if not isinstance(given, dict):
            raise ValueError('write it as a table: [source], and under it url = "..."')
        url, name, options = given.get("url", ""), given.get("secret"), given.get("options", {})
        if not (isinstance(url, str) and url.isprintable()):
            raise ValueError("url must be one line of text in quotes")
        if re.search(r"://[^/@\[]*:(?!\d+/).*@|[?&](?i:[\w-]*(?:token|sig|key|passw|secret))[\w-]*=", url):
            raise ValueError(f"url holds a password or token. Take that out, {_BY_NAME}")
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"(?![\dA-F]{32})[\w-]+", name)):
            raise ValueError(f"secret must be a name, and never the secret itself: {_BY_NAME}")
        if not isinstance(options, dict) or any(isinstance(one, dict | list) for one in options.values()):
            raise ValueError('write options as a table of single values, as in options = { region = "x" }')
        for option, value in options.items():
            if THE_SECRET in str(value) and not name:
                raise ValueError(f'the option {option} uses {THE_SECRET}. Name it with secret = "NAME"')
            if not _is_harmless(str(option), value, url):
                raise ValueError(
                    f'the option {option} could be a secret. If it is, write {option} = "{THE_SECRET}", '
                    f"{_BY_NAME}. If not, set it in fsspec's own configuration"
                )
        return given

    @model_validator(mode="after")
    def _is_encrypted(self) -> Self:
        protocol, _, host, port, _ = self.location
        if re.match(r"[\w+.-]+::", self.url) or {"target_protocol", "fo"} & set(self.options):
            raise ValueError("a chain of file systems is not supported. Name the server's own URL")
        if port is not None and not 0 < port < 65536:
            raise ValueError("the port in url must lie between 1 and 65535")
        endpoints = [str(one) for one in self.options.values() if str(one).lower().startswith("http://")]
        plain = [urlsplit(endpoint).hostname or "" for endpoint in endpoints]
        if protocol in ("http", "ftp"):  # Even with TLS, fsspec's FTP would trust any certificate.
            plain.append(host.strip("[]"))
        if self.options.get("use_ssl") is False and not endpoints:
            plain.append(host)
        if not all(map(is_loopback, plain)):
            raise ValueError(
                "subjects' data and the secret would cross the network unencrypted. Use https:// or sftp://"
            )
        return self
