"""How often a sound export of a real trial is held up, warned of, or taken for a silence.

python -m benchmarks.replay [--every DAYS] FOLDER

Each trial is written out as one file a week, which is read, validated and searched for a silence as at night.
To save time, nothing is forecast and a repeat is not read again. The suite of expectations, which judges
single rows, runs on the first export, every 13th and the last, which holds every row.

FOLDER holds the real trials, in `trials` and `more-trials`.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from tests.support.real_trials import real_trials
from trialpace.core.silence import SHORTEST_DAYS
from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, Snapshot
from trialpace.records.finding import Finding, blocking
from trialpace.records.inputs import ReportInputs, Unchanged
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.forecast.forecaster import one_thread
from trialpace.tasks.load.exports import read_snapshot
from trialpace.tasks.validate import validate
from trialpace.tasks.validate.changes import compare
from trialpace.tasks.validate.early_dates import stray_date_findings

SUITE_EVERY = 13


def findings_of(
    snapshot: Snapshot, previous: Snapshot | None, target: int, number: int
) -> tuple[Finding, ...]:
    """Gives what reading and validation find in a trial's export of this number."""
    if previous is None or number % SUITE_EVERY == 0 or len(snapshot.export.enrollments) == target:
        checks = validate(snapshot, None, previous, snapshot.as_of.day, None if previous else target)
    else:
        checks = (*stray_date_findings(snapshot, None), *compare(snapshot, previous))
    return (*snapshot.export.findings, *checks)


def replay(rows: pd.DataFrame, every_days: int, folder: Path) -> Counter:
    """Counts the exports and what became of them. A silence is alerted once, however long it lasts."""
    counts, settings, step = Counter(), StudySettings(target=len(rows)), pd.Timedelta(days=every_days)
    # A subject whose date is a month shows once that month is over.
    ends = {text: pd.Period(text).end_time.normalize() for text in set(rows["enrolled_on"])}
    known = rows["enrolled_on"].map(ends)
    snapshot = unchanged = alerted = None
    for day in pd.date_range(known.min(), known.max() + step, freq=step, inclusive="left").date:
        so_far, previous = rows[known <= pd.Timestamp(day)], snapshot
        counts["exports"] += 1
        if previous and len(so_far) == len(previous.export.enrollments):
            counts.update(repeats=1, silences=previous.as_of.day == unchanged.first)
            snapshot = Snapshot(previous.export, AsOf(day=day, source="file name"))
        else:
            so_far.to_csv(path := folder / f"export_{day}.csv", index=False)
            try:
                snapshot = read_snapshot(
                    path, settings.export, remembered=previous and previous.export.reading
                )
            except InputError as error:
                counts["questions"] += 1
                print(f"  {error}")
                continue
            unchanged = Unchanged(day, previous and previous.as_of.day, is_confirmed=False)
            findings = findings_of(snapshot, previous, settings.target, counts["exports"])
            counts.update({f"{one.severity} {one.code}" for one in findings if one.severity != "info"})
            counts["quarantines"] += bool(blocking(findings))
        silent_days = (day - snapshot.export.enrollments["enrolled_on"].max().date()).days
        if unchanged != alerted and silent_days >= SHORTEST_DAYS:
            found = Analysis(ReportInputs(None, snapshot, None, settings, unchanged=unchanged)).standstill
            if found and found.stuck_on:
                counts["silence alerts"] += 1
                print(f"  {day}: silent since {found.since}, {found.expected} expected")
                alerted = unchanged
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
    print(f"In all: {dict(total)}. A silence is a run of repeats.")


if __name__ == "__main__":
    main()
