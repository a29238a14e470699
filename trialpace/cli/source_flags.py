"""Defines the flags with which `init` starts from a source."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cyclopts import Parameter

from trialpace.records.errors import InputError


@Parameter(name="*", group="Fetching the export")
@dataclass(frozen=True)
class SourceFlags:
    source: str | None = None
    """URL from which exports are fetched, in place of --export, such as sftp://USER@HOST/out/*.csv."""
    source_kind: str | None = None
    """files (the default), redcap or rave."""
    secret: str | None = None
    """Name of the environment variable that holds the password, key or token. Never the secret itself."""
    known_hosts: Path | None = None
    """File with the SFTP host keys to trust."""
    ca_file: Path | None = None
    """File with the certificates to trust."""
    source_option: tuple[str, ...] = ()
    """NAME=VALUE for the file system, such as endpoint_url=https://s3.example.org. May be repeated."""

    def table(self) -> dict[str, Any]:
        """Gives the [source] table. Its paths are absolute, since the study is in another folder."""
        if self.source is None:
            raise InputError("The flags for fetching need --source URL. Add it, or leave them out.")
        options: dict[str, str | bool] = {}
        for option in self.source_option:
            name, equals, value = option.partition("=")
            if not equals:
                raise InputError('A --source-option has no "=". Write it as --source-option NAME=VALUE.')
            is_path = name == "client_keys"
            options[name] = _absolute(value) if is_path else {"true": True, "false": False}.get(value, value)
        table = {
            "kind": self.source_kind,
            "url": self.source if "://" in self.source else _absolute(self.source),
            "secret": self.secret,
            "known_hosts": self.known_hosts and _absolute(self.known_hosts),
            "ca_file": self.ca_file and _absolute(self.ca_file),
            "options": options,
        }
        return {key: value for key, value in table.items() if value}


def _absolute(path: str | Path) -> str:
    return Path(path).expanduser().absolute().as_posix()
