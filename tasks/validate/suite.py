"""Defines the Great Expectations suite that every export must pass, and runs it.

The suite sees one table, with a row for each enrolled subject: the export's own columns, the subject's
follow-up, and the dates of the subject's site. An expectation that fails becomes a finding, worded by its
`meta`. A critical one quarantines the export, and a warning is shown in the report.
"""

import datetime as dt
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding, Severity
from trialpace.records.wording import plural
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
_WITH_ROWS: Any = {"result_format": "COMPLETE", "return_unexpected_index_query": False}
_CORRECT = "Correct the date at its source."


def export_suite(
    table: pd.DataFrame, as_of: dt.date, sites: SiteList | None, target: int | None, event_target: int | None
) -> gx.ExpectationSuite:
    """Builds the suite for a table from `subject_table`. Columns that are wholly blank are not tested."""
    # A site in another time zone can be a day ahead of the export.
    next_day = dt.datetime.combine(as_of + dt.timedelta(1), dt.time())
    expectations = [
        gxe.ExpectColumnValuesToBeUnique(
            column="subject_id",
            severity="critical",
            meta=_says(
                "duplicate_subject",
                "{count} share a subject id with another, so a subject would count twice. Remove the "
                "repeats. If the file has several rows for each subject, choose the enrollment's row with a "
                "filter (where). If the numbers start again at each site, name both columns as the subject, "
                'as in "Site + Number".',
            ),
        ),
        gxe.ExpectColumnValuesToNotBeNull(
            column="subject_id",
            severity="warning",
            meta=_says(
                "missing_subject",
                "{count} without a subject id. Each counts as one subject. Fill in the id, so that repeats "
                "show.",
            ),
        ),
        gxe.ExpectColumnValuesToBeBetween(
            column="enrolled_on",
            min_value=dt.datetime.combine(EARLIEST_DAY, dt.time()),
            severity="critical",
            meta=_says(
                "impossible_date",
                f"{{count}} dated before {EARLIEST_DAY.year} (the first in {{year}}). {_CORRECT}",
            ),
        ),
        gxe.ExpectColumnValuesToBeBetween(
            column="enrolled_on",
            max_value=next_day,
            severity="critical",
            meta=_says(
                "future_date",
                "{count} dated after the as-of date, {as_of} (the first: {date}). Correct the date at its "
                "source, or put the last day that the export covers in the file's name.",
            ),
        ),
        gxe.ExpectColumnValuesToNotBeInSet(
            column="enrolled_on",
            value_set=[next_day],
            severity="warning",
            meta=_says(
                "next_day_date",
                "{count} dated {date}, the day after the as-of date, as happens across time zones. "
                "They will count from the next export on.",
            ),
        ),
        gxe.ExpectColumnValuesToNotBeNull(
            column="site_id",
            severity="warning",
            meta=_says("missing_site", "{count} without a site. Fill in the site."),
        ),
        gxe.ExpectColumnPairValuesToBeEqual(
            column_A="country",
            column_B="site_country",
            ignore_row_if="either_value_is_missing",
            severity="warning",
            meta=_says(
                "site_in_two_countries",
                "{count} in another country than the rest of the site ({sites}). Correct the country, or, "
                "if these are different sites, give them different ids.",
            ),
        ),
        _not_before(
            "enrolled_on",
            "activated_on",
            severity="warning",
            meta=_says(
                "before_activation",
                "{count} dated before the site's activation in {site_list} ({sites}). They are counted. "
                "Correct the enrollment date or activated_on.",
            ),
        ),
        _not_before(
            "closed_on",
            "enrolled_on",
            severity="warning",
            meta=_says(
                "after_closure",
                "{count} dated after the site's closure in {site_list} ({sites}). They are counted. "
                "Correct the enrollment date or closed_on.",
            ),
        ),
        _not_before(
            "event_on",
            "enrolled_on",
            severity="critical",
            meta=_says(
                "event_before_enrollment",
                f"an event before the subject's enrollment, for {{count}}. {_CORRECT}",
            ),
        ),
        gxe.ExpectColumnValuesToBeBetween(
            column="event_on",
            max_value=next_day,
            severity="critical",
            meta=_says("future_event", f"an event after the as-of date, {as_of}, for {{count}}. {_CORRECT}"),
        ),
        _not_before(
            "dropped_out_on",
            "enrolled_on",
            severity="warning",
            meta=_says(
                "impossible_follow_up",
                f"a dropout before the subject's enrollment, for {{count}}. {_CORRECT}",
            ),
        ),
        *(
            gxe.ExpectColumnValuesToBeBetween(
                column=column,
                max_value=next_day,
                severity="warning",
                meta=_says(
                    "impossible_follow_up", f"{what} after the as-of date, {as_of}, for {{count}}. {_CORRECT}"
                ),
            )
            for column, what in (("dropped_out_on", "a dropout"), ("last_contact_on", "a last contact"))
        ),
    ]
    if sites is not None:
        expectations.append(
            # A `value_set` would be copied a hundred times, which takes seconds for the longest lists.
            gxe.ExpectColumnPairValuesToBeEqual(
                column_A="site_id",
                column_B="listed_site_id",
                ignore_row_if="either_value_is_missing",
                severity="warning",
                meta=_says(
                    "unknown_site",
                    "{count} at sites that are not in {site_list} ({sites}). They are counted, and each such "
                    "site is taken to have opened with its first enrollment. Add the sites to the list or, "
                    "if it has them under other names, pair those with site_aliases under [export] in "
                    "study.toml.",
                ),
            )
        )
    if target is not None:
        expectations.append(
            gxe.ExpectTableRowCountToBeBetween(
                max_value=most_allowed(target),
                severity="critical",
                meta=_says(
                    TARGET_FAR_PASSED,
                    f"{{count}}, which is several times the target of {target:,}. If the target is "
                    "mistyped, correct it. If the file has several rows for each subject, or other "
                    "studies' rows, choose this study's enrollments with a filter (where).",
                ),
            )
        )
    if event_target is not None:
        expectations.append(
            gxe.ExpectColumnSumToBeBetween(
                column="had_event",
                max_value=most_allowed(event_target),
                severity="critical",
                meta=_says(
                    TARGET_FAR_PASSED,
                    f"{{observed:,.0f}} events, which is several times the last target of {event_target:,}. "
                    "If the target is mistyped, correct it. If only some of those dates are events, name "
                    "their flag (event_flag).",
                ),
            )
        )
    filled = set(table.dropna(axis="columns", how="all"))
    return gx.ExpectationSuite(SUITE_NAME, [one for one in expectations if _columns(one) <= filled])


def subject_table(snapshot: Snapshot, sites: SiteList | None) -> pd.DataFrame:
    """Joins each enrollment to its follow-up and its site. Rows after a given as-of date are left out."""
    export, table = snapshot.export, snapshot.export.enrollments
    if snapshot.as_of.source == "given":
        table = table[~(table["enrolled_on"] > pd.Timestamp(snapshot.as_of.day))]
    if export.follow_up is not None:
        lines = export.follow_up.dropna(subset="subject_id").drop_duplicates("subject_id")
        table = table.merge(lines.rename(columns={"row": "follow_up_row"}), "left", on="subject_id")
        table["had_event"] = table["event_on"].notna().astype(int)
    if sites is not None:
        listed = sites.sites.dropna(subset="site_id").drop_duplicates("site_id")
        listed = listed[["site_id", "activated_on", "closed_on"]].assign(listed_site_id=listed["site_id"])
        table = table.merge(listed, "left", on="site_id").fillna({"listed_site_id": ""})
        # A date that is only a month stands for its first day, and is at fault only if no day would do.
        opened = table["activated_on"]
        table["activated_on"] = opened.mask(table["month_only"], opened.to_numpy().astype("datetime64[M]"))
    # A country that the site list gives has replaced the rows' own.
    placed = sites.sites["site_id"][sites.sites["country"].notna()] if sites else ()
    if table["country"].nunique() > 1 and not table["site_id"].isin(placed).all():
        commonest = table.value_counts(["site_id", "country"]).reset_index().drop_duplicates("site_id")
        table = table.assign(site_country=table["site_id"].map(commonest.set_index("site_id")["country"]))
    return table.reset_index(drop=True)


def suite_findings(
    snapshot: Snapshot, sites: SiteList | None, target: int | None, event_target: int | None
) -> Iterator[Finding]:
    """Runs the suite, and yields a finding for each expectation that fails."""
    table = subject_table(snapshot, sites)
    if table.empty:
        return
    # Data Docs would hold cell values. Threads that share a context get wrong counts, and no error.
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(config, mode="ephemeral")
    asset = context.data_sources.add_pandas("inbox").add_dataframe_asset("subjects")
    batch = asset.add_batch_definition_whole_dataframe("export").get_batch({"dataframe": table})
    suite = export_suite(table, snapshot.as_of.day, sites, target, event_target)
    # Listing the rows at fault doubles an expectation's time, so only those that fail are asked for them.
    outcome = batch.validate(suite, result_format="BOOLEAN_ONLY")
    failed = [one.expectation.meta for one in outcome.results if not one.success]
    for expectation in (one for one in suite.expectations if one.meta in failed):
        if not (result := batch.validate(expectation, result_format=_WITH_ROWS).result):
            raise RuntimeError("Great Expectations could not evaluate an expectation")
        yield _finding(expectation, result, table, snapshot, sites)


def _finding(
    expectation: Any, result: Any, table: pd.DataFrame, snapshot: Snapshot, sites: SiteList | None
) -> Finding:
    at_fault = table.loc[result.get("unexpected_index_list", table.index)]
    columns, first = _columns(expectation), at_fault["enrolled_on"].to_numpy().astype("datetime64[D]")[0]
    of_follow_up = not columns.isdisjoint(("event_on", "dropped_out_on", "last_contact_on"))
    text = expectation.meta["message"].format(
        count=plural(len(at_fault), "subject" if of_follow_up else "enrollment"),
        observed=result.get("observed_value"),
        date=first,
        year=at_fault["enrolled_on"].iloc[0].year,
        sites=first_few(at_fault["site_id"].dropna().unique()),
        as_of=snapshot.as_of.day,
        site_list=sites.file if sites else "",
    )
    rows = at_fault["follow_up_row" if of_follow_up else "row"] if "unexpected_index_list" in result else ()
    severity: Severity = "error" if expectation.severity == "critical" else "warning"
    return snapshot.export.finding_at(rows, severity, expectation.meta["code"], text)


def _says(code: str, message: str) -> dict[str, str]:
    """Words a failure. `_finding` fills in the message; where a date may be a birth date, use {year}."""
    return {"code": code, "message": message}


def _not_before(later: str, earlier: str, **options: Any) -> Any:
    return gxe.ExpectColumnPairValuesAToBeGreaterThanB(
        column_A=later, column_B=earlier, or_equal=True, ignore_row_if="either_value_is_missing", **options
    )


def _columns(expectation: Any) -> set[str]:
    return {name for key in ("column", "column_A", "column_B") if (name := getattr(expectation, key, None))}
