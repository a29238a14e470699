"""Stores reports, each with all that is needed to render it again and to refit it."""

import datetime as dt
import io
import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import pandas as pd
from pydantic_core import from_json, to_json

from trialpace.records.export import SiteList
from trialpace.records.finding import Finding
from trialpace.records.inputs import Lineage, ReportInputs
from trialpace.records.levers import Levers
from trialpace.records.log import Log
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.settings.study import StudySettings
from trialpace.records.supply import Stock
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.enrollments import content_key, load_snapshot

Occasion = Literal["latest", "backfill", "look_back", "held", "withdrawn"]
"""Why a report was made: as the study's latest, for a loaded past export, or for `run --as-of`.

One that was made as the latest is "held" for as long as nobody has released it from review. Any report
is "withdrawn" once its snapshot no longer counts.
"""


_NOT_IN_A_REPORT = {"recipients", "mail", "material_days", "stale_days", "owner", "shadow", "review_days"}
_LEARNED = {"earlier_studies"}


@dataclass(frozen=True)
class ReportHead:
    id: int
    as_of: dt.date
    occasion: Occasion
    for_mail: bool
    inputs_key: str
    news_key: str
    state: str
    enrolled: int
    snapshot_id: int
    site_list_sha256: str | None


def inputs_key(
    history_ids: tuple[int, ...],
    settings: StudySettings,
    sites: SiteList | None,
    stock: Stock | None,
    log: Log | None,
) -> str:
    """Decides "refit?": while it stays the same, there is nothing to refit.

    Defaults and the version are left out, so that an upgrade refits nothing. So are the earlier studies:
    their progress is no news of this one.
    """
    values = settings.model_dump(mode="json", exclude_defaults=True, exclude=_LEARNED)
    key = key_of(history_ids, values, _other_files(sites, stock))
    return f"{key}+{key_of(log.model_dump())}" if log else key


def without_log(key: str) -> str:
    """Gives the part of an `inputs_key` that an edit of the log leaves as it is."""
    return key.partition("+")[0]


def news_key(inputs: ReportInputs) -> str:
    """Decides "mail?". A late older export is no news, nor is a recipient, a note or a file saved again."""
    settings = inputs.settings.model_dump(
        mode="json", exclude_defaults=True, exclude=_NOT_IN_A_REPORT | _LEARNED
    )
    others = _other_files(inputs.sites, inputs.stock)
    return key_of(inputs.lineage.content_key, inputs.snapshot.as_of.day, settings, others)


def _other_files(sites: SiteList | None, stock: Stock | None) -> tuple[object, ...]:
    return sites and sites.content, stock and stock.model_dump(mode="json", exclude_defaults=True)


def report_heads(store: Store) -> list[ReportHead]:
    """Lists the reports in the order in which they were made."""
    rows = store.rows(
        """SELECT report_id, as_of, occasion, for_mail, inputs_key, news_key, state, enrolled, snapshot_id,
                  site_list_sha256
           FROM reports"""
    )
    return [ReportHead(*row) for row in sorted(rows)]


def latest_head(store: Store) -> ReportHead | None:
    return next((head for head in reversed(report_heads(store)) if head.occasion == "latest"), None)


def newest_head(store: Store) -> ReportHead | None:
    """Finds the last report that was made as the latest, whether or not it is held for review."""
    return next((head for head in reversed(report_heads(store)) if head.occasion in ("latest", "held")), None)


def held_head(store: Store) -> ReportHead | None:
    """Finds the report that awaits review. A newer report, held or not, takes its place."""
    head = newest_head(store)
    return head if head and head.occasion == "held" else None


def add_release(store: Store, report_id: int, by: str, now: dt.datetime) -> None:
    store.execute("UPDATE reports SET occasion = 'latest', for_mail = true WHERE report_id = ?", report_id)
    store.insert("releases", report_id=report_id, released_by=by, released_at=now)


def withdraw_reports(store: Store, snapshot_ids: Collection[int], and_sums: bool) -> list[ReportHead]:
    """Withdraws the reports on these snapshots, and with `and_sums` all that have one in their chain."""
    used = "chain_ids" if and_sums else "[snapshot_id]"
    rows = store.execute(
        f"""UPDATE reports SET occasion = 'withdrawn'
            WHERE occasion != 'withdrawn' AND list_has_any({used}, ?::VARCHAR::INTEGER[])
            RETURNING report_id""",
        tuple(snapshot_ids),
    ).fetchall()
    return [head for head in report_heads(store) if (head.id,) in rows]


def add_report(
    store: Store,
    report: StudyReport,
    inputs: ReportInputs,
    occasion: Occasion,
    for_mail: bool,
    now: dt.datetime,
) -> int:
    forecast, lineage = report.forecast, inputs.lineage
    if inputs.sites:
        _add_site_list(store, inputs.sites)
    report_id = store.insert_next(
        "reports",
        snapshot_id=lineage.chain_ids[-1],
        as_of=forecast.as_of,
        occasion=occasion,
        for_mail=for_mail,
        made_at=now,
        version=report.provenance.version,
        inputs_key=inputs_key(lineage.history_ids, inputs.settings, inputs.sites, inputs.stock, inputs.log),
        news_key=news_key(inputs),
        settings=inputs.settings.model_dump_json(),
        site_list_sha256=inputs.sites.sha256 if inputs.sites else None,
        stock=inputs.stock.model_dump_json() if inputs.stock else None,
        chain_ids=lineage.chain_ids,
        history_ids=lineage.history_ids,
        earlier_ids=lineage.earlier_ids,
        enrolled=forecast.enrolled,
        target=forecast.target,
        deadline=forecast.deadline,
        status=report.status,
        state=forecast.state,
        verdict=forecast.homogeneity.verdict,
        model=forecast.model.name,
        parameters=json.dumps(forecast.model.parameters),
        probability_on_time=forecast.probability_on_time,
        report=to_json(report.to_dict()).decode(),
    )
    if report.levers:
        _keep_levers(store, report_id, report.levers)
    tests = forecast.homogeneity.tests
    store.insert_rows("tests", [(report_id, test.name, test.p_upper, test.p_lower) for test in tests])
    dates = [("completion", level, day, forecast.target) for level, day in forecast.completion.items()]
    counts = [("count", level, at.day, count) for at in forecast.fan for level, count in at.quantiles.items()]
    store.insert_rows("quantiles", [(report_id, *row) for row in dates + counts])
    return report_id


def _keep_levers(store: Store, report_id: int, levers: Levers) -> None:
    """Stores the futures behind a page's what-if, for the two latest reports and the last held one only."""
    heads = report_heads(store)
    latest, held = ([head.id for head in heads if head.occasion == one] for one in ("latest", "held"))
    kept = (*latest[-2:], *held[-1:])
    store.execute("DELETE FROM levers WHERE NOT list_contains(?::VARCHAR::INTEGER[], report_id)", kept)
    store.insert("levers", report_id=report_id, levers=levers.model_dump_json())


def load_report(store: Store, report_id: int, *, with_levers: bool = False) -> StudyReport:
    """Loads a report. `with_levers` adds the futures of its what-if, if they are still kept."""
    text = store.value("SELECT report FROM reports WHERE report_id = ?", report_id)
    report = StudyReport.from_dict(from_json(text))
    if with_levers and (levers := store.value("SELECT levers FROM levers WHERE report_id = ?", report_id)):
        return report.model_copy(update={"levers": Levers.model_validate_json(levers)})
    return report


def latest_report(store: Store) -> StudyReport | None:
    head = latest_head(store)
    return load_report(store, head.id) if head else None


def owner_of(store: Store) -> str | None:
    """Gives the id of the study for which the last report was made."""
    query = "SELECT report ->> 'study' FROM reports WHERE report_id = (SELECT max(report_id) FROM reports)"
    return next((study for (study,) in store.rows(query)), None)


def stored_inputs(store: Store, study: str, report_id: int) -> ReportInputs:
    """Loads the inputs of a report as `add_report` kept them: the history is only named, in the lineage."""
    ((chain, history_ids, earlier_ids, settings, sha256, stock),) = store.rows(
        """SELECT chain_ids, history_ids, earlier_ids, settings, site_list_sha256, stock
           FROM reports WHERE report_id = ?""",
        report_id,
    )
    return ReportInputs(
        study=study,
        snapshot=load_snapshot(store, chain[-1]),
        sites=load_site_list(store, sha256),
        settings=StudySettings.model_validate_json(settings),
        stock=Stock.model_validate_json(stock) if stock else None,
        lineage=Lineage(chain, history_ids, earlier_ids, content_key(store, chain[-1])),
        log=Log(notes=advice_of(load_report(store, report_id)).notes),
    )


def _add_site_list(store: Store, sites: SiteList) -> None:
    if not store.rows("SELECT 1 FROM site_lists WHERE sha256 = ?", sites.sha256):
        findings = json.dumps([finding.model_dump() for finding in sites.findings])
        parquet = sites.sites.to_parquet(index=False)
        store.insert("site_lists", sha256=sites.sha256, file=sites.file, findings=findings, parquet=parquet)


def load_site_list(store: Store, sha256: str | None) -> SiteList | None:
    query = "SELECT file, findings, parquet FROM site_lists WHERE sha256 = ?"
    if not (sha256 and (rows := store.rows(query, sha256))):
        return None
    ((file, findings, parquet),) = rows
    sites = pd.read_parquet(io.BytesIO(parquet))
    # Parquet has no unit as coarse as seconds.
    sites = sites.astype(dict.fromkeys(sites.select_dtypes("datetime").columns, "datetime64[s]"))
    return SiteList(file, sha256, sites, tuple(map(Finding.model_validate, json.loads(findings))))
