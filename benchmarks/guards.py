"""How often validation catches a damaged export of a real trial, and stops a sound one that has no ids.

python -m benchmarks.guards FOLDER

FOLDER holds the real trials, in `trials` and `more-trials`.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.guards import early_rows, exports_of, false_alarms, is_quarantined, with_rows
from tests.support.real_trials import real_trials


def caught(trials: list[pd.DataFrame]) -> Counter:
    """Damages each trial's export at a quarter, a half and three quarters of its course."""
    counts, rng = Counter(), np.random.default_rng(0)
    series = [list(exports_of(rows)) for rows in trials]
    for number, exports in enumerate(series):
        for share in (0.25, 0.5, 0.75):
            at = int(share * len(exports))
            previous, snapshot = exports[at - 1 : at + 1]
            rows, dates = snapshot.export.enrollments, snapshot.export.enrollments["enrolled_on"]
            before = previous.export.enrollments
            other = series[number - 1][int(share * len(series[number - 1]))].export.enrollments
            other = other.assign(
                enrolled_on=other["enrolled_on"] + (dates.max() - other["enrolled_on"].max())
            )
            tried = [
                ("another trial's export", is_quarantined(with_rows(snapshot, other), previous)),
                ("the last two rows cut off", is_quarantined(with_rows(snapshot, before[:-2]), previous)),
            ]
            january = rows.index[(dates.dt.month == 1) & (dates.dt.year == dates.max().year)]
            for name, years, among in (("ten years early", 10, rows.index), ("January slip", 1, january)):
                for one in rng.permutation(among)[:5]:
                    slipped = rows.copy()
                    slipped.loc[one, "enrolled_on"] -= pd.DateOffset(years=years)
                    same_site = rows["site_id"].fillna("") == rows["site_id"].fillna("")[one]
                    if slipped.loc[one, "enrolled_on"] < dates[same_site].min() - pd.Timedelta(days=60):
                        tried.append((name, rows["row"][one] in early_rows(with_rows(snapshot, slipped))))
            for name, found in tried:
                counts.update({(name, "caught"): found, (name, "tried"): 1})
    return counts


def main(folder: Path) -> None:
    trials = list(real_trials(folder).values())
    counts = caught(trials)
    for name in dict.fromkeys(name for name, _ in counts):
        print(f"{name}: caught {counts[name, 'caught']} of {counts[name, 'tried']}", flush=True)
    alarms = Counter()
    for rows in trials:
        alarms.update(false_alarms(rows.drop(columns="subject_id"), every_days=28))
    print(f"Sound exports without subject ids, four weeks apart: {dict(alarms)}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
