"""Writes a new study's folder: a commented study.toml, its site list, and its first export."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import Export, SiteList
from trialpace.tasks.files import copy_private
from trialpace.tasks.ingest import group_drops

_STUDY_ID = re.compile(r"\w(?:[\w.-]{0,62}\w)?")
_WINDOWS_DEVICE = re.compile(r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\..*)?", re.IGNORECASE)

# Each key that is always shown, with its comment and an example for when it has no value.
_STUDY_KEYS = {
    "target": ("The number of subjects to enroll.", ""),
    "title": ("The study's name in reports and mail.", '"A trial of something"'),
    "deadline": ("The day by which the target should be reached.", "2030-12-31"),
    "planned_sites": ("The final number of sites, those already open included.", "40"),
    "recipients": ("Who gets the report.", '["lead@example.org"]'),
    "model": ("auto, constant, window, trend, procedure or plateau.", '"auto"'),
}
_EXPORT_KEYS = {
    "subject": (
        "The column that identifies the subject. Without one, each row is a subject.",
        '"subject_id"',
    ),
    "site": ("The column that names the site. Without one, the study is one series.", '"site_id"'),
    "country": ("The column that names the country. sites.csv can give it instead.", '"country"'),
    "date": ("The column with the date of enrollment.", '"enrolled_on"'),
    "date_order": ('Whether 03/04/2026 is day-first ("dmy") or month-first ("mdy").', '"dmy"'),
    "where": ("A row counts only when each of these columns holds one of its values.", '{ part = ["B"] }'),
}
_PORTFOLIO = """\
# Settings for all studies. Every one is optional.

# Without an [email] section, mail stays in the outbox folder.
# The password comes from the environment variable TRIALPACE_SMTP_PASSWORD.
# [email]
# host = "smtp.example.org"
# security = "starttls"
# sender = "trialpace@example.org"
# username = "trialpace"

# [digest]
# recipients = ["head@example.org"]

# [schedule]
# cron = "0 2 * * *"
"""


def free_folder(portfolio: Path, study_id: str) -> Path:
    """Gives the folder of a new study, unless its id is unfit or taken."""
    if not _STUDY_ID.fullmatch(study_id) or _WINDOWS_DEVICE.fullmatch(study_id):
        raise InputError(
            f"{study_id!r} cannot be a study's id, which is also its folder's name. Use up to 64 letters, "
            "digits, hyphens and underscores, as in ABC-301."
        )
    folder = portfolio / "studies" / study_id
    if (folder / "study.toml").exists():
        raise InputError(f"{folder / 'study.toml'} exists already. Edit it, or choose another id.")
    return folder


def study_toml(values: Mapping[str, Any], export: Export) -> str:
    """Writes a study.toml with the keys in `values`, and with the columns that were detected."""
    detected = {**export.reading.columns, "date_order": export.reading.date_order}
    reading = {key: value for key, value in detected.items() if value} | values.get("export", {})
    lines = [
        *_section(
            {key: value for key, value in values.items() if key not in ("export", "source")}, _STUDY_KEYS
        ),
        "# How to read the exports in the inbox folder. What is left out is detected.",
        _comment(f"In the first export ({export.reading.layout}), {export.rule}."),
        "[export]",
        *_section(reading, _EXPORT_KEYS),
    ]
    if source := values.get("source"):
        lines += ["", "# Where each run fetches new exports from.", "[source]", *_section(source, {})]
    return "\n".join(lines).replace("\n\n\n", "\n\n").rstrip() + "\n"


def write_study(
    folder: Path, toml: str, exports: Sequence[Path], sites: tuple[Path, SiteList] | None
) -> None:
    """Overwrites nothing. study.toml comes last, so that an interrupted attempt can be repeated."""
    files = {folder / "inbox" / path.name: path for path in exports}
    if len(files) < len(set(exports)):
        raise InputError("Two of the export's files have the same name. Rename one.")
    if len(group_drops(list(files))) > 1:
        raise InputError(
            f"In an inbox, {', '.join(path.name for path in files)} would be taken for separate exports. "
            "Pack them into one ZIP file, or name them alike but for dm and ds, or edc and irt."
        )
    site_file, settings = folder / "sites.csv", folder.parent.parent / "portfolio.toml"
    try:
        site_bytes = _site_csv(*sites) if sites else None
        for place, path in files.items():
            if place.exists() and place.read_bytes() != path.read_bytes():
                raise InputError(f"{place} exists already, with other content. Rename one of the two.")
        if site_bytes and site_file.exists() and site_file.read_bytes() != site_bytes:
            raise InputError(f"{site_file} exists already. Remove it, or leave out --sites.")
        first_study = not folder.parent.exists()
        (folder / "inbox").mkdir(parents=True, exist_ok=True)
        for place, path in files.items():
            if not place.exists():
                copy_private(path, place)
        if site_bytes:
            site_file.write_bytes(site_bytes)
        if first_study and not settings.exists():
            settings.write_text(_PORTFOLIO, encoding="utf-8")
        (folder / "study.toml").write_text(toml, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another place.") from None


def _section(values: Mapping[str, Any], keys: Mapping[str, tuple[str, str]]) -> list[str]:
    lines = []
    for key, (comment, example) in keys.items():
        setting = f"{key} = {_toml(values[key])}" if key in values else f"# {key} = {example}"
        lines += [f"# {comment}", setting, ""]
    return lines + [f"{key} = {_toml(value)}" for key, value in values.items() if key not in keys]


def _comment(text: str) -> str:
    return "# " + "".join(character if character.isprintable() else " " for character in text)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value)


def _site_csv(path: Path, site_list: SiteList) -> bytes:
    """Gives a CSV file as it is, and any other list as CSV in which no text can become a formula."""
    if path.suffix.lower() == ".csv":
        return path.read_bytes()

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(("=", "+", "-", "@")) else value
        if pd.isna(value):
            return ""
        return value.date().isoformat() if isinstance(value, pd.Timestamp) else f"{value:.0f}"

    table, text = site_list.sites.drop(columns="row"), io.StringIO()
    rows = [tuple(table.columns), *table.itertuples(index=False, name=None)]
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode("utf-8-sig")
