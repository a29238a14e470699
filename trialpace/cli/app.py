"""Finds the commands, runs one, and turns a failure into a message and exit status 2."""

import ast
import errno
import io
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TextIO

from cyclopts import App, CycloptsError, Parameter

from trialpace.cli import commands
from trialpace.flows.runtime import tune_process
from trialpace.records.errors import InputError
from trialpace.records.version import product_version
from trialpace.tasks.failures import describe_failure


@cache
def build_app() -> App:
    app = App(
        name="trialpace",
        help="When will each trial finish recruiting, how sure is that, and has the pace changed?",
        version=product_version,
        default_parameter=Parameter(negative=()),
        help_format="plaintext",
        result_action="return_value",
    )
    for module in pkgutil.iter_modules(commands.__path__):
        # A module is read, and not imported, so that only the command that is asked for loads its records.
        for node in ast.parse(files(commands).joinpath(f"{module.name}.py").read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                function = f"{commands.__name__}.{module.name}:{node.name}"
                app.command(function, name=node.name.replace("_", "-"), help=ast.get_docstring(node))
    return app


def run_command(arguments: Sequence[str]) -> int:
    """Runs one command line and returns its exit status. No traceback is shown, since it may quote a cell."""
    try:
        status = build_app()(list(arguments), exit_on_error=False)
        sys.stdout.flush()
    except CycloptsError:
        return 2
    except Exception as error:
        print(f"trialpace: {describe_failure(error)}", file=sys.stderr)
        return 2
    return int(status or 0)


class ClosedPipeGuard:
    """Stands in for a stream, and discards what is written once its reader has gone, as `head` does.

    The command then runs to its end, so a night is not cut short before its mail.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            # Windows calls a closed pipe an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise InputError(f"The output cannot be written ({error.strerror}).") from None


def main() -> None:
    tune_process()
    # Commands speak for themselves. Only a service's log has room for Prefect's warnings.
    level = "WARNING" if sys.argv[1:2] == ["serve"] else "CRITICAL"
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", level)
    # On Windows, output to a file or a pipe has a code page, which lacks most of the world's letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.stdout, sys.stderr = ClosedPipeGuard(sys.stdout), ClosedPipeGuard(sys.stderr)
    sys.exit(run_command(sys.argv[1:]))
