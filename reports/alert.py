"""Writes the mail that says why a study has no new report, or why its report is in doubt."""

from trialpace.records import wording
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import Alert, MailContent
from trialpace.reports import silence, summary
from trialpace.reports.document import Document, Section
from trialpace.reports.labels import BADGES
from trialpace.reports.rendering import as_mail
from trialpace.reports.study import finding_lines

# For each kind: the subject's ending, the headline, and what happens next.
_WORDS = {
    "quarantined": (
        "the latest export was not used",
        "The latest export failed its checks, so it was not used.",
        "Pass this to whoever makes the export. Reports resume once a corrected one is in the study's inbox.",
    ),
    "stale": (
        "new data have stopped arriving",
        "New data have stopped arriving, so the forecast is getting old.",
        "Ask whoever makes the export to check that it still runs. Reports resume when a new one arrives.",
    ),
    "silent": (
        "has the study stopped, or is its export stuck?",
        "The export has shown nothing new for longer than chance explains.",
        f"{silence.ASK} Until that is settled, each report gives both readings.",
    ),
    "failed": (
        "no report could be made",
        "No report could be made for this study.",
        "Pass this to whoever runs trialpace. The next run tries again.",
    ),
    "fetch_failed": (
        "its export could not be fetched",
        "The export could not be fetched, so recent enrollments may be missing from the forecast.",
        "Pass this to whoever runs trialpace. The next run tries again.",
    ),
    "withdrawn": (
        "a report was withdrawn",
        "A report was made from a wrong export, and has been withdrawn.",
        "Tell anyone to whom you passed it on. A new report follows as soon as there is a good export.",
    ),
    "held": (
        "a report awaits your review",
        "The likely finish, or a milestone, has moved so far that the new report has been sent to nobody.",
        "Read it, and release it if it is right. Until then, recipients and the digest keep the last report.",
    ),
}


def alert_mail(alert: Alert) -> MailContent:
    cause = next((one.code for one in alert.findings if one.code in ("fetch_failed", "silent")), alert.kind)
    ending, headline, next_step = _WORDS[cause]
    problems = finding_lines(one for one in alert.findings if one.severity == "error")
    others = finding_lines(one for one in alert.findings if one.severity == "warning")
    sections = [
        Section("wrong", "What waits" if alert.kind == "held" else "What is wrong", problems or others),
        Section("next", "What to do", [next_step]),
        Section("also", "Also worth checking", problems and others),
    ]
    export = f" Export: {wording.listing(alert.files)}." if alert.files else ""
    document = Document(
        title=alert.title,
        subtitle="A question about the data" if cause == "silent" else "No new recruitment report",
        badges=[BADGES[alert.kind]],
        headline=headline,
        sections=sections if cause == "silent" else [*sections, _standing(alert.standing)],
        footer=[wording.one_line(f"Sent by trialpace for study {alert.study}.{export}", 400)],
    )
    return as_mail(document, ending)


def _standing(forecast: StudyForecast | None) -> Section:
    if forecast is None:
        return Section("standing", "Meanwhile", ["This study has no earlier forecast."])
    line = (
        f"With data to {wording.day(forecast.as_of)}, {summary.enrolled_of_target(forecast)} were enrolled."
    )
    return Section("standing", "The last good forecast stands", [f"{line} {summary.headline(forecast)}"])
