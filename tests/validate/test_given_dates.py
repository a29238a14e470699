"""The dates that `forecast` is given, and the as-of date that it finds for itself."""

import datetime as dt

import pytest

from trialpace.records.base import as_date
from trialpace.records.errors import InputError
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.load.exports import load_inputs


def read(tmp_path, name, last, as_of=None):
    (tmp_path / name).write_text(f"subject,date\nP1,2024-01-05\nP2,{last}\n")
    return load_inputs(tmp_path / name, None, StudySettings(target=1), as_of).snapshot.as_of.day


def test_an_as_of_date_after_tomorrow_is_refused_unless_it_was_given(tmp_path):
    with pytest.raises(InputError, match="row 3: 1 enrollment dated in the future"):
        read(tmp_path, "export.csv", "2162-11-03")
    with pytest.raises(InputError, match="2092-11-03, taken from the file name, is in the future"):
        read(tmp_path, "export_2092-11-03.csv", "2024-01-06")
    assert read(tmp_path, "export.csv", "2162-11-03", dt.date(2163, 1, 1)) == dt.date(2163, 1, 1)
    tomorrow = dt.date.today() + dt.timedelta(days=1)
    assert read(tmp_path, "export.csv", tomorrow) == tomorrow


@pytest.mark.parametrize("value", ["9999-12-31", "0001-01-01", "1949-12-31", dt.date(2201, 1, 1)])
def test_a_date_outside_the_years_is_refused(value):
    with pytest.raises(InputError, match=f'--deadline is "{value}", but must lie in the years 1950 to 2200'):
        as_date(value, "--deadline")


def test_the_first_and_last_days_pass():
    assert as_date("1950-01-01", "as_of") == dt.date(1950, 1, 1)
    assert as_date(dt.datetime(2200, 12, 31, 9), "as_of") == dt.date(2200, 12, 31)


def test_a_study_simulated_in_the_future_is_read_with_a_warning(tmp_path):
    (tmp_path / "export.csv").write_text("date\n" + "".join(f"2162-01-{day}\n" for day in range(10, 20)))
    findings = load_inputs(tmp_path / "export.csv", None, StudySettings(target=1000), None).findings
    assert [(one.code, one.severity) for one in findings] == [("future_date", "warning")]
