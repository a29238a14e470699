"""Reads a SMART's pilot, and estimates two strategies from it."""

from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray, FloatArray
from trialpace.core.planning.smart import strategy_estimate
from trialpace.records.errors import InputError
from trialpace.records.sample_size import PilotEstimates, Strategy
from trialpace.records.wording import listed, quoted
from trialpace.tasks.ingest.formats import open_tables

_COLUMNS = {
    "first_treatment": ("tr1",),
    "second_treatment": ("tr2",),
    "responded": ("R", "response", "responder"),
    "outcome": (),
}
_RESPONSES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def read_pilot(path: Path, strategies: tuple[Strategy, Strategy]) -> PilotEstimates:
    name, text = _cells(path)
    outcomes = _numbers(text["outcome"])
    responses = text["responded"].str.replace(r"[.,]0+$", "", regex=True).map(_RESPONSES)
    _refuse(name, text["outcome"], ~(np.abs(outcomes) < 1e12), "a number, with a point for decimals")
    _refuse(name, text["responded"], responses.isna().to_numpy(), "1 or 0")
    _check_two_treatments(name, text["first_treatment"])
    responded, estimates = responses.to_numpy(dtype=bool), []
    for first, second in strategies:
        began = (text["first_treatment"] == first.casefold()).to_numpy()
        _check_two_treatments(name, text["second_treatment"][began & ~responded])
        went_on = began & ~responded & (text["second_treatment"] == second.casefold()).to_numpy()
        if not went_on.any():
            raise InputError(
                f'{name}: nobody had "{first}", did not respond, and then had "{second}". '
                "Spell the strategies as the file does."
            )
        estimates.append(strategy_estimate(outcomes, went_on | (began & responded), responded))
    means, components = zip(*estimates, strict=True)
    if sum(components) < 1e-12:
        raise InputError(f"{name}: the outcome does not vary within these strategies. Check that column.")
    return PilotEstimates(subjects=len(text), means=means, variance_components=components)


def _cells(path: Path) -> tuple[str, pd.DataFrame]:
    """Reads the table's name, and its four columns in lower case."""
    table = open_tables(path)[0]
    columns = {}
    for name, others in _COLUMNS.items():
        if (column := table.find(name, *others)) is None:
            raise InputError(f'{table.name} has no column "{name}". A pilot needs {", ".join(_COLUMNS)}.')
        columns[column] = name
    text = table.load(list(columns)).text.rename(columns=columns)
    text = text[(text != "").any(axis="columns")]
    return table.name, text.assign(**{name: text[name].str.casefold() for name in _COLUMNS})


def _numbers(cells: "pd.Series[str]") -> FloatArray:
    """Reads numbers. A comma marks decimals if no cell has a point, and some comma cannot mark thousands."""
    cells = cells.str.replace("\N{MINUS SIGN}", "-")
    if cells.str.contains(r",(?![0-9]{3}$)").any() and not cells.str.contains(".", regex=False).any():
        cells = cells.str.replace(",", ".")
    return np.asarray(pd.to_numeric(cells, errors="coerce"), dtype=float)


def _check_two_treatments(name: str, cells: "pd.Series[str]") -> None:
    """Refuses a third treatment, since the weights are those of a choice between two."""
    _refuse(name, cells, (cells == "").to_numpy(), "filled in")
    usual = cells.value_counts().index[:2].tolist()
    wanted = f"one of two, and most rows like it have {listed([quoted(each) for each in usual])}"
    _refuse(name, cells, ~cells.isin(usual).to_numpy(), wanted)


def _refuse(name: str, cells: "pd.Series[str]", bad: BoolArray, wanted: str) -> None:
    if bad.any():
        raise InputError(
            f"{name}, row {cells.index[bad][0]}: {cells.name} must be {wanted}. Correct or remove the row."
        )
