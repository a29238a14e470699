"""Finds the commands, runs one, and turns bad input into a message and exit status 2."""

import ast
import io
import pkgutil
import sys
from collections.abc import Sequence
from importlib.resources import files

from cyclopts import App, CycloptsError, Parameter

from trialpace.cli import commands
from trialpace.cli.output import Unbreakable
from trialpace.flows.runtime import tune_process
from trialpace.records.errors import InputError
from trialpace.records.version import product_version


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
        # The help is read, and not imported, so that only the command that is asked for loads its records.
        source = files(commands).joinpath(f"{module.name}.py").read_text(encoding="utf-8")
        app.command(
            f"{commands.__name__}.{module.name}:command",
            name=module.name.replace("_", "-"),
            help=ast.get_docstring(ast.parse(source)),
        )
    return app


def run_command(arguments: Sequence[str]) -> int:
    """Runs one command line and returns its exit status."""
    try:
        status = build_app()(list(arguments), exit_on_error=False)
        sys.stdout.flush()
    except CycloptsError:
        return 2
    except InputError as error:
        print(f"trialpace: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"trialpace: {place}{error.strerror or error}. Check the path and its rights.", file=sys.stderr)
        return 2
    return int(status or 0)


def main() -> None:
    tune_process()
    # On Windows, output to a file or a pipe has a code page, which lacks most of the world's letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.stdout, sys.stderr = Unbreakable(sys.stdout), Unbreakable(sys.stderr)
    status = run_command(sys.argv[1:])
    sys.exit(status)
