"""Has Great Expectations judge rules, each of which limits one measure of a row.

It takes about 15 ms to set up an expectation, whatever the data. So the distinct values of all measures
stand beside their limits in one table, and one expectation judges them. The table holds only numbers, so no
id can reach a library's log.
"""

import datetime as dt
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from trialpace.core.arrays import BoolArray, FloatArray
from trialpace.records.finding import Severity
from trialpace.tasks.validate.early_dates import day_numbers

Measures = dict[str, ArrayLike]
"""By name, a number for each row. A row whose number is missing passes."""

# Threads that share a batch definition get wrong counts, and no error.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Limit:
    measure: str
    value: float
    sign: int
    """1 for an upper limit, and -1 for a lower one."""


@dataclass(frozen=True)
class Rule:
    code: str
    severity: Severity
    limit: Limit
    text: str


def at_most(measure: str, value: float) -> Limit:
    return Limit(measure, value, 1)


def at_least(measure: str, value: float) -> Limit:
    return Limit(measure, value, -1)


def days_between(start: ArrayLike | dt.date, end: ArrayLike | dt.date) -> FloatArray:
    """Counts the days from each start to its end. A missing date gives NaN."""
    return day_numbers(end) - day_numbers(start)


def broken_rules(rules: Sequence[Rule], measures: Measures) -> Iterator[tuple[Rule, BoolArray]]:
    """Yields each rule that some rows break, with those rows. A rule whose measure is absent is skipped."""
    rules = [rule for rule in rules if rule.limit.measure in measures]
    values = [rule.limit.sign * np.asarray(measures[rule.limit.measure], float) for rule in rules]
    distinct = [np.unique(one[~np.isnan(one)]) for one in values]
    of_rule = np.repeat(np.arange(len(rules)), [len(one) for one in distinct])
    if not len(of_rule):
        return
    value, limits = np.concatenate(distinct), np.array([rule.limit.sign * rule.limit.value for rule in rules])
    failed = _above_limit(pd.DataFrame({"value": value, "limit": limits[of_rule].astype(float)}))
    for at in np.unique(of_rule[failed]):
        yield rules[at], np.isin(values[at], value[failed][of_rule[failed] == at])


def _above_limit(table: pd.DataFrame) -> list[int]:
    with _one_at_a_time:
        definition, expectation = _validator()
        batch = definition.get_batch({"dataframe": table})
        # Asking which values fail doubles the cost, and most exports have none.
        if batch.validate(expectation, result_format="BOOLEAN_ONLY").success:
            return []
        outcome = batch.validate(
            expectation, result_format={"result_format": "COMPLETE", "return_unexpected_index_query": False}
        )
    failed: list[int] = outcome.result.get("unexpected_index_list") or []
    if not failed:
        raise RuntimeError("Great Expectations could not evaluate the rules")
    return failed


@cache
def _validator() -> tuple[Any, Any]:
    """Returns the batch definition and the expectation. Only now is Great Expectations imported (3 s)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import great_expectations as gx
        from great_expectations.data_context.types.base import ProgressBarsConfig

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("export").add_dataframe_asset("measures")
    kinds: Any = gx.expectations
    expectation = kinds.ExpectColumnPairValuesAToBeGreaterThanB(
        column_A="limit", column_B="value", or_equal=True
    )
    return asset.add_batch_definition_whole_dataframe("all"), expectation
