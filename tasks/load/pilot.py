"""Reads a SMART's pilot, and estimates two strategies from it."""

from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray, FloatArray
from trialpace.core.planning.smart import strategy_estimate
from trialpace.records.errors import InputError
from trialpace.records.sample_size import PilotEstimates, Strategy
from trialpace.records.wording import quoted_list
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.table import cells_where
from trialpace.tasks.ingest.vocabulary import NO, YES

_COLUMNS = {
    "first_treatment": ("first_treatment", "tr1"),
    "second_treatment": ("second_treatment", "tr2"),
    "responded": ("responded", "R", "response", "responder"),
    "outcome": ("outcome",),
}


def read_pilot(path: Path, strategies: tuple[Strategy, Strategy]) -> PilotEstimates:
    name, text = _cells(path)
    outcomes = _numbers(text["outcome"])
    responses = text["responded"].str.replace(r"[.,]0+$", "", regex=True)
    responded, estimates = cells_where(responses, YES.fullmatch).to_numpy(), []
    _refuse(name, text["outcome"], ~(np.abs(outcomes) < 1e12), "a number, with a point for decimals")
    _refuse(name, text["responded"], ~(responded | cells_where(responses, NO.fullmatch).to_numpy()), "1 or 0")
    _check_two_treatments(name, text["first_treatment"])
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
    columns = table.find_each(_COLUMNS)
    if absent := [role for role in _COLUMNS if role not in columns]:
        raise InputError(f'{table.name} has no column "{absent[0]}". A pilot needs {", ".join(_COLUMNS)}.')
    text = table.read(*columns.values()).filled
    return table.name, pd.DataFrame({role: text[name].str.casefold() for role, name in columns.items()})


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
    wanted = f"one of two, and most rows like it have {quoted_list(usual)}"
    _refuse(name, cells, ~cells.isin(usual).to_numpy(), wanted)


def _refuse(name: str, cells: "pd.Series[str]", bad: BoolArray, wanted: str) -> None:
    if bad.any():
        raise InputError(
            f"{name}, row {cells.index[bad][0]}: {cells.name} must be {wanted}. Correct or remove the row."
        )
