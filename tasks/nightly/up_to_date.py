"""Tells whether a study is up to date, and notes its failures, without opening its store."""

import datetime as dt
from contextlib import suppress

from trialpace.records.errors import InputError
from trialpace.records.outcome import ForecastSummary, StudyStatus
from trialpace.records.status import ENDED
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.config.settings import history_stamps
from trialpace.tasks.files import file_stamp, key_of, list_inbox, locked
from trialpace.tasks.nightly.inbox import listing_key
from trialpace.tasks.sources.state import fetch_failure
from trialpace.tasks.store.status_file import (
    StatusFile,
    latest_report_file,
    read_status,
    read_status_file,
    store_key,
    write_status_file,
)


def settings_key(study: StudyFolder) -> str:
    """Changes with the study's settings, each file that they name, its folder, and a fetch's failure."""
    has_server = study.portfolio.settings.email is not None
    settings = study.settings()
    files = file_stamp(study.site_list), file_stamp(study.stock_file), *history_stamps(settings)
    stamps = files if settings.needs_exports else ()
    return key_of(
        settings.model_dump(mode="json"), stamps, has_server, fetch_failure(study, settings), study.path
    )


def has_its_files(study: StudyFolder, forecast: ForecastSummary | None) -> bool:
    if forecast is None:
        return True
    names = [f"{name}.{extension}" for name in (forecast.as_of, "latest") for extension in ("html", "json")]
    return latest_report_file(study).exists() and all((study.reports / name).exists() for name in names)


def up_to_date_status(study: StudyFolder, now: dt.datetime) -> StudyStatus | None:
    """Returns the study's status if nothing has happened that a run would act on."""
    saved = read_status_file(study.storage)
    if saved is None or (saved.stale_at and saved.stale_at <= now):
        return None
    if saved.made_at and saved.made_at > now + dt.timedelta(hours=1):  # The clock was ahead.
        return None
    unsent = {mail.file for mail in saved.status.mail if mail.state == "pending"}
    with suppress(InputError, OSError):
        inbox_key = saved.inbox_key if saved.ignores_inbox else _inbox_key(study)
        keys = settings_key(study), inbox_key, store_key(study.storage)
        if (
            keys == (saved.settings_key, saved.inbox_key, saved.store_key)
            and has_its_files(study, saved.status.forecast)
            and all((study.portfolio.outbox / name).exists() for name in unsent)
        ):
            return saved.status
    return None


def failed_status(study: StudyFolder, message: str) -> StudyStatus:
    """Marks the study's status as failed. Its last good forecast stands."""
    return read_status(study).model_copy(update={"trouble": "failed", "message": message})


def note_failure(study: StudyFolder, message: str) -> None:
    """Leaves a status that is true of no settings, so that the next run tries again."""
    with locked(study.storage.lock, wait_seconds=10):
        before = read_status_file(study.storage)
        status, recipients, inbox_key = (
            failed_status(study, message),
            before.recipients if before else study.portfolio.settings.alerts.recipients,
            None,
        )
        with suppress(InputError):
            settings = study.settings()
            known = {"title": settings.title or study.id, "shadow": settings.shadow}
            # A study that was opened again raises alerts again.
            if status.state in ENDED and settings.state not in ENDED:
                known["state"] = settings.state
            status, recipients = status.model_copy(update=known), settings.alerted(study.portfolio.settings)
        # Under a faulty portfolio.toml a drop stays unseen, so that `serve` comes back to it.
        with suppress(OSError):
            inbox_key = None if study.portfolio.fault else _inbox_key(study)
        failures = before.failures + (before.status.trouble != "failed") if before else 1
        saved = StatusFile(status=status, recipients=recipients, inbox_key=inbox_key, failures=failures)
        write_status_file(study.storage, saved)


def _inbox_key(study: StudyFolder) -> str:
    return listing_key(study.inbox, list_inbox(study.inbox))
