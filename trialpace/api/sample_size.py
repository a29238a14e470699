"""Sizes a two-stage SMART."""

import os
from pathlib import Path

from trialpace.records.sample_size import SizeQuestion, SmartSize, Strategy
from trialpace.reports.sample_size import sample_size_text
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.load.pilot import read_pilot
from trialpace.tasks.plan.sample_size import smart_size


class SampleSizeResult(SmartSize):
    """The result of `trialpace.sample_size`. Its attributes are the keys that `--json` prints."""

    def __str__(self) -> str:
        return sample_size_text(self)

    __repr__ = __str__


def sample_size(
    *,
    difference: float,
    response: float | None = None,
    variance: float | None = None,
    variance_df: float | None = None,
    pilot: str | os.PathLike[str] | None = None,
    strategies: tuple[Strategy, Strategy] | None = None,
    pilot_prior: tuple[float, float, float, float] | None = None,
    analysis_prior: tuple[float, float] | None = None,
    design_sd: float = 0.0,
    level: float = 0.05,
    power: float = 0.9,
) -> SampleSizeResult:
    """Computes the frequentist and the Bayesian size of a two-stage SMART that compares two strategies.

    The variance comes from one of `response` (then `difference` is in standard deviations), `variance` and
    `pilot`. `strategies` reads like (("A", "AC"), ("B", "BE")). Bad input raises InputError.
    """
    values = {
        "difference": difference,
        "response": response,
        "variance": variance,
        "variance_df": variance_df,
        "pilot": os.fspath(pilot) if isinstance(pilot, os.PathLike) else pilot,
        "strategies": strategies,
        "pilot_prior": pilot_prior,
        "analysis_prior": analysis_prior,
        "design_sd": design_sd,
        "level": level,
        "power": power,
    }
    question = parse_settings(values, SizeQuestion, "sample size")
    estimates = None
    if question.pilot is not None and question.strategies:
        estimates = read_pilot(Path(question.pilot), question.strategies)
    return SampleSizeResult(**dict(smart_size(question, estimates)))
