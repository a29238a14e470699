"""Decides which reports are due, loads their inputs, and commits each report together with its mail."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, replace

from trialpace.core.silence import SHORTEST_DAYS
from trialpace.records.export import TARGETS, SiteList
from trialpace.records.finding import Finding, finding
from trialpace.records.inputs import Lineage, ReportInputs, Unchanged
from trialpace.records.log import Log
from trialpace.records.report import StudyReport
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED
from trialpace.records.supply import Stock
from trialpace.tasks.advise.track_record import reports_to_compare
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.deliver.queueing import finish_moved_by
from trialpace.tasks.files import key_of
from trialpace.tasks.ingest import with_listed_sites
from trialpace.tasks.ingest.upgrade import RECOUNTED
from trialpace.tasks.load.past_trials import with_learned
from trialpace.tasks.load.transfers import credited
from trialpace.tasks.nightly.intake import check, far_past_target
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources.state import fetch_findings
from trialpace.tasks.store import results, snapshots
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.enrollments import content_key, load_arrivals, load_snapshot
from trialpace.tasks.store.results import Occasion, ReportHead, inputs_key, news_key, without_log
from trialpace.tasks.store.snapshots import SnapshotHead, accepted


@dataclass(frozen=True)
class ReportRequest:
    """A report that a run should have, on the last of a chain of accepted snapshots."""

    chain: list[SnapshotHead]
    occasion: Occasion
    settings: StudySettings
    sites: SiteList | None
    stock: Stock | None
    history_ids: tuple[int, ...]
    log: Log | None

    @property
    def key(self) -> str:
        return inputs_key(self.history_ids, self.settings, self.sites, self.stock, self.log)


def due_reports(run: StudyRun) -> Iterator[ReportRequest]:
    """Yields the reports that the run should have and the store lacks, oldest first."""
    return (request for request in wanted_reports(run) if _is_due(run, request))


def wanted_reports(run: StudyRun) -> Iterator[ReportRequest]:
    """Yields the reports that the run should have, whether or not they are stored."""
    chain = accepted(run.heads, run.as_of)
    # While the target is in doubt, an earlier export would be mailed as complete.
    if not chain or (far_past_target(run) and not run.as_of):
        return
    if run.as_of:
        yield _request(run, chain, "look_back")
    elif run.backfill:
        loaded = run.in_inbox
        for end in _backfill_points(run, chain, loaded, run.backfill.every_days):
            yield _request(run, chain[:end], "backfill")
        # A newer export from the inbox is the next run's to report, and to mail.
        if chain[-1].id in loaded:
            yield _request(run, chain, "latest")
    # A final report is made once, so it waits for an export that is on its way.
    elif not (run.has_ended and run.inbox.being_copied):
        yield _request(run, chain, "latest")


def stored_report(run: StudyRun, request: ReportRequest) -> ReportHead | None:
    """Finds the last report that was made from the request's inputs, whatever the log has said since."""
    key, heads = without_log(request.key), reversed(results.report_heads(run.store))
    return next(
        (one for one in heads if without_log(one.inputs_key) == key and one.occasion != "withdrawn"), None
    )


def load_inputs(run: StudyRun, request: ReportRequest) -> ReportInputs:
    """Loads all that the report depends on, with the findings that it is to show."""
    inputs, head = _own_inputs(run, request), request.chain[-1]
    before = next(reversed(request.chain[:-1]), None)
    checks = run.inbox.checks.get((head.id, before.id if before else None))
    if checks is None:
        checks = check(run, inputs.snapshot, before)
    is_latest, is_running = request.occasion == "latest", _is_running(run, head, request.occasion)
    inputs = replace(
        inputs,
        lineage=replace(inputs.lineage, earlier_ids=_earlier_ids(run, head.as_of, news_key(inputs))),
        seen_on=_stood_still_until(run, head) if is_latest else None,
    )
    inputs = with_history(run.store, inputs)
    findings = [
        *_circumstances(run, head, is_running),
        *(_left_out(run, head) if is_latest and run.has_ended else ()),
        *(fetch_findings(run.study, run.settings) if is_latest else ()),
        *(_untold_recount(run, request.chain) if is_latest else ()),
        *inputs.snapshot.export.findings,
        *(inputs.sites.findings if inputs.sites else ()),
        # Silence is no cause for doubt once recruitment is over.
        *(one for one in checks if one.code != "dated_by_saving" or is_running),
    ]
    # The snapshot is accepted, so what would have been an error is now something to know.
    softened = tuple(
        one.model_copy(update={"severity": "warning"}) if one.severity == "error" else one for one in findings
    )
    return replace(inputs, findings=softened)


def with_history(store: Store, inputs: ReportInputs) -> ReportInputs:
    """Completes stored inputs with what their lineage names: transfers, arrivals, repeats, reports."""
    lineage = inputs.lineage
    snapshot = credited(store, inputs.snapshot, lineage.chain_ids, inputs.sites, inputs.settings)
    return replace(
        inputs,
        snapshot=with_listed_sites(
            snapshot, inputs.sites, inputs.settings.export, named=inputs.settings.named_sites
        ),
        arrivals=load_arrivals(store, lineage.chain_ids[-1], lineage.history_ids),
        unchanged=_unchanged(store, inputs),
        earlier=tuple(results.load_report(store, number) for number in lineage.earlier_ids),
    )


def commit_report(run: StudyRun, occasion: Occasion, inputs: ReportInputs, report: StudyReport) -> None:
    """Stores a report and queues its mail in one transaction, so that neither exists without the other."""
    if occasion == "latest" and _needs_review(run, report):
        occasion = "held"
    latest, news = results.latest_head(run.store), news_key(inputs)
    # A report that was loaded without mail stays so, until there is news.
    was_unmailed = latest is not None and latest.news_key == news and not latest.for_mail
    for_mail = occasion == "latest" and not (
        run.backfill or was_unmailed or _is_upgraded(run, inputs, latest)
    )
    with run.store.transaction():
        number = results.add_report(run.store, report, inputs, occasion, for_mail, run.now)
        if for_mail and not _only_the_log_changed(run, latest, report):
            run.mail().queue_report(report, number, news, run.settings)
    run.new_reports.append(number)


def _only_the_log_changed(run: StudyRun, latest: ReportHead | None, report: StudyReport) -> bool:
    """Says whether the report just stored only refreshes the page. Notes wait for the next mail."""
    key = results.report_heads(run.store)[-1].inputs_key
    if latest is None or without_log(latest.inputs_key) != without_log(key):
        return False
    return results.load_report(run.store, latest.id).silence == report.silence


def _is_upgraded(run: StudyRun, inputs: ReportInputs, latest: ReportHead | None) -> bool:
    """Says whether a report is due only because the migration to format 3 brought its export back."""
    findings = snapshots.findings_of(run.store, inputs.lineage.chain_ids[-1])
    is_first = latest is None or latest.as_of < inputs.snapshot.as_of.day
    return is_first and any(one.code == "was_set_aside" for one in findings)


def _request(run: StudyRun, chain: list[SnapshotHead], occasion: Occasion) -> ReportRequest:
    """Describes the report on a chain. Today's state and stock apply only to the latest report."""
    head, past = chain[-1], {"state": "recruiting", "state_reason": ""}
    return ReportRequest(
        chain,
        occasion,
        run.settings if occasion == "latest" else run.settings.model_copy(update=past),
        _sites_for_report(run.store, run.sites, head.id),
        run.stock if _is_running(run, head, occasion) else None,
        _history_ids(run.store, chain),
        run.log if occasion == "latest" else run.log and run.log.up_to(head.as_of),
    )


def _sites_for_report(store: Store, sites: SiteList | None, snapshot_id: int) -> SiteList | None:
    """Gives a list that is now read otherwise as it was read before, until the next export comes."""
    stored = results.load_site_list(store, sites.sha256) if sites else None
    if sites is None or stored is None or stored.content == sites.content:
        return sites
    last = results.newest_head(store)
    # Earlier reports keep the earlier reading, so the new one is stored under a key of its own.
    sites = replace(sites, sha256=key_of(sites.sha256, sites.content))
    if last is None or last.site_list_sha256 != stored.sha256:
        return sites
    if last.snapshot_id == snapshot_id:
        return stored
    # Targets, which earlier releases did not read, move no forecast.
    before, now = (
        replace(one, sites=one.sites.drop(columns=list(TARGETS), errors="ignore")) for one in (stored, sites)
    )
    if before.content == now.content:
        return sites
    message = (
        f"{sites.file} is unchanged, but its dates or statuses are now read otherwise than for the last "
        "report, after an upgrade of trialpace or a change of date_order. That may move the forecast."
    )
    return replace(sites, findings=(finding("warning", "site_list_reread", message), *sites.findings))


def _is_due(run: StudyRun, request: ReportRequest) -> bool:
    if request.occasion != "latest":
        return stored_report(run, request) is None
    if (newest := results.newest_head(run.store)) is None:
        return True
    if newest.inputs_key == request.key:
        return run.settings.needs_exports and _has_news_of_silence(run, request, newest)
    return newest.occasion == "held" or not _is_final(run, newest, request.chain[-1])


def _own_inputs(run: StudyRun, request: ReportRequest) -> ReportInputs:
    """Loads the inputs as the store will keep them, with the history only named."""
    ids = tuple(head.id for head in request.chain)
    return ReportInputs(
        study=run.study.id,
        snapshot=load_snapshot(run.store, ids[-1]),
        sites=request.sites,
        settings=with_learned(request.settings),
        stock=request.stock,
        log=request.log,
        lineage=Lineage(ids, request.history_ids, content_key=content_key(run.store, ids[-1])),
    )


def _backfill_points(run: StudyRun, chain: list[SnapshotHead], loaded: set[int], days: int) -> Iterator[int]:
    """Yields the length of each past chain to report on, one every `days`. A date with a report keeps it."""
    had = {head.as_of for head in results.report_heads(run.store) if head.occasion == "latest"}
    last = dt.date.min
    for end, head in enumerate(chain[:-1], 1):
        is_open = head.as_of not in had and head.as_of != chain[end].as_of and not _has_target(run, head)
        if head.id in loaded and is_open and (last == dt.date.min or (head.as_of - last).days >= days):
            last = head.as_of
            yield end


def _history_ids(store: Store, chain: list[SnapshotHead]) -> tuple[int, ...]:
    """Picks the snapshots from which the entry delay is learned.

    Subjects who first show with a new counting rule, or under new ids, were not entered late. New ids look
    like vanished subjects, so they come with an acceptance.
    """
    vouched_for = snapshots.vouched_for(store)
    start = max((at for at, head in enumerate(chain) if head.id in vouched_for), default=0)
    return tuple(head.id for head in chain[start:] if head.counting_key == chain[-1].counting_key)


def _earlier_ids(run: StudyRun, as_of: dt.date, news: str) -> tuple[int, ...]:
    """Picks the reports to compare with: no earlier version of this one, no look back, and none held."""
    heads = [
        head
        for head in results.report_heads(run.store)
        if head.occasion in ("latest", "backfill") and head.news_key != news
    ]
    return tuple(heads[at].id for at in reports_to_compare([head.as_of for head in heads], as_of))


def _has_target(run: StudyRun, head: SnapshotHead) -> bool:
    """Says whether a snapshot is sure to have reached the target. With cohorts its total does not tell."""
    settings = settings_on(run.settings, head.as_of)
    return not settings.cohorts and (head.enrolled or 0) >= settings.target


def _is_running(run: StudyRun, head: SnapshotHead, occasion: Occasion) -> bool:
    return occasion == "latest" and (
        run.follows_events or (run.settings.state not in ENDED and not _has_target(run, head))
    )


def _untold_recount(run: StudyRun, chain: list[SnapshotHead]) -> list[Finding]:
    """Finds why an upgrade changed the count, where a newer export overtook the one that showed it."""
    reported = results.newest_head(run.store)
    skipped = [head for head in chain[:-1] if reported and head.id > reported.snapshot_id]
    findings = (one for head in skipped for one in snapshots.findings_of(run.store, head.id))
    return [one for one in findings if one.code == RECOUNTED]


def _is_final(run: StudyRun, latest: ReportHead, newest: SnapshotHead) -> bool:
    """Says whether the latest report found the study ended or its targets reached, and that still holds."""
    if run.follows_events:
        return False
    if latest.state in ENDED:
        return latest.state == run.settings.state
    if latest.state != "complete":
        return False
    stored = results.stored_inputs(run.store, run.study.id, latest.id)
    if (events := run.settings.events) and events.targets:
        reached = min(stored.snapshot.export.events, max(events.targets.values()))
        if load_snapshot(run.store, newest.id).export.events < reached:
            return False
    then, now = settings_on(stored.settings, latest.as_of), settings_on(run.settings, newest.as_of)
    same_targets = (then.target, then.cohorts) == (now.target, now.cohorts)
    return same_targets and (newest.enrolled or 0) >= min(latest.enrolled, then.target)


def _unchanged(store: Store, inputs: ReportInputs) -> Unchanged:
    """Finds for how long the exports in a report's lineage have said the same."""
    heads = {head.id: head for head in snapshots.snapshot_heads(store)}
    chain = [heads[number] for number in inputs.lineage.chain_ids]
    same = snapshots.repeats(store, chain, inputs.settings.export.incremental)
    # A history starts with the last snapshot that a person has vouched for.
    start = heads[inputs.lineage.history_ids[0]]
    return Unchanged(
        first=same[0].as_of,
        differed_on=max(
            (head.as_of for head in chain[: -len(same)] if head.as_of < same[0].as_of), default=None
        ),
        is_confirmed=start in same and snapshots.is_confirmed(store, start.id),
    )


def _seen_on(run: StudyRun, head: SnapshotHead) -> dt.date | None:
    """Finds the last day on which an export was fetched, or its undated file saved, with nothing newer."""
    if head != run.heads[-1]:
        return None
    seen = snapshots.seen_drops(run.store)
    saved = (
        drop.modified_at
        for drop in run.inbox.drops
        if not drop.named_day and (last := seen.get(drop.files))
        if (last.snapshot_id, last.stamp) == (head.id, drop.stamp) and drop.modified_at > last.modified_at
    )
    moment = run.last_asked or max(saved, default=None)
    return moment and run.day_of(min(moment, run.now))


def _stood_still_until(run: StudyRun, head: SnapshotHead) -> dt.date | None:
    """Finds how long the export is known to have stood still. A fetch that fails takes nothing back."""
    latest = results.latest_head(run.store)
    report = results.load_report(run.store, latest.id) if latest and latest.as_of == head.as_of else None
    told = report.silence.until if report and report.silence else None
    return max((day for day in (_seen_on(run, head), told) if day), default=None)


def _has_news_of_silence(run: StudyRun, request: ReportRequest, newest: ReportHead) -> bool:
    """Says whether a silence was settled, or has gone on for a week more, although no export came."""
    head = request.chain[-1]
    if snapshots.is_confirmed(run.store, head.id):
        return results.load_report(run.store, newest.id).silence is not None
    if (seen := _seen_on(run, head)) is None:
        return False
    told = results.load_report(run.store, newest.id).silence
    if (seen - (told.until if told else head.as_of)).days < SHORTEST_DAYS:
        return False
    inputs = with_history(run.store, replace(_own_inputs(run, request), seen_on=seen))
    standstill = Analysis(inputs).standstill
    return standstill is not None and standstill.stuck_on is not None


def _needs_review(run: StudyRun, report: StudyReport) -> bool:
    """Says whether a likely date has moved too far from the latest report or the last one mailed."""
    limit = run.settings.review_days
    if limit is None or run.settings.shadow:
        return False
    latest, mail = results.latest_head(run.store), run.mail().standing_report()
    known = {number for number in (latest and latest.id, mail and mail.report_id) if number}
    return any(
        before.forecast.state != "too_few_data" and finish_moved_by(before, report) > limit
        for before in (results.load_report(run.store, number) for number in known)
    )


def _left_out(run: StudyRun, head: SnapshotHead) -> Iterator[Finding]:
    """Tells of a newer export that failed, since an ended study raises no alert."""
    newest = run.heads[-1]
    if newest.id != head.id and newest.is_bad:
        message = (
            f"{', '.join(newest.files)} failed its checks, so this final report has data only to "
            f"{head.as_of}. To use a corrected export, remove state from study.toml for one run."
        )
        yield finding("warning", "final_export_not_used", message)


def _circumstances(run: StudyRun, head: SnapshotHead, should_be_fresh: bool) -> Iterator[Finding]:
    files, days = ", ".join(head.files), run.settings.stale_days
    if should_be_fresh and (run.today - head.as_of).days > days:
        message = (
            f"{files} is the newest export, but ends on {head.as_of}, more than {days} days before this "
            "report was made. The forecast is as of that day. Send a newer export."
        )
        yield finding("warning", "old_export", message)
    if should_be_fresh and head.settings_key != run.export_key:
        message = (
            f"{files} was read before [export] in study.toml changed. "
            "The change applies from the next export."
        )
        yield finding("warning", "settings_not_applied", message)
    if acceptance := snapshots.acceptance_of(run.store, head.id):
        by, when, reason = acceptance
        day = run.day_of(when)
        if snapshots.is_confirmed(run.store, head.id):
            message = f"{files} was confirmed as up to date by {by} on {day}: {reason}"
            yield finding("info", "confirmed", message)
        else:
            message = f"{files} failed its checks, and was accepted by {by} on {day}: {reason}"
            yield finding("warning", "accepted_from_quarantine", message)
