"""Keeps the countries' pages and mail in step with the latest report and with `country_recipients`.

That setting is in no key, so a change to it makes no new report, and no mail to anybody else.
"""

from trialpace.records.edition import edition_of, no_such_country
from trialpace.records.names import names_country
from trialpace.records.report import StudyReport
from trialpace.records.settings.study import StudySettings
from trialpace.reports.edition import edition_page
from trialpace.tasks.deliver.outbox import retire_outdated
from trialpace.tasks.deliver.queueing import queue_report, standing_mail
from trialpace.tasks.files import write_page
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.results import ReportHead


def publish_editions(run: StudyRun, latest: StudyReport | None, *, is_old: bool) -> None:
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


def queue_editions(run: StudyRun, head: ReportHead | None, latest: StudyReport | None) -> None:
    """Mails the latest report to the countries that were added since it was made, and retires old mail."""
    study, settings = run.study, run.settings
    earlier = [mail for mail in mails.mails_of(run.store) if mail.country]
    if not (earlier or settings.country_recipients):
        return
    with transaction(run.store):
        if head and latest and head.for_mail:
            # After a withdrawal the latest report is an older one, which is not mailed again.
            had = {mail.country for mail in earlier if (mail.report_id or 0) >= head.id}
            added = [country for country in latest.countries if country not in had]
            has_server = study.portfolio.settings.email is not None
            queue_report(run.store, latest, head.id, head.news_key, settings, has_server, run.now, added)
        for country in dict.fromkeys(mail.country for mail in earlier):
            current = standing_mail(run.store, study.id, settings, country)
            addressees = settings.addressees_of(country)
            retire_outdated(run.store, study.portfolio, study.id, current, addressees, country)


def unknown_editions(settings: StudySettings, report: StudyReport | None) -> list[str]:
    """Tells of each name in `country_recipients` that is none of the report's countries."""
    return [
        f"country_recipients: {no_such_country(report, name)} Until then, its recipients get nothing."
        for name, recipients in settings.country_recipients.items()
        if report and recipients and not any(names_country(name, country) for country in report.countries)
    ]
