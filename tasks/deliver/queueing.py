"""Decides which mail is due, and queues it. Mail that is already queued is not queued again."""

import datetime as dt
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from trialpace.records.edition import likely_end
from trialpace.records.outcome import MailKind
from trialpace.records.report import MailContent, StudyReport
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED, FINAL
from trialpace.tasks.config.portfolio import Portfolio
from trialpace.tasks.deliver.outbox import compose
from trialpace.tasks.files import key_of
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import load_report, report_heads

WEEK = dt.timedelta(days=7)


@dataclass(frozen=True)
class Series:
    """The mails that follow one another to the same readers: a study's, one country's of it, or digests."""

    store: Store
    portfolio: Portfolio
    now: dt.datetime
    study: str = ""
    country: str | None = None

    def last(self, kind: MailKind) -> Mail | None:
        own = (mail for mail in reversed(mails.mails_of(self.store)) if self._has(mail))
        return next((mail for mail in own if mail.kind == kind), None)

    def standing_report(self) -> Mail | None:
        """Finds the last mail of a report, unless that report has been withdrawn.

        A report's mail is in the study's own store, so one under another id is from before a renaming.
        """
        earlier = reversed(mails.mails_of(self.store))
        mail = next((one for one in earlier if (one.kind, one.country) == ("report", self.country)), None)
        withdrawn = {head.id for head in report_heads(self.store) if head.occasion == "withdrawn"}
        return None if mail and mail.report_id in withdrawn else mail

    def standing(self, addressees: Sequence[str]) -> list[Mail]:
        """Lists the last correction and report. The report also goes to whoever was added since."""
        if report := self.standing_report():
            mails.address_mail(self.store, report, addressees)
        return [mail for mail in (self.last("withdrawn"), report) if mail]

    def queue_notice(
        self, kind: MailKind, key: str, content: Callable[[], MailContent], recipients: Sequence[str]
    ) -> list[Mail]:
        """Queues an alert or a digest, and lists it. It is new if `key` differs from the last of its kind."""
        if not recipients:
            return []
        mail = self.last(kind)
        if mail is None or mail.content_key != key:
            mail = self._add(kind, key)
        if mails.address_mail(self.store, mail, recipients):
            mails.keep_message(self.store, mail, compose(content(), mail.message_id, mail.queued_at))
        return [mail]

    def queue_report(
        self,
        report: StudyReport,
        number: int,
        news_key: str,
        settings: StudySettings,
        editions: Sequence[str | None] | None = None,
    ) -> None:
        """Queues each edition of a report that the `mail` setting makes due. The sender drops an older one.

        An edition is a country, or None for the study's own. By default all are looked at.
        """
        # A silence that has begun since the export's own date is news, once.
        key = key_of(news_key, "silence") if report.ends_before_silence else news_key
        for country in [None, *report.countries] if editions is None else editions:
            if not (addressees := settings.addressees_of(country)):
                continue
            series = replace(self, country=country)
            mail = series.standing_report()
            if mail and mail.content_key == key:
                mails.address_mail(self.store, mail, addressees)
            elif mail is None or self._is_due(mail, report, settings):
                mails.address_mail(self.store, series._add("report", key, number), addressees)

    def retire(self, current: Collection[Mail], recipients: Sequence[str]) -> None:
        """Gives up on unsent mail that is not `current`, or whose recipient is no longer listed.

        Without a mail server the outbox is where people fetch their mail, so there old mail stays.
        """
        listed = mails.mailboxes(recipients)
        for mail, waiting in mails.pending(self.store).items():
            if self._has(mail):
                if mail not in current and self.portfolio.settings.email:
                    mails.settle(self.store, mail, waiting, "superseded")
                mails.settle(
                    self.store, mail, [one for one in waiting if one.lower() not in listed], "withdrawn"
                )

    def _has(self, mail: Mail) -> bool:
        return (mail.study, mail.country) == (self.study, self.country)

    def _add(self, kind: MailKind, key: str, report_id: int | None = None) -> Mail:
        return mails.add_mail(
            self.store, self.study, kind, key, queued_at=self.now, report_id=report_id, country=self.country
        )

    def _is_due(self, last: Mail, report: StudyReport, settings: StudySettings) -> bool:
        if settings.mail == "every" or (report.forecast.state in FINAL and not report.open_milestones):
            return True
        assert last.report_id is not None
        mailed = load_report(self.store, last.report_id)
        *_, newest = (mail for mail in mails.mails_of(self.store) if mail.country == last.country)
        # The alert of a silence goes out beside its report, and holds no later one back.
        follows_an_alert = newest != last and not (
            mailed.silence and report.silence and newest.kind == "stale"
        )
        replaces_unsent_mail = self.portfolio.settings.email and last in mails.pending(self.store)
        if follows_an_alert or replaces_unsent_mail or _has_news(mailed, report, last.country):
            return True
        if settings.mail == "weekly":
            return report.forecast.as_of - mailed.forecast.as_of >= WEEK
        own_move = _country_moved_by(mailed, report, last.country)
        return own_move >= settings.material_days or is_material_change(mailed, report, settings)


def _has_news(mailed: StudyReport, now: StudyReport, country: str | None) -> bool:
    """Says whether something has happened that is mailed whatever the `mail` setting."""

    def stage(report: StudyReport) -> tuple[object, ...]:
        reached = [name for name, one in report.milestones.items() if one.events and one.reached_on]
        is_in_follow_up = bool(report.open_milestones) and report.forecast.state in FINAL
        return bool(report.silence), is_in_follow_up, reached

    def shortages_and_results(report: StudyReport) -> set[object]:
        depots = [one.depot for one in report.supply.at_risk] if report.supply else []
        return {*depots, *((one.name, one.by, one.result) for one in report.checkpoints if one.result)}

    for_the_study = shortages_and_results(now) - shortages_and_results(mailed)
    return stage(now) != stage(mailed) or bool(for_the_study and not country)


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
