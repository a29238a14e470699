"""Makes a study's pages, alerts, outbox and status agree with its store.

They only mirror the store, so whatever is missing can be written again.
"""

import datetime as dt
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from trialpace.records.edition import edition_of, no_such_country
from trialpace.records.finding import blocking
from trialpace.records.names import names_country
from trialpace.records.outcome import BackfillOutcome, ForecastSummary, LastExport, StudyStatus, Trouble
from trialpace.records.report import StudyReport
from trialpace.records.settings.amendments import settings_on, state_on
from trialpace.records.settings.plan import LONGEST_DAYS
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED, FINAL, StudyState
from trialpace.reports import study_page
from trialpace.reports.edition import edition_page
from trialpace.reports.plan import plan_mail, plan_page
from trialpace.reports.study import earlier_reports_page
from trialpace.tasks.advise.levers import plan_levers
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.outbox import Rendered, mirror_outbox
from trialpace.tasks.files import key_of, write_json, write_page
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.nightly import alerts
from trialpace.tasks.nightly.alerts import Problem
from trialpace.tasks.nightly.inbox import listing_key
from trialpace.tasks.nightly.reporting import stored_report, wanted_reports
from trialpace.tasks.nightly.reproduce import load_for_page
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.plan.forecast import plan_forecast
from trialpace.tasks.store import mails, results
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, findings_of
from trialpace.tasks.store.status import RunRecord, last_record, save_record, summary_of


def publish_study(run: StudyRun) -> StudyStatus:
    """Writes the study's pages, queues its alerts, and records and returns its status."""
    if run.as_of:
        return _publish_look_back(run)
    study, store, is_backfill = run.study, run.store, run.backfill is not None
    if is_backfill:
        for request in wanted_reports(run):
            if request.occasion == "backfill" and (past := stored_report(run, request)):
                _write_report(study.reports, load_for_page(store, study.id, past.id))
        run = replace(run, backfill=None)  # The status is that of the study's own inbox.

    head, held, before = results.latest_head(store), results.held_head(store), last_record(store, study)
    latest = load_for_page(store, study.id, head.id) if head else None
    if latest:
        _write_dated(run, latest, before.status.forecast)
    list_dated_pages(study)
    if held:
        write_page(study.held_page, load_for_page(store, study.id, held.id).page)
    else:
        study.held_page.unlink(missing_ok=True)

    report = latest.report if latest else None
    state, follows_events = _state(run, report), run.follows_events
    is_final = not follows_events and (state in ENDED or bool(head and head.state in FINAL and not held))
    problems = (
        alerts.contradiction(run, state) if is_final else [*alerts.problems_of(run, report, held, state)]
    )
    if latest:
        _write_latest(study, latest, problems)
    _write_editions(run, report, is_old=any(problem.makes_figures_old for problem in problems))
    if not is_backfill:
        with store.transaction():
            _queue_editions(run, head, report)
            listed = (*run.settings.addressees, *(run.settings.owners if held else ()))
            current = alerts.queue_alerts(run, problems, report.forecast if report else None)
            current += run.mail().standing(run.settings.addressees)
            if not (latest or is_final):
                current += _publish_plan(run, problems[0].kind if problems else None, listed)
            run.mail().retire(current, (*listed, *run.alerted))
        mirror_outbox(store, study.portfolio, latest)

    status = _status(run, run.heads, problems, latest)
    is_whole = not (is_backfill or run.inbox.being_copied)
    record = RunRecord(
        status=status,
        recipients=run.alerted,
        listed=_listed(run),
        inbox_key=listing_key(study.inbox, run.inbox.listing) if is_whole else None,
        failure_id=before.next_failure_id() if status.trouble == "failed" else 0,
        follows_events=follows_events,
    )
    save_record(store, study, record)
    return status


def backfill_outcome(run: StudyRun) -> BackfillOutcome:
    """Counts what the store has of the backfill's folder, also where an earlier backfill loaded it."""
    loaded = run.in_inbox
    heads = [head for head in run.heads if head.id in loaded]
    findings = [one for head in heads if head.is_bad for one in findings_of(run.store, head.id)]
    copied = [f"{name} is still being written." for name in run.inbox.being_copied]
    return BackfillOutcome(
        accepted=len(accepted(heads)),
        reports=sum(1 for _ in wanted_reports(run)),
        not_used=(
            *(one.message for one in blocking(findings)),
            *run.inbox.incomplete,
            *run.inbox.unread,
            *copied,
        ),
    )


def list_dated_pages(study: StudyFolder) -> None:
    """Writes the index of the study's dated pages, to which each of them links."""
    days, index = [], study.reports / "index.html"
    for page in study.reports.glob("????-??-??.html"):
        with suppress(ValueError):
            days.append(dt.date.fromisoformat(page.stem))
    if days:
        write_page(index, earlier_reports_page(study.id, days))
    else:
        index.unlink(missing_ok=True)


def mark_as_failed(study: StudyFolder) -> None:
    """Notes a failed run in latest.json. The store may be what failed, so this does not open it."""
    with suppress(FileNotFoundError, ValueError):
        values = json.loads((path := study.reports / "latest.json").read_bytes())
        write_json(path, values | {"trouble": "failed"})


def _publish_look_back(run: StudyRun) -> StudyStatus:
    heads = [head for head in run.heads if run.as_of and head.as_of <= run.as_of]
    bad = alerts.open_quarantine(run, heads)
    problems = [alerts.quarantine_problem(run, bad)] if bad else []
    own = next((stored_report(run, request) for request in wanted_reports(run)), None)
    if own is None:
        message = f"There is no accepted export on or before {run.as_of}."
        waiting = StudyStatus(study=run.study.id, title=run.title, trouble="waiting", message=message)
        return _status(run, heads, problems, None) if bad else waiting
    rendered = load_for_page(run.store, run.study.id, own.id)
    issued = {head.as_of: head for head in results.report_heads(run.store) if head.occasion == "latest"}
    differs = issued.get(own.as_of, own).news_key != own.news_key
    _write_report(run.study.reports / "look-back" if differs else run.study.reports, rendered)
    list_dated_pages(run.study)
    status = _status(run, heads, problems, rendered)
    if not differs:
        return status
    note = (
        f"The report of {own.as_of} was made from other settings or data, and is kept. "
        f"This one is in reports/{run.study.id}/look-back/."
    )
    return status.model_copy(update={"message": f"{status.message or ''} {note}".lstrip()})


def _write_report(folder: Path, rendered: Rendered) -> None:
    write_page(folder / f"{rendered.report.forecast.as_of}.html", rendered.page)
    write_json(folder / f"{rendered.report.forecast.as_of}.json", rendered.report.to_dict())


def _write_dated(run: StudyRun, latest: Rendered, written: ForecastSummary | None) -> None:
    """Writes the latest report's dated files, and those of reports that a run did not live to write."""
    folder, after, as_of = run.study.reports, written.report if written else 0, latest.report.forecast.as_of

    def is_missing(day: dt.date) -> bool:
        return not all((folder / f"{day}.{kind}").exists() for kind in ("html", "json"))

    heads = results.report_heads(run.store)
    overtaken = {one.as_of: one for one in heads if one.id > after and one.occasion == "latest"}
    for day, one in overtaken.items():
        if day != as_of and is_missing(day):
            _write_report(folder, load_for_page(run.store, run.study.id, one.id))
    if after != latest.number or is_missing(as_of):
        _write_report(folder, latest)


def _write_latest(study: StudyFolder, latest: Rendered, problems: list[Problem]) -> None:
    """Writes latest.html and latest.json, with why they are not up to date, if they are not.

    A trouble reaches the JSON first and leaves it last. So where that is right without one, the page is too.
    """
    page, file = study.reports / "latest.html", study.reports / "latest.json"
    values = latest.report.to_dict() | {"trouble": problems[0].kind if problems else None}
    with suppress(FileNotFoundError, ValueError):
        if not problems and page.exists() and json.loads(file.read_bytes()) == values:
            return
    if shown := [(one.kind, one.message) for one in problems if one.makes_figures_old]:
        write_json(file, values)
    write_page(page, study_page(latest.report, shown) if shown else latest.page)
    write_json(file, values)


def _status(
    run: StudyRun, heads: list[SnapshotHead], problems: list[Problem], rendered: Rendered | None
) -> StudyStatus:
    report = rendered.report if rendered else None
    export, quarantine = None, next((problem for problem in problems if problem.export), None)
    if last := quarantine.export if quarantine else next(reversed(accepted(heads) or heads), None):
        export = LastExport(
            files=last.files, as_of=last.as_of, accepted=last.state == "accepted", stored_at=last.stored_at
        )
    return StudyStatus(
        study=run.study.id,
        title=run.title,
        state=_state(run, report),
        shadow=run.settings.shadow,
        trouble=problems[0].kind if problems else None,
        message=" ".join([*(one.message for one in problems), *unknown_editions(run.settings, report)])
        or None,
        export=export,
        forecast=summary_of(rendered.number, rendered.report) if rendered else None,
        findings=quarantine.findings if quarantine else report.findings if report else (),
        mail=mails.undelivered(run.store, _listed(run)),
    )


def _state(run: StudyRun, report: StudyReport | None) -> StudyState:
    day, enrolled = (report.forecast.as_of, report.forecast.enrolled) if report else (run.today, 0)
    return state_on(run.settings, day, enrolled)


def _listed(run: StudyRun) -> tuple[str, ...]:
    editions = (None, *run.settings.country_recipients)
    return tuple(one for name in editions for one in run.settings.mailed(run.study.portfolio.settings, name))


def _write_editions(run: StudyRun, latest: StudyReport | None, *, is_old: bool) -> None:
    """Writes the page of each country that has recipients, and removes the others."""
    pages = {
        run.study.edition_page(country): edition_page(edition_of(latest, country), is_old=is_old)
        for country in (latest.countries if latest else ())
        if latest and run.settings.recipients_in(country)
    }
    for page in set(run.study.edition_pages) - set(pages):
        page.unlink()
    for page, text in pages.items():
        write_page(page, text)


def _queue_editions(run: StudyRun, head: ReportHead | None, latest: StudyReport | None) -> None:
    """Mails the latest report to the countries that were added since it was made, and retires old mail.

    `country_recipients` is in no key, so a change to it makes no new report, and no mail to anybody else.
    """
    earlier = [mail for mail in mails.mails_of(run.store) if mail.country]
    if head and latest and head.for_mail:
        # After a withdrawal the latest report is an older one, which is not mailed again.
        had = {mail.country for mail in earlier if (mail.report_id or 0) >= head.id}
        added = [country for country in latest.countries if country not in had]
        run.mail().queue_report(latest, head.id, head.news_key, run.settings, added)
    for country in dict.fromkeys(mail.country for mail in earlier):
        series, addressees = run.mail(country), run.settings.addressees_of(country)
        series.retire(series.standing(addressees), addressees)


def unknown_editions(settings: StudySettings, report: StudyReport | None) -> list[str]:
    """Tells of each name in `country_recipients` that is none of the report's countries."""
    return [
        f"country_recipients: {no_such_country(report, name)} Until then, its recipients get nothing."
        for name, recipients in settings.country_recipients.items()
        if report and recipients and not any(names_country(name, country) for country in report.countries)
    ]


def _publish_plan(run: StudyRun, trouble: Trouble | None, recipients: Sequence[str]) -> list[Mail]:
    """Writes the plan's report for a study with no export yet, and mails each version of the plan once."""
    study, settings = run.study, settings_on(run.settings, run.today)
    if settings.plan is None:
        return []
    has_deadline = settings.deadline is not None and 0 < settings.plan.day(settings.deadline) <= LONGEST_DAYS
    plan = settings.plan.model_copy(
        update={
            "title": settings.title or settings.plan.title or study.id,
            "target": settings.target,
            "deadline": settings.deadline if has_deadline else None,
            "checkpoints": tuple(
                one for one in settings.own_or_planned_checkpoints if one.by >= settings.plan.start
            ),
        }
    )
    # The run's plan has the history folded into its rates, but the report must show where they came from.
    written = study.settings().plan or plan
    shown, trials = plan.model_copy(update={"sites": written.sites}), read_history(written.history)
    forecast = plan_forecast(shown, trials)
    values = {**forecast.to_dict(), "study": study.id, "as_of": None, "enrolled": 0, "trouble": trouble}
    write_page(
        study.reports / "latest.html",
        plan_page(forecast, plan_levers(shown, trials, forecast.cost), waiting=True),
    )
    write_json(study.reports / "latest.json", values)
    key = key_of(plan.model_dump(mode="json", exclude_defaults=True, exclude={"supply"}))
    return run.mail().queue_notice("plan", key, partial(plan_mail, forecast, study.id), recipients)
