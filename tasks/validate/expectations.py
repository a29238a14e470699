"""Runs expectations through Great Expectations."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Expect:
    """An expectation by name, so that rules can be listed without the seconds that the import takes."""

    name: str
    column: str
    arguments: Mapping[str, Any] = field(default_factory=dict)


def failing_lines(table: pd.DataFrame, expectations: Mapping[str, Expect]) -> dict[str, list[int]]:
    """For each expectation that fails, by its key, the index labels of all the lines that fail it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import great_expectations as gx
        from great_expectations.data_context.types.base import ProgressBarsConfig

    # A context shared between threads gives wrong counts, so each validation has its own.
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("export").add_dataframe_asset("enrollments")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": table})
    suite = gx.ExpectationSuite(
        "rows",
        expectations=[
            getattr(gx.expectations, expect.name)(column=expect.column, meta={"key": key}, **expect.arguments)
            for key, expect in expectations.items()
        ],
    )
    outcome = batch.validate(
        suite, result_format={"result_format": "COMPLETE", "return_unexpected_index_query": False}
    )
    if len(outcome.results) != len(expectations):
        raise RuntimeError("Great Expectations left an expectation unanswered")
    failures = {}
    for result in outcome.results:
        assert result.expectation_config is not None
        key = result.expectation_config.meta["key"]
        if not result.success:
            if not result.result.get("unexpected_index_list"):
                raise RuntimeError(f"Great Expectations could not evaluate the rule {key}")
            failures[key] = result.result["unexpected_index_list"]
    return failures
