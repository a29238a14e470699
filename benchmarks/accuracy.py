"""How well the forecasts hold on real trials, and on simulated studies whose truth is known.

python -m benchmarks.accuracy DATA [rolling trials simulated weekly]

DATA holds the folders `trials` and `more-trials` of real trials, one export each, among them ist.csv.
"""

import datetime as dt
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import trialpace
from benchmarks.held_out import TAPERS, best_taper, outcomes, pooled, rolling_looks, show_outcomes
from tests.support.pace_studies import Accuracy, Simulated, draws, evenly, section_five, simulate, step
from tests.support.real_trials import LARGE, ist_countries, real_trials
from trialpace.core.models.priors import PacePriors
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.analysis import Analysis, rewind
from trialpace.tasks.backtest.cuts import cut_study
from trialpace.tasks.forecast.fitting import MOST_DRAWS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.load.exports import load_inputs


def inputs_of(rows: pd.DataFrame) -> ReportInputs:
    return load_inputs(rows, None, StudySettings(target=1))


def show(name: str, scored: Mapping[str, dict]) -> None:
    count, date = scored["count"], scored["date"]
    print(
        f"  {name:16} {scored['looks']:3} looks  coverage {count['coverage']:.2f} / {date['coverage']:.2f}  "
        f"WIS {count['wis']:.3f} / {date['wis']:.3f}  width {count['width']:.1f}"
    )


def trials(folder: Path) -> None:
    for title, studies, models in (
        ("The real trials", real_trials(folder), None),
        (f"IST countries with {LARGE} subjects or more", ist_countries(folder), ["auto"]),
    ):
        print(f"{title} ({len(studies)}): count / date")
        for scored in trialpace.backtest(studies, models=models).to_dict()["models"]:
            show(scored["model"], scored)


def rolling(folder: Path) -> None:
    groups = {"The real trials": real_trials(folder), "IST's countries": ist_countries(folder)}
    tried = {
        name: outcomes(rolling_looks(inputs_of(rows)), TAPERS, MOST_DRAWS)
        for studies in groups.values()
        for name, rows in studies.items()
    }
    chosen = {name: best_taper(tried, left_out=name) for name in tried}
    print(f"All choose a taper of {TAPERS[best_taper(tried)]}, and {PacePriors.taper} is shipped.")
    print("With one study left out:", dict(Counter(TAPERS[at] for at in chosen.values())))
    for title, studies in groups.items():
        print(title)
        for at, taper in enumerate(TAPERS):
            show_outcomes(f"taper {taper}", pooled([tried[name][at] for name in studies]))
        show_outcomes("as the others choose", pooled([tried[name][chosen[name]] for name in studies]))


def simulated(folder: Path) -> None:
    print("Simulated, 200 days ahead: coverage; mean and mean absolute error of the median; width")

    def steady(rng: np.random.Generator) -> Simulated:
        return simulate(rng, 200, step(400), 0.02, opens=evenly(200, 120))

    for name, world, model in (
        ("section 5", section_five, "auto"),
        ("steady", steady, "auto"),
        ("steady", steady, "constant"),
    ):
        found = [study.further(200, 400, model=model) for study in draws(40, world)]
        accuracy, width = Accuracy.of(found), np.median([high / low for low, _, high, _ in found])
        figures = f"{accuracy.coverage:.2f}  {accuracy.bias:+.2f}  {accuracy.error:.2f}  {width:.2f}"
        print(f"  {name:20} {model:9} {figures}")


def weekly(folder: Path) -> None:
    print("A week's move of the median finish, as a share of the time to go, from 20% to 85% of each trial:")
    print("weeks, median, 95th percentile; empty weeks, and the largest gain in one")
    replayed = {}
    studies = real_trials(folder)
    for name in sorted(path.stem for path in folder.glob("trials/*.csv")):
        inputs = cut_study(inputs_of(studies[name]))[0].inputs
        if not inputs.snapshot.export.enrollments["month_only"].any():
            replayed[name] = _weekly_moves(inputs)
            _show_moves(name, replayed[name])
    _show_moves("all", np.concatenate(list(replayed.values())))


def _weekly_moves(inputs: ReportInputs) -> np.ndarray:
    """Returns a row for each week: how much later the finish became, and the subjects who came."""
    dates, weeks = inputs.snapshot.export.enrollments["enrolled_on"], []
    first, span = dates.min().date(), (dates.max() - dates.min()).days + 1
    for day in range(round(0.2 * span), round(0.85 * span), 7):
        study = Analysis(rewind(inputs, first + dt.timedelta(day))).study
        if prediction := Forecaster(study, explained=False).predict():
            counts = prediction.further
            (to_go,) = counts.completion_days(len(dates) - study.enrolled, [0.5])
            weeks.append((to_go or counts.knots[-1], study.enrolled))
    to_go, enrolled = np.transpose(weeks)
    return np.column_stack([(np.diff(to_go) + 7) / to_go[:-1], np.diff(enrolled)])


def _show_moves(name: str, weeks: np.ndarray) -> None:
    moves, gains = np.quantile(np.abs(weeks[:, 0]), [0.5, 0.95]), -weeks[weeks[:, 1] == 0, 0]
    empty = f"{len(gains):4} {gains.max(initial=0):.3f}"
    print(f"  {name:14} {len(weeks):5} {moves[0]:.3f} {moves[1]:.3f}; {empty}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (rolling, trials, simulated, weekly)}
    with threadpool_limits(1):
        for chosen in sys.argv[2:] or parts:
            parts[chosen](Path(sys.argv[1]))
