"""Defines the Great Expectations suite that every export must pass, and runs it.

The suite sees one table, with a row for each enrolled subject: the export's own columns, the subject's
follow-up, and the dates of the subject's site. An expectation that fails becomes a finding. A critical one
quarantines the export, and a warning is shown in the report.
"""

import datetime as dt
import threading
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import Export, SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.wording import plural
from trialpace.tasks.validate.early_dates import lines_of
from trialpace.tasks.validate.findings import TARGET_FAR_PASSED, first_few, most_allowed

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import great_expectations as gx
    from great_expectations.data_context.types.base import (
        DataContextConfig,
        InMemoryStoreBackendDefaults,
        ProgressBarsConfig,
    )

gxe: Any = gx.expectations

SUITE_NAME = "trialpace_export"
_ONE_AT_A_TIME = threading.Lock()
"""Threads that share a batch definition get wrong counts, and no error."""
_WITH_ROWS: Any = {"result_format": "COMPLETE", "return_unexpected_index_query": False}
_CORRECT = "Correct the date at its source."
# A failure's words, by its expectation's description, which starts with the finding's code.
# Where a date may be a birth date, use {year}.
_MESSAGES = {
    "duplicate_subject": "{count} share a subject id with another, so a subject would count twice. Remove "
    "the repeats. If the file has several rows for each subject, choose the enrollment's row with a filter "
    '(where). If the numbers start again at each site, name both columns as the subject, as in "Site + '
    'Number".',
    "missing_subject": "{count} without a subject id. Each counts as one subject. Fill in the id, so that "
    "repeats show.",
    "impossible_date": f"{{count}} dated before {EARLIEST_DAY.year} (the first in {{year}}). {_CORRECT}",
    "future_date": "{count} dated after the as-of date, {as_of} (the first: {date}). Correct the date at its "
    "source, or put the last day that the export covers in the file's name.",
    "next_day_date": "{count} dated {date}, the day after the as-of date, as happens across time zones. They "
    "will count from the next export on.",
    "missing_site": "{count} without a site. Fill in the site.",
    "site_in_two_countries": "{count} in another country than the rest of the site ({sites}). Correct the "
    "country, or, if these are different sites, give them different ids.",
    "before_activation": "{count} dated before the site's activation in {site_list} ({sites}). They are "
    "counted. Correct the enrollment date or activated_on.",
    "after_closure": "{count} dated after the site's closure in {site_list} ({sites}). They are counted. "
    "Correct the enrollment date or closed_on.",
    "unknown_site": "{count} at sites that are not in {site_list} ({sites}). They are counted, and each such "
    "site is taken to have opened with its first enrollment. Add the sites to the list or, if it has them "
    "under other names, pair those with site_aliases under [export] in study.toml.",
    "event_before_enrollment": "an event before the subject's enrollment, for {count}. " + _CORRECT,
    "future_event": "an event after the as-of date, {as_of}, for {count}. " + _CORRECT,
    "impossible_follow_up: early dropout": "a dropout before the subject's enrollment, for {count}. "
    + _CORRECT,
    "impossible_follow_up: late dropout": "a dropout after the as-of date, {as_of}, for {count}. " + _CORRECT,
    "impossible_follow_up: late contact": "a last contact after the as-of date, {as_of}, for {count}. "
    + _CORRECT,
    TARGET_FAR_PASSED: "{count}, which is several times the target of {target:,}. If the target is mistyped, "
    "correct it. If the file has several rows for each subject, or other studies' rows, choose this study's "
    "enrollments with a filter (where).",
    f"{TARGET_FAR_PASSED}: events": "{observed:,.0f} events, which is several times the last target of "
    "{event_target:,}. If the target is mistyped, correct it. If only some of those dates are events, name "
    "their flag (event_flag).",
}


def export_suite(
    table: pd.DataFrame, as_of: dt.date, target: int | None, event_target: int | None
) -> gx.ExpectationSuite:
    """Builds the suite for a table from `subject_table`. Columns that are wholly blank are not tested."""
    earliest, last_day = (dt.datetime.combine(day, dt.time()) for day in (EARLIEST_DAY, as_of))
    # A site in another time zone can be a day ahead of the export.
    next_day = last_day + dt.timedelta(1)
    critical = {
        "duplicate_subject": gxe.ExpectColumnValuesToBeUnique(column="subject_id"),
        "impossible_date": gxe.ExpectColumnMinToBeBetween(column="enrolled_on", min_value=earliest),
        "future_date": gxe.ExpectColumnMaxToBeBetween(column="enrolled_on", max_value=next_day),
        "event_before_enrollment": _not_before("event_on", "enrolled_on"),
        "future_event": gxe.ExpectColumnMaxToBeBetween(column="event_on", max_value=next_day),
    }
    if target is not None:
        critical[TARGET_FAR_PASSED] = gxe.ExpectTableRowCountToBeBetween(max_value=most_allowed(target))
    if event_target is not None:
        critical[f"{TARGET_FAR_PASSED}: events"] = gxe.ExpectColumnSumToBeBetween(
            column="had_event", max_value=most_allowed(event_target)
        )
    warning = {
        "missing_subject": gxe.ExpectColumnValuesToNotBeNull(column="subject_id"),
        "next_day_date": gxe.ExpectColumnMaxToBeBetween(column="enrolled_on", max_value=last_day),
        "missing_site": gxe.ExpectColumnValuesToNotBeNull(column="site_id"),
        "site_in_two_countries": _equal("country", "site_country"),
        "before_activation": _not_before("enrolled_on", "activated_on"),
        "after_closure": _not_before("closed_on", "enrolled_on"),
        "impossible_follow_up: early dropout": _not_before("dropped_out_on", "enrolled_on"),
        "impossible_follow_up: late dropout": gxe.ExpectColumnMaxToBeBetween(
            column="dropped_out_on", max_value=next_day
        ),
        "impossible_follow_up: late contact": gxe.ExpectColumnMaxToBeBetween(
            column="last_contact_on", max_value=next_day
        ),
        # A `value_set` would be copied a hundred times, which takes seconds for the longest lists.
        "unknown_site": _equal("site_id", "listed_site_id"),
    }
    filled = {name for name, cells in table.items() if cells.count()}
    return gx.ExpectationSuite(
        SUITE_NAME,
        [
            one.copy(update={"description": name, "severity": severity})
            for severity, expectations in (("critical", critical), ("warning", warning))
            for name, one in expectations.items()
            if _columns(one) <= filled
        ],
    )


def _not_before(later: str, earlier: str) -> Any:
    return gxe.ExpectColumnPairValuesAToBeGreaterThanB(
        column_A=later, column_B=earlier, or_equal=True, ignore_row_if="either_value_is_missing"
    )


def _equal(one: str, other: str) -> Any:
    return gxe.ExpectColumnPairValuesToBeEqual(
        column_A=one, column_B=other, ignore_row_if="either_value_is_missing"
    )


def _columns(expectation: Any) -> set[str]:
    return {name for key in ("column", "column_A", "column_B") if (name := getattr(expectation, key, None))}


def subject_table(snapshot: Snapshot, sites: SiteList | None) -> pd.DataFrame:
    """Joins each enrollment to its follow-up and its site. Rows after a given as-of date are left out."""
    export, table = snapshot.export, snapshot.export.enrollments
    if snapshot.as_of.source == "given":
        table = table[~(table["enrolled_on"] > pd.Timestamp(snapshot.as_of.day))]
    table = table.reset_index(drop=True)
    if export.follow_up is not None:
        lines = export.follow_up.dropna(subset="subject_id").drop_duplicates("subject_id")
        table = table.merge(lines.rename(columns={"row": "follow_up_row"}), "left", on="subject_id")
        table["had_event"] = table["event_on"].notna().astype(int)
    if sites is not None:
        line = lines_of(sites, table["site_id"])
        opened, closed = (
            sites.sites[name].array.take(line, allow_fill=True).to_numpy()
            for name in ("activated_on", "closed_on")
        )
        # A date that is only a month stands for its first day, and is at fault only if no day would do.
        table["activated_on"] = np.where(table["month_only"], opened.astype("datetime64[M]"), opened)
        table["closed_on"] = closed
        table["listed_site_id"] = table["site_id"].where(line >= 0, "")
    # A country that the site list gives has replaced the rows' own.
    if table["country"].nunique() > 1 and not (
        sites and sites.sites["country"].notna().all() and min(line) >= 0
    ):
        commonest = table.value_counts(["site_id", "country"]).reset_index().drop_duplicates("site_id")
        table["site_country"] = table["site_id"].map(commonest.set_index("site_id")["country"])
    return table


@cache
def _subjects() -> Any:
    """Defines the data asset and its batch, once in a process, without Data Docs, which hold cell values."""
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=ProgressBarsConfig(globally=False),
    )
    source = gx.get_context(config, mode="ephemeral").data_sources.add_pandas("inbox")
    return source.add_dataframe_asset("subjects").add_batch_definition_whole_dataframe("export")


def suite_findings(
    snapshot: Snapshot, sites: SiteList | None, target: int | None, event_target: int | None
) -> Iterator[Finding]:
    """Runs the suite, and yields a finding for each expectation that fails."""
    table, as_of = subject_table(snapshot, sites), snapshot.as_of.day
    if table.empty:
        return
    with _ONE_AT_A_TIME:
        batch = _subjects().get_batch({"dataframe": table})
        suite = export_suite(table, as_of, target, event_target)
        # Listing the rows at fault doubles an expectation's time, so only those that fail are asked for them.
        outcome = batch.validate(suite, result_format="BOOLEAN_ONLY")
        failed = {one.expectation.description for one in outcome.results if not one.success}
        failures = [
            (one, batch.validate(one, result_format=_WITH_ROWS).result)
            for one in suite.expectations
            if one.description in failed
        ]
    listed = sites and sites.file
    facts = {"as_of": as_of, "site_list": listed, "target": target, "event_target": event_target}
    for expectation, result in failures:
        if not result:
            raise RuntimeError("Great Expectations could not evaluate an expectation")
        yield from _finding(expectation, result, table, snapshot.export, facts)


def _finding(
    expectation: Any, result: Any, table: pd.DataFrame, export: Export, facts: dict[str, Any]
) -> Iterator[Finding]:
    name, columns = expectation.description, _columns(expectation)
    at_fault = table.loc[result.get("unexpected_index_list", table.index)]
    # An expectation of the earliest or latest date lists no rows, so those beyond its bound are looked up.
    if name == "next_day_date":
        at_fault = table[table["enrolled_on"] == expectation.max_value + dt.timedelta(1)]
    elif isinstance(expectation, gxe.ExpectColumnMaxToBeBetween):
        at_fault = table[table[expectation.column] > expectation.max_value]
    elif isinstance(expectation, gxe.ExpectColumnMinToBeBetween):
        at_fault = table[table[expectation.column] < expectation.min_value]
    if at_fault.empty:
        return
    of_follow_up = not columns.isdisjoint(("event_on", "dropped_out_on", "last_contact_on"))
    text = _MESSAGES[name].format(
        count=plural(len(at_fault), "subject" if of_follow_up else "enrollment"),
        observed=result.get("observed_value"),
        date=at_fault["enrolled_on"].to_numpy().astype("datetime64[D]")[0],
        year=at_fault["enrolled_on"].iloc[0].year,
        sites=first_few(at_fault["site_id"].dropna().unique()),
        **facts,
    )
    code = name.partition(":")[0]
    rows = () if code == TARGET_FAR_PASSED else at_fault["follow_up_row" if of_follow_up else "row"]
    yield export.finding_at(rows, "error" if expectation.severity == "critical" else "warning", code, text)
