"""How often a sound export of a real trial is held up, warned of, or taken for a silence.

python -m benchmarks.replay [--every DAYS] FOLDER

Each trial is written out as one file a week, which is read, validated and searched for a silence as at night.
Nothing is forecast. The suite of expectations costs more than all the rest and judges single rows, so it runs
on the first export, every 13th, and the last, which holds every row.

FOLDER holds the real trials, in `trials` and `more-trials`.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from tests.support.real_trials import real_trials
from trialpace.core.silence import SHORTEST_DAYS
from trialpace.records.errors import InputError
from trialpace.records.finding import blocking
from trialpace.records.inputs import ReportInputs, Unchanged
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.forecast.forecaster import one_thread
from trialpace.tasks.load.exports import read_snapshot
from trialpace.tasks.validate import validate
from trialpace.tasks.validate.changes import compare
from trialpace.tasks.validate.stray_dates import stray_date_findings

SUITE_EVERY = 13


def exports(rows: pd.DataFrame, every_days: int, folder: Path) -> Iterator[Path]:
    """Writes the export of each week. A subject whose date is a month shows once that month is over."""
    known = rows["enrolled_on"].map(
        {text: pd.Period(text).end_time.normalize() for text in set(rows["enrolled_on"])}
    )
    for day in pd.date_range(
        known.min(), known.max() + pd.Timedelta(days=every_days - 1), freq=f"{every_days}D"
    ):
        path = folder / f"export_{day.date()}.csv"
        rows[known <= day].to_csv(path, index=False)
        yield path
        path.unlink()


def replay(rows: pd.DataFrame, every_days: int, folder: Path) -> Counter:
    """Counts the exports and what became of them. A silence is alerted once, however long it lasts."""
    counts, settings = Counter(), StudySettings(target=len(rows))
    previous = unchanged = alerted = None
    for path in exports(rows, every_days, folder):
        counts["exports"] += 1
        try:
            snapshot = read_snapshot(path, settings.export, remembered=previous and previous.export.reading)
        except InputError as error:
            counts["questions"] += 1
            print(f"  {error}")
            continue
        day = snapshot.as_of.day
        enrolled_on = snapshot.export.enrollments["enrolled_on"]
        if previous is None or counts["exports"] % SUITE_EVERY == 0 or len(enrolled_on) == len(rows):
            checks = validate(snapshot, None, previous, day, None if previous else settings.target)
        else:
            checks = (*stray_date_findings(snapshot, None), *compare(snapshot, previous))
        findings = (*snapshot.export.findings, *checks)
        counts.update({f"warning {one.code}" for one in findings if one.severity == "warning"})
        if errors := blocking(findings):
            counts["quarantines"] += 1
            print(f"  {errors[0].message}")
        if previous is None or previous.export.sha256 != snapshot.export.sha256:
            unchanged = Unchanged(day, previous and previous.as_of.day, is_confirmed=False)
        elif previous.as_of.day == unchanged.first:
            counts["repeats"] += 1
        may_alert = unchanged != alerted and (day - enrolled_on.max().date()).days >= SHORTEST_DAYS
        inputs = ReportInputs(None, snapshot, None, settings, unchanged=unchanged)
        if may_alert and (found := Analysis(inputs).standstill) and found.stuck_on:
            counts["silence alerts"] += 1
            print(f"  {day}: silent since {found.since}, {found.expected} expected")
            alerted = unchanged
        previous = snapshot
    return counts


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=7)
    arguments, total = parser.parse_args(), Counter(questions=0, quarantines=0)
    with tempfile.TemporaryDirectory() as scratch, one_thread():
        for name, rows in real_trials(arguments.folder).items():
            print(name, flush=True)
            total.update(counts := replay(rows, arguments.every, Path(scratch)))
            print(f"  {dict(counts)}", flush=True)
    print(f"In all: {dict(total)}. `repeats` counts the runs of equal exports.")


if __name__ == "__main__":
    main()
