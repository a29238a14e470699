"""Decides which mail is due, and queues it. Mail that is already queued is not queued again."""

import datetime as dt
import math
from collections.abc import Callable, Sequence

from trialpace.records.edition import likely_end
from trialpace.records.outcome import MailKind
from trialpace.records.report import MailContent, StudyReport
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED, FINAL
from trialpace.tasks.deliver.outbox import compose
from trialpace.tasks.files import key_of
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import load_report, report_heads

WEEK = dt.timedelta(days=7)


def last_mail(store: Store, study: str, kind: MailKind, country: str | None = None) -> Mail | None:
    earlier = reversed(_series(store, country))
    return next((mail for mail in earlier if (mail.study, mail.kind) == (study, kind)), None)


def _series(store: Store, country: str | None) -> list[Mail]:
    return [mail for mail in mails.mails_of(store) if mail.country == country]


def standing_report_mail(store: Store, study: str, country: str | None = None) -> Mail | None:
    """Finds the last mail of a report, unless that report has been withdrawn."""
    mail = last_mail(store, study, "report", country)
    withdrawn = {head.id for head in report_heads(store) if head.occasion == "withdrawn"}
    return None if mail and mail.report_id in withdrawn else mail


def standing_mail(
    store: Store, study: str, settings: StudySettings, country: str | None = None
) -> list[Mail]:
    """Lists an edition's last correction and report. The report also goes to whoever was added since."""
    if report_mail := standing_report_mail(store, study, country):
        mails.address_mail(store, report_mail, settings.addressees_of(country))
    return [mail for mail in (last_mail(store, study, "withdrawn", country), report_mail) if mail]


def queue_notice(
    store: Store,
    study: str,
    kind: MailKind,
    content_key: str,
    content: Callable[[], MailContent],
    recipients: Sequence[str],
    now: dt.datetime,
    country: str | None = None,
) -> Mail | None:
    """Queues an alert or a digest. It is a new mail when `content_key` differs from the last of its kind."""
    if not recipients:
        return None
    mail = last_mail(store, study, kind, country)
    if mail is None or mail.content_key != content_key:
        mail = mails.add_mail(store, study, kind, content_key, now, country=country)
    if mails.address_mail(store, mail, recipients):
        mails.keep_message(store, mail, compose(content(), mail.message_id, mail.queued_at))
    return mail


def queue_report(
    store: Store,
    report: StudyReport,
    report_id: int,
    news_key: str,
    settings: StudySettings,
    has_server: bool,
    now: dt.datetime,
    editions: Sequence[str | None] | None = None,
) -> None:
    """Queues each edition of a report that the `mail` setting makes due. The sender drops an older one.

    An edition is a country, or None for the study's own. By default all are looked at.
    """
    assert report.study is not None
    # A silence that has begun since the export's own date is news, once.
    content_key = key_of(news_key, "silence") if report.ends_before_silence else news_key
    for country in [None, *report.countries] if editions is None else editions:
        if not (addressees := settings.addressees_of(country)):
            continue
        mail = standing_report_mail(store, report.study, country)
        if mail is not None and mail.content_key == content_key:
            mails.address_mail(store, mail, addressees)
        elif mail is None or _is_due(store, mail, report, settings, has_server):
            mail = mails.add_mail(store, report.study, "report", content_key, now, report_id, country)
            mails.address_mail(store, mail, addressees)


def _is_due(store: Store, last: Mail, report: StudyReport, settings: StudySettings, has_server: bool) -> bool:
    if settings.mail == "every" or (report.forecast.state in FINAL and not report.open_milestones):
        return True
    assert last.report_id is not None
    mailed, newest = load_report(store, last.report_id), _series(store, last.country)[-1]
    # The alert of a silence goes out beside its report, and holds no later one back.
    follows_an_alert = newest != last and not (mailed.silence and report.silence and newest.kind == "stale")
    replaces_unsent_mail = has_server and last in mails.pending(store)
    if follows_an_alert or replaces_unsent_mail:
        return True
    if bool(report.silence) != bool(mailed.silence):
        return True
    has_new_shortage = not last.country and _depots_at_risk(report) - _depots_at_risk(mailed)
    has_new_result = not last.country and _checkpoint_results(report) - _checkpoint_results(mailed)
    if has_new_shortage or has_new_result or _reached(report) != _reached(mailed):
        return True
    if settings.mail == "weekly":
        return report.forecast.as_of - mailed.forecast.as_of >= WEEK
    own_move = _country_moved_by(mailed, report, last.country)
    return own_move >= settings.material_days or is_material_change(mailed, report, settings)


def _depots_at_risk(report: StudyReport) -> set[str]:
    return {one.depot for one in report.supply.at_risk} if report.supply else set()


def _checkpoint_results(report: StudyReport) -> set[tuple[str, dt.date, str]]:
    return {(one.name, one.by, one.result) for one in report.checkpoints if one.result}


def _reached(report: StudyReport) -> tuple[bool, list[str]]:
    """Says whether the enrollment is over while events are awaited, and which event targets are reached."""
    reached = [name for name, one in report.milestones.items() if one.events and one.reached_on]
    return bool(report.open_milestones) and report.forecast.state in FINAL, reached


def finish_moved_by(earlier: StudyReport, now: StudyReport) -> float:
    """Returns the most days that the finish or a milestone moved; infinity if only one report dates it.

    A study that has ended has only its milestones to move, and a milestone's first forecast is no move.
    """
    names = earlier.open_milestones.keys() & now.open_milestones.keys()
    milestones = ((earlier.milestones[name], now.milestones[name]) for name in names)
    pairs = [(before.completion, after.completion) for before, after in milestones if before.has_forecast]
    if earlier.study_state not in ENDED and now.study_state not in ENDED:
        pairs.append((earlier.forecast.completion, now.forecast.completion))
    dates = ((before.get("0.5"), after.get("0.5")) for before, after in pairs)
    return max((abs((b - a).days) if a and b else 0 if a == b else math.inf for a, b in dates), default=0)


def _country_moved_by(earlier: StudyReport, now: StudyReport, country: str | None) -> float:
    """Returns the days by which a country's target has moved; infinity if it is another target.

    A day after the study's end wanders from night to night, and is no news.
    """
    before, after = (report.countries.get(country or "") for report in (earlier, now))
    if not (before and after):
        return 0
    end = likely_end(now)
    then, today = (min((one.completion or {}).get("0.5") or end, end) for one in (before, after))
    return abs((today - then).days) if before.target == after.target else math.inf


def is_material_change(mailed: StudyReport, now: StudyReport, settings: StudySettings) -> bool:
    """Says whether a report differs enough from the last one mailed, so that a slow drift adds up."""

    def facts(report: StudyReport) -> tuple[object, ...]:
        forecast, stops = report.forecast, [report.forecast.screening, *report.forecast.cohorts]
        can_stop = [bool(one and one.stop and one.stop.more_to_screen == 0) for one in stops]
        aim = forecast.target, forecast.deadline, len(report.baselines)
        milestones = [
            (one.events, one.has_forecast, one.is_doubtful) for one in report.open_milestones.values()
        ]
        return report.status, report.study_state, aim, can_stop, milestones

    moved = finish_moved_by(mailed, now) >= settings.material_days
    paces = mailed.forecast.homogeneity, now.forecast.homogeneity
    # A p-value near the level crosses it back and forth, which is no news.
    is_sure = any(pace.p_value is not None and pace.p_value <= settings.level / 10 for pace in paces)
    return facts(mailed) != facts(now) or moved or (is_sure and paces[0].verdict != paces[1].verdict)
