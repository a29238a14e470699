"""The front door stays light."""

import subprocess
import sys


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "trialpace", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}


def test_help_imports_no_numerical_library():
    assert imported_by("--help") & {"cyclopts", "numpy", "pandas", "pydantic", "prefect"} == {"cyclopts"}


def test_a_forecast_needs_no_prefect(tmp_path):
    export = tmp_path / "export.csv"
    export.write_text("enrolled_on\n" + "".join(f"2026-03-{day}\n" for day in range(10, 30)))
    modules = imported_by("forecast", export, "--target", 50)
    assert modules & {"great_expectations", "prefect"} == {"great_expectations"}


def test_a_setting_of_the_wrong_kind_is_explained(cli, tmp_path):
    (tmp_path / "study.toml").write_text('target = 9\nexport = "export.csv"')
    outcome = cli("forecast", "export.csv", "--settings", tmp_path / "study.toml")
    assert outcome.status == 2
    assert "export" in outcome.err
