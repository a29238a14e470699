"""Reads Prefect's Secret blocks."""

import sqlite3
import tempfile
from contextlib import closing, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

from prefect.blocks.system import Secret
from prefect.client.orchestration import SyncPrefectClient

from trialpace.flows.runtime.server import TEMPORARY, configured_url, home, prefect_api, start_server
from trialpace.tasks.files import file_stamp

_one_at_a_time = Lock()


def read_block(name: str) -> str | None:
    """Returns the value of a Secret block: from the server in use, else from Prefect's default database.

    Prefect saves a block there when no server is set.
    """
    # With no server named, Prefect would start one of its own, which migrates the default database.
    with nullcontext() if configured_url() else prefect_api(), suppress(ValueError):
        secret: Any = Secret.load(name)
        return str(secret.get())
    default = (home() / "prefect.db").absolute()
    with _one_at_a_time:
        if not (stamp := file_stamp(default)):
            return None
        log_size, _ = file_stamp(default.with_suffix(".db-wal")) or (0, 0)
        return _secrets_in(default, (stamp, log_size)).get(name)


@lru_cache(maxsize=1)
def _secrets_in(database: Path, version: object) -> dict[str, str]:
    """Asks a server that runs on a copy, since it migrates what it opens. A new `version` is read anew."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, database.name)
        with (
            closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as original,
            closing(sqlite3.connect(copy)) as target,
        ):
            original.backup(target)
        settings = {
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{copy}",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
            # The user's automations are in the copy too, and must not fire from it.
            "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
            "PREFECT_SERVER_API_DEFAULT_LIMIT": "100000",
        }
        server = start_server(overrides=TEMPORARY | settings)
        try:
            with SyncPrefectClient(server.url, auth_string=server.login) as client:
                blocks = client.read_block_documents_by_type("secret")
        finally:
            server.stop()
    return {block.name: str(block.data["value"]) for block in blocks if block.name}
