"""Words a study's status in a line, and for Prefect's UI."""

import re

from trialpace.records.outcome import ForecastSummary, StudyStatus
from trialpace.records.wording import one_line, probability
from trialpace.reports.labels import SEVERITIES


def headline(status: StudyStatus) -> str:
    """Sums a study up, as in "at risk, 412 of 600 on 2026-03-31, likely finish 2026-11-02"."""
    forecast, cells = status.forecast, status_row(status)
    notes = [] if status.state == "recruiting" else [status.state.replace("_", " ")]
    notes += ["in shadow mode"] if status.shadow else []
    if forecast is None:
        return ", ".join([(status.trouble or "no forecast").upper(), *notes])
    parts = [cells["Status"], *(note for note in notes if note != forecast.status)]
    parts.append(f"{cells['Enrolled']} on {cells['As of']}")
    parts += [f"{name.lower()} {cells[name]}" for name in ("Likely finish", "Chance on time") if cells[name]]
    if forecast.state == "forecast" and forecast.verdict in ("slowing", "rising"):
        parts.append(forecast.verdict)
    return (f"{status.trouble.upper()}; last forecast: " if status.trouble else "") + ", ".join(parts)


def status_markdown(status: StudyStatus) -> str:
    """Writes a study's summary: its headline, its trouble and its findings."""
    lines = [f"## {_plain(status.title)}", "", _plain(headline(status)), "", _plain(status.message or ""), ""]
    unsaid = [one for one in status.findings if one.message not in (status.message or "")]
    return "\n".join([*lines, *(f"- {SEVERITIES[one.severity]}: {_plain(one.message)}" for one in unsaid)])


def status_row(status: StudyStatus) -> dict[str, str]:
    """Writes a study's line of the portfolio's table."""
    forecast = status.forecast
    finish = forecast and forecast.state == "forecast" and (forecast.completion["0.5"] or "not in sight")
    on_time = forecast.shown_chance if forecast and finish else None
    return {
        "Study": _plain(status.study),
        "Status": _state(forecast) if forecast else "",
        "Trouble": status.trouble or "",
        "Enrolled": f"{forecast.enrolled:,} of {forecast.target:,}" if forecast else "",
        "As of": str(forecast.as_of) if forecast else "",
        "Likely finish": str(finish or ""),
        "Chance on time": "" if on_time is None else probability(on_time),
    }


def _state(forecast: ForecastSummary) -> str:
    return forecast.status.replace("_", " ") + ", milestone at risk" * forecast.milestone_at_risk


def _plain(text: str) -> str:
    """Escapes users' text, so that Markdown makes no link, image or tag of it.

    The harmless marks in "A_1" and "R&D" stay as they are, because a table's cell may be shown as plain text.
    """
    return re.sub(r"[\\`*\[\]<>|#~]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)", r"\\\g<0>", one_line(text))
