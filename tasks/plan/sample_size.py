"""The size of a two-stage SMART, from given variances or a pilot's data."""

from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.core import smart
from trialpace.records.errors import InputError
from trialpace.records.sample_size import PilotEstimates, SizeQuestion, SmartSize, Strategy
from trialpace.tasks.ingest.formats import open_tables

_COLUMNS = {
    "first_treatment": ("tr1",),
    "second_treatment": ("tr2",),
    "responded": ("R", "response", "responder"),
    "outcome": (),
}
_RESPONSES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_FLAT = 1e6
"""An analysis prior this many times wider than the data says nothing."""


def smart_size(question: SizeQuestion) -> SmartSize:
    pilot = None
    if question.pilot is not None and question.strategies:
        pilot = read_pilot(Path(question.pilot), question.strategies)
        variance = sum(pilot.variance_components)
        df, scale, mean, weight = question.pilot_prior or (0, 0, 0, 0)
        difference = pilot.means[0] - pilot.means[1]
        prior = smart.pilot_posterior(
            pilot.subjects, difference, variance, df=df, scale=scale, mean=mean, weight=weight
        )
    else:
        variance = question.variance or smart.bounded_variance(question.response or 0)
        prior = smart.VariancePrior(variance, question.variance_df)
    analysis = smart.Normal(*question.analysis_prior or (0, _FLAT * variance**0.5))
    design = smart.Normal(question.difference, question.design_sd)
    return SmartSize(
        frequentist=smart.frequentist_size(question.difference, variance, question.level, question.power),
        bayesian=smart.bayesian_size(prior, analysis, design, question.level, question.power),
        difference=question.difference,
        variance=variance,
        variance_scale=prior.scale,
        variance_df=prior.df,
        level=question.level,
        power=question.power,
        pilot=pilot,
    )


def read_pilot(path: Path, strategies: tuple[Strategy, Strategy]) -> PilotEstimates:
    table = open_tables(path)[0]
    columns = {}
    for name, others in _COLUMNS.items():
        if (column := table.find(name, *others)) is None:
            raise InputError(f'{table.name} has no column "{name}". A pilot needs {", ".join(_COLUMNS)}.')
        columns[column] = name
    text = table.load(list(columns)).text.rename(columns=columns)
    text = text[(text != "").any(axis="columns")]
    outcomes = pd.to_numeric(text["outcome"], errors="coerce").to_numpy(dtype=float)
    responses = text["responded"].str.lower().map(_RESPONSES)
    for name, bad, wanted in (
        ("outcome", ~(np.abs(outcomes) < 1e12), "a number"),
        ("responded", responses.isna().to_numpy(), "1 or 0"),
    ):
        if bad.any():
            raise InputError(
                f"{table.name}, row {text.index[bad][0]}: {name} must be {wanted}. Correct or remove the row."
            )
    responded, estimates = responses.to_numpy(dtype=bool), []
    for first, second in strategies:
        began = (text["first_treatment"] == first).to_numpy()
        went_on = began & ~responded & (text["second_treatment"] == second).to_numpy()
        if not went_on.any():
            raise InputError(
                f'{table.name}: nobody had "{first}", did not respond, and then had "{second}". '
                "Spell the strategies as the file does."
            )
        estimates.append(smart.strategy_estimate(outcomes, went_on | (began & responded), responded))
    means, components = zip(*estimates, strict=True)
    if sum(components) < 1e-12:
        raise InputError(
            f"{table.name}: the outcome does not vary within these strategies. Check that column."
        )
    return PilotEstimates(subjects=len(text), means=means, variance_components=components)
