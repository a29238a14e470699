"""The front door stays light."""

import inspect
import subprocess
import sys

import trialpace


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "trialpace", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}


def test_help_imports_no_numerical_library():
    assert imported_by("--help") & {"cyclopts", "numpy", "pandas", "pydantic", "prefect"} == {"cyclopts"}


def test_each_command_explains_its_flags_without_a_numerical_library():
    program = (
        "import sys; from trialpace.cli.app import build_app; app = build_app()\n"
        "for name in [name for name in app if name[0] != '-']: app.help_print([name])\n"
        "assert not {'numpy', 'pandas', 'prefect'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert all(flag in shown for flag in ("--target", "--rate-cv", "--design-sd", "--days-on-study"))


def test_a_function_shows_the_keywords_of_its_question():
    keywords = inspect.signature(trialpace.power).parameters
    assert (keywords["ratio"].default, keywords["window_days"].default) == (inspect.Parameter.empty, 90)


def test_a_result_compares_by_its_figures_and_lists_them_for_a_notebook():
    one, same, other = (trialpace.sample_size(difference=size, response=0.4) for size in (0.3, 0.3, 0.4))
    assert one == same != other
    assert len({one, same, other}) == 2
    assert set(one.to_dict()) - {"schema"} <= set(dir(one))


def test_a_setting_of_the_wrong_kind_is_explained(cli, tmp_path):
    (tmp_path / "study.toml").write_text('target = 9\nexport = "export.csv"')
    outcome = cli("forecast", "export.csv", "--settings", tmp_path / "study.toml")
    assert outcome.status == 2
    assert "export" in outcome.err
