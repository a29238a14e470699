"""What can be tried on Linux of running on Windows: no POSIX modules, no UTF-8 by default, and its paths."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.supply.test_command import PLAN
from tests.support.portfolios import DAY, export_text

TITLE = "Łódź ≥ 東京"
SCRIPT = """
import os, signal, sys, warnings
import psutil  # It has a part for each system, and loads the one for Linux here.

for module in ("fcntl", "grp", "posix_ipc", "pty", "pwd", "resource", "syslog", "termios", "tty", "uvloop"):
    sys.modules[module] = None
for name in ("fork", "getgid", "getpgid", "geteuid", "getuid", "killpg", "mkfifo", "setsid", "statvfs"):
    delattr(os, name)
for name in ("SIGALRM", "SIGHUP", "SIGKILL", "SIGPIPE", "SIGURG"):
    delattr(signal, name)
warnings.filterwarnings("error", category=EncodingWarning, module="trialpace")

import json, trialpace
from trialpace.cli.app import main

for sys.argv[1:] in json.loads(sys.argv[1]):
    if sys.argv[1] == "backup":
        assert "great_expectations" in sys.modules, "An export was not validated."
        assert "prefect" not in sys.modules, "A command on files, or status, has loaded Prefect."
        # From here on the code asks for the system. The libraries that ask too must be loaded first.
        import trialpace.flows.night, trialpace.reports.chart_png
        sys.platform = "unknown"
    try:
        main()
    except SystemExit as end:
        assert end.code == 0, (sys.argv, end.code)
for name in trialpace.__all__:
    getattr(trialpace, name)
print("All ran.")
"""


def test_the_commands_need_neither_posix_modules_nor_a_utf_8_console(tmp_path):
    """The same process shows that the commands on files need no Prefect, and that none prints its log."""
    (tmp_path / "my files").mkdir()
    export = f"my files/export_{DAY}.csv"
    (tmp_path / export).write_text(export_text().replace(",A,", ",Łódź,"), "utf-8-sig", newline="\r\n")
    (tmp_path / "study.toml").write_text(f'title = "{TITLE}"\ntarget = 100', "utf-8-sig", newline="\r\n")
    (tmp_path / "plan.toml").write_text(f'title = "{TITLE}"\n{PLAN}', "utf-8")
    commands = [
        ["--help"],
        ["check", export],
        ["forecast", export, "--settings", "study.toml", "--model", "constant", "--report", "forecast.html"],
        ["backtest", export, "--model", "constant", "--report", "backtest.html"],
        ["plan", "plan.toml", "--report", "plan.html"],
        ["supply", "plan.toml", "--runs", "0", "--report", "supply.html"],
        ["power", "--ratio", "0.7", "--rate-per-month", "1.2", "--sites", "30", "--runs", "1000"],
        ["sample-size", "--difference", "0.3", "--response", "0.4"],
        ["init", "portfolio", "alpha", "--export", export, "--target", "100"],
        ["status", "portfolio"],
        ["backup", "portfolio", "copy"],
        ["backfill", "copy", "alpha", "my files"],
        ["render", "copy", "alpha", "--report", "again.html"],
        ["tables", "copy", "my tables"],
    ]
    ascii_files = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "cp1252"}
    plain = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    ended = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", SCRIPT, json.dumps(commands)],
        cwd=tmp_path,
        env=plain | ascii_files | {"PREFECT_HOME": str(tmp_path / "prefect")},
        capture_output=True,
        encoding="cp1252",
    )
    assert ended.stdout.endswith("All ran.\n"), ended.stderr
    assert "INFO" not in ended.stderr
    assert "\\u0141ód\\u017a" in ended.stdout
    for page in ("forecast.html", "plan.html", "supply.html"):
        assert TITLE in (tmp_path / page).read_text("utf-8")


@pytest.mark.parametrize("path", [r"C:\Users\me\plan.toml", r"..\plans\plan.toml"])
def test_a_path_with_backslashes_gets_its_remedy(tmp_path, cli, path):
    (tmp_path / "plan.toml").write_text(f'history = "{path}"')
    assert "forward slashes" in cli("plan", tmp_path / "plan.toml").err


def test_python_finds_every_layer_in_a_checkout_without_symbolic_links(tmp_path):
    layers = ("core", "flows", "records", "reports", "tasks")
    root = Path(__file__).parents[2]
    shutil.copytree(root / "trialpace", tmp_path / "trialpace", ignore=shutil.ignore_patterns(*layers))
    for layer in layers:
        shutil.copytree(root / layer, tmp_path / layer)
        (tmp_path / "trialpace" / layer).write_text(f"../{layer}")
    script = f"""import importlib, trialpace
assert trialpace.InputError
for layer in {layers}: print(importlib.import_module("trialpace." + layer).__path__[0])"""
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert found.splitlines() == [str(tmp_path / layer) for layer in layers]
