"""Chooses the columns: as the settings say, else as the study remembers, else by their names."""

import re
from collections.abc import Collection, Mapping, Sequence

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings, setting
from trialpace.records.names import key
from trialpace.records.wording import listed, quoted
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.column_names import NAMES_BY_ROLE
from trialpace.tasks.ingest.counts import ONE_EACH, detect_count
from trialpace.tasks.ingest.date_text import is_date, read_date
from trialpace.tasks.ingest.dates import WEEK, WEEKS_ARE_NO_DATES
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.privacy import personal_column
from trialpace.tasks.ingest.table import Table

_ONLY_WHEN_NAMED = ("cohort", "screened", "screen_outcome", "screen_failed")

Columns = dict[str, str | None]
"""An export's columns by role. The subject, site, country and date always have an entry, if only None."""

_MAX_CANDIDATES = 40
_SOUNDS_LIKE_A_DATE = re.compile(r"date|datum|(?:dat|dtc?|dtm)$")
_BIRTH = re.compile(r"birth|brth|^dob|geburt|naissance")


class UnclearDate(InputError):
    """No column is clearly the enrollment date."""

    def __init__(self, message: str, candidates: Mapping[str, int] | None = None) -> None:
        super().__init__(message)
        self.candidates = dict(candidates or {})
        """The columns that hold dates, and how many subjects each would count."""
        self.columns: dict[str, str | None] = {}
        self.layout = ""
        self.subjects = 0
        self.by_site: dict[str, int] = {}


def choose_columns(layout: Layout, settings: ExportSettings, remembered: Mapping[str, str | None]) -> Columns:
    table, one_each = layout.table, settings.count == ONE_EACH

    def known(role: str) -> str | None:
        if given := getattr(settings, role):
            return table.require(given, f"the {role}")
        return table.find(remembered.get(role) or "")

    chosen = {role: known(role) for role in (*NAMES_BY_ROLE, "date")}
    chosen["count"] = None if one_each else known("count")
    for role in _ONLY_WHEN_NAMED:
        if given := getattr(settings, role):
            chosen[role] = table.require(given, f"the setting {role}")
    if "screened" in chosen and layout.columns.get("screen_failed"):
        chosen.setdefault("screen_failed", layout.columns["screen_failed"])

    for role, names in NAMES_BY_ROLE.items():
        if chosen[role] is None and not (role == "subject" and chosen["count"]):
            chosen[role] = layout.columns.get(role, _first_named(table, names, chosen.values()))
    if not (chosen["subject"] or chosen["count"]):
        study_id = None if "subject" in layout.columns else _study_id_of_subjects(table)
        chosen["subject"] = study_id or _site_with_subjects(table, chosen["site"])
    chosen["date"] = chosen["date"] or layout.columns.get("date") or clear_date(layout, chosen.values())
    if not (chosen["count"] or one_each):
        chosen["count"] = detect_count(layout, settings, chosen, subject_is_known=bool(known("subject")))
    if chosen["count"] is None:
        del chosen["count"]
    for role, column in chosen.items():
        if column:
            _check_column(table, role, column, chosen["subject"], is_named=bool(getattr(settings, role)))
    return chosen


def _first_named(table: Table, names: Sequence[str], taken: Collection[str | None]) -> str | None:
    """Finds the first of these names among the columns, else their labels, else within a group."""
    by_key = {key(column): column for column in reversed(table.header)}
    by_label = {key(label): column for column, label in table.labels.items()}
    ungrouped = reversed(column_names.without_groups(table.header).items())
    in_group = {key(name): column for column, name in ungrouped if key(name) != "id"}
    found = (index[name] for index in (by_key, by_label, in_group) for name in names if name in index)
    return next((column for column in found if column not in taken), None)


def _study_id_of_subjects(table: Table) -> str | None:
    """Finds a "study id" that differs from row to row, as many a study calls its subjects' numbers."""
    ids = table.sample(column := table.find("study id", "study number", "study no", "trial id"))
    return column if len(set(ids)) > max(len(ids) / 2, 1) else None


def _site_with_subjects(table: Table, site: str | None) -> str | None:
    """Gives the site's column if it holds ids such as 701-1015, which name the subject too."""
    ids = table.sample(site) if column_names.role_of(site or "") == "subject" else []
    form = r"\w[-_/]\w*\d" if len(set(ids)) == len(ids) else r"\d[-_/]\d"
    return site if any(re.search(form, cell) for cell in ids) else None


def _check_column(table: Table, role: str, column: str, subject: str | None, is_named: bool) -> None:
    """Refuses a column that has a different twin, or whose name says that it must not be printed."""
    twin, first = f"{column} (2)", table.peek()
    if role in NAMES_BY_ROLE and not is_named and twin in first and first[column] != first[twin]:
        raise InputError(
            f"{table.name} has two different columns called {quoted(column)}. Choose that or "
            f"{quoted(twin)} with {setting(role, 'COLUMN')}."
        )
    personal = any(map(column_names.is_personal, (column, table.labels.get(column, ""))))
    # An id may start with its site.
    is_label = role in ("country", "cohort") or (role == "site" and column != subject)
    if (personal and role != "subject") or (is_label and column_names.identifies(column)):
        raise personal_column(table.place(column), role)


def clear_date(layout: Layout, taken: Collection[str | None] = ()) -> str | None:
    """Finds the one randomization date, else the one enrollment date, else a lone column called "date"."""
    table = layout.table
    first = table.peek()
    eligible = _eligible(layout, taken)
    dated = [column for column in eligible if _holds_dates(table.sample(column))]
    ungrouped = column_names.without_groups(table.header)
    for rank in (0, 1):
        matches = [
            column
            for column in eligible
            if any(
                column_names.date_rank(name, column in dated or _holds_serials(first.get(column, ()))) == rank
                for name in (
                    re.sub(r" \(\d+\)$", "", column),
                    ungrouped.get(column, column.rpartition(".")[2]),
                    table.labels.get(column, ""),
                )
            )
        ]
        if len(matches) > 1:  # Such as a date beside its time of day.
            matches = [column for column in matches if column in dated or not any(first.get(column, ()))]
            matches = [column for column in matches if not key(column).endswith("utc")] or matches
        if matches:
            return matches[0] if len(matches) == 1 else None
    plain = [column for column in eligible if key(column) in column_names.PLAIN_DATE]
    plain = [column for column in plain if column in dated] or plain
    return plain[0] if len(plain) == 1 and set(dated) <= set(plain) else None


def _eligible(layout: Layout, taken: Collection[str | None]) -> list[str]:
    """Lists the columns that may be the enrollment date, going by their names."""
    return [
        column
        for column in layout.table.header
        if column not in taken
        and not _BIRTH.search(key(column + layout.table.labels.get(column, "")))
        and not column_names.is_birth_date(column)
        and not (layout.never_the_date and layout.never_the_date.fullmatch(column))
    ]


def _holds_dates(values: Sequence[str]) -> bool:
    filled = list(dict.fromkeys(values))[:8]
    return 2 * sum(map(is_date, filled)) >= len(filled) > 0


def _holds_serials(values: Sequence[str]) -> bool:
    return any(values) and all(read_date(value).kind == "day" for value in values[:8] if value)


def date_candidates(layout: Layout, chosen: Columns) -> dict[str, int]:
    """Lists the columns that hold dates, with the number of subjects that each would count."""
    table = layout.table
    subject = chosen["subject"]
    eligible = _eligible(layout, [column for role, column in chosen.items() if role != "date"])
    named = [column for column in eligible if _SOUNDS_LIKE_A_DATE.search(key(column))]
    likely = [column for column in eligible if _holds_dates(table.sample(column))]
    ranked = sorted(dict.fromkeys(likely + named), key=lambda column: not re.search("rand|enr", key(column)))
    columns = ranked[:_MAX_CANDIDATES]
    text = table.read(*columns, subject).text
    counts = {}
    for column in columns:
        kinds = {value: read_date(value, table.date_origin).kind for value in text[column].unique().tolist()}
        dated = text[column].map(kinds).isin(["day", "month", "either order"])
        if dated.any():
            counts[column] = int(text.loc[dated, subject].nunique() if subject else dated.sum())
    return counts


def unclear_date(layout: Layout, candidates: Mapping[str, int]) -> UnclearDate:
    table = layout.table
    if not candidates and table.has("year") and (week := next(filter(WEEK.search, table.header), None)):
        return UnclearDate(
            f"{table.name} has week numbers in {quoted(week)}, and no dates. {WEEKS_ARE_NO_DATES}"
        )
    if not candidates:
        expected = f" ({layout.date_hint})" if layout.date_hint else ""
        return UnclearDate(
            f"{table.name} has no enrollment date: no column holds such dates.{table.columns_in_words()} "
            f"Export it again with the date of randomization or enrollment{expected}."
        )
    choices = listed(
        [f"{quoted(column)} ({count:,})" for column, count in candidates.items()], _MAX_CANDIDATES
    )
    return UnclearDate(
        f"{table.name}: no column is clearly the enrollment date. These hold dates, for this many subjects: "
        f"{choices}. Choose one with {setting('date', 'COLUMN')}.",
        candidates,
    )
