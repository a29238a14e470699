"""Draws the pictures of docs/validation.md: promised against observed chances, and past forecasts.

python -m benchmarks.pictures DATA

DATA holds the folders `trials` and `more-trials` of real trials. The baseline is the model `constant`.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import inputs_of
from benchmarks.held_out import FEWEST_SUBJECTS, FRACTIONS
from tests.support.real_trials import ist_countries, real_trials
from trialpace.core.forecast import scores
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.pace_prior import YEAR_DAYS
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import Cut, cut_study
from trialpace.tasks.forecast.forecaster import Forecaster

DOCS = Path(__file__).parents[1] / "docs"
BLUE, GREEN, ORANGE = "#1f5fa8", "#1b8a5a", "#c8600a"


def futures_at(cut: Cut, model: str) -> Futures | None:
    settings = cut.inputs.settings.model_copy(update={"model": model})
    study = Analysis(replace(cut.inputs, settings=settings)).study
    prediction = Forecaster(study, explained=False).predict() if study.enrolled >= FEWEST_SUBJECTS else None
    return prediction.further if prediction else None


def shares_finished(studies: Mapping[str, pd.DataFrame], model: str) -> np.ndarray:
    """Returns how often the studies had finished by the date given each chance, over the rolling cuts."""
    promised, truths = [], []
    for cut in (cut for rows in studies.values() for cut in cut_study(inputs_of(rows), FRACTIONS)):
        if futures := futures_at(cut, model):
            days = futures.completion_days(cut.further[-1], scores.SCORED_LEVELS)
            promised.append([day or np.inf for day in days])
            truths.append(cut.horizon_days[-1])
    return scores.share_below(np.array(promised), np.array(truths))


def calibration(folder: Path) -> Figure:
    figure = Figure(figsize=(5.4, 5), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.plot([0, 1], [0, 1], color="gray", linestyle=":", label="As promised")
    trials, countries = real_trials(folder), ist_countries(folder)
    for label, studies, model, color, marker in (
        (f"auto, {len(trials)} trials", trials, "auto", BLUE, "o"),
        (f"auto, {len(countries)} countries of IST", countries, "auto", GREEN, "s"),
        (f"constant, {len(trials)} trials", trials, "constant", ORANGE, "^"),
    ):
        shares = shares_finished(studies, model)
        print(f"{label:28}", *(f"{share:.2f}" for share in shares), flush=True)
        axes.plot(scores.SCORED_LEVELS, shares, color=color, marker=marker, markersize=4, label=label)
    axes.set(xlabel="Chance given to finishing by a date", ylabel="Share that had finished by it")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure


def past_forecasts(folder: Path) -> Figure:
    """Draws every trial of the folder `trials`, so that none is chosen for its looks."""
    names, trials = sorted(path.stem for path in folder.glob("trials/*.csv")), real_trials(folder)
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for axes, name in zip(figure.subplots(2, -(-len(names) // 2)).flat, names, strict=False):
        inputs = inputs_of(trials[name])
        dates = inputs.snapshot.export.enrollments["enrolled_on"].sort_values()
        first, total = dates.iloc[0].date(), len(dates)
        for cut, color in zip(cut_study(inputs, (0.3, 0.6)), (ORANGE, BLUE), strict=True):
            if futures := futures_at(cut, "auto"):
                ahead = np.linspace(0, cut.horizon_days[-1], 60).astype(int)
                years = ((cut.inputs.snapshot.as_of.day - first).days + ahead) / YEAR_DAYS
                further = futures.count_quantiles(ahead, (0.1, 0.5, 0.9)).T
                low, likely, high = total - cut.further[-1] + further
                axes.fill_between(years, low, high, color=color, alpha=0.2, linewidth=0)
                axes.plot(years, likely, color=color, linestyle="--")
        axes.step((dates - dates.iloc[0]).dt.days / YEAR_DAYS, np.arange(total) + 1, "k", where="post")
        axes.set(title=name, ylim=(0, 1.6 * total))
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Years since the first subject")
    figure.supylabel("Subjects")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with threadpool_limits(1):
        for name, draw in (("past-forecasts", past_forecasts), ("calibration", calibration)):
            draw(Path(sys.argv[1])).savefig(DOCS / f"{name}.png", dpi=110)
