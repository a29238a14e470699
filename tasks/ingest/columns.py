"""Chooses the columns: as the settings say, else as the study remembers, else by their names."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings, setting
from trialpace.records.names import key
from trialpace.records.wording import listed, quoted, quoted_list
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.date_text import is_date, read_date
from trialpace.tasks.ingest.dates import WEEK, WEEKS_ARE_NO_DATES
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.privacy import personal_column
from trialpace.tasks.ingest.table import Table

_DETECTED_BY_NAME = {
    "subject": column_names.SUBJECT,
    "site": column_names.SITE,
    "country": column_names.COUNTRY,
}
"""A further role needs an entry here, a setting of the same name, and a use in `enrollments.py`."""

_ONLY_WHEN_NAMED = ("cohort", "screened", "screen_outcome", "screen_failed")

ONE_EACH = "1"
"""As the setting `count`, it says that each row is one subject."""

_MAX_CANDIDATES = 40
_SOUNDS_LIKE_A_DATE = re.compile(r"date|datum|(?:dat|dtc?|dtm)$")
_BIRTH = re.compile(r"birth|brth|^dob|geburt|naissance")
_FLAG_NAMES = ("enrolled", "randomized", "randomised", "recruited")
_OF_ONE_SUBJECT = re.compile(r"age(?:years|at\w+)?|sex|gender|race|ethnicity|weight|height|bmi|dob|initials")
_RUNNING_TOTAL = re.compile(r"cumulative|cumul|^cum|runningtotal|todate$|^total")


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


@dataclass(frozen=True)
class Columns:
    by_role: dict[str, str | None]
    date_is_guess: bool

    def __getitem__(self, role: str) -> str | None:
        return self.by_role.get(role)


def choose_columns(layout: Layout, settings: ExportSettings, remembered: Mapping[str, str | None]) -> Columns:
    table = layout.table
    by_key = {key(column): column for column in reversed(table.header)}
    by_label = {key(label): column for column, label in table.labels.items()}

    ungrouped = [(key(name), column) for column, name in column_names.without_groups(table.header).items()]
    in_group = {name: column for name, column in reversed(ungrouped) if name != "id"}

    one_each = settings.count == ONE_EACH

    def known(role: str) -> str | None:
        if role == "count" and one_each:
            return None
        if given := getattr(settings, role):
            return table.require(given, f"the {role}")
        return table.find(remembered.get(role) or "")

    chosen = {role: known(role) for role in (*_DETECTED_BY_NAME, "date", "count")}
    chosen |= {
        role: table.require(given, f"the setting {role}")
        for role in _ONLY_WHEN_NAMED
        if (given := getattr(settings, role))
    }
    if "screened" in chosen and layout.columns.get("screen_failed"):
        chosen.setdefault("screen_failed", layout.columns["screen_failed"])
    for role, aliases in _DETECTED_BY_NAME.items():
        if role == "subject" and chosen["count"]:
            continue
        if chosen[role] is None and role in layout.columns:
            chosen[role] = layout.columns[role]
        elif chosen[role] is None:
            found = (
                index[alias] for index in (by_key, by_label, in_group) for alias in aliases if alias in index
            )
            chosen[role] = next((column for column in found if column not in chosen.values()), None)
    if chosen["subject"] is None and not chosen["count"] and "subject" not in layout.columns:
        # Many a study calls its subjects' numbers the study id.
        own = table.find("study id", "study number", "study no", "trial id")
        ids = [cell for cell in table.peek()[own] if cell] if own else []
        chosen["subject"] = own if len(set(ids)) > max(len(ids) / 2, 1) else None
    site = chosen["site"]
    if site and not (chosen["subject"] or chosen["count"]) and column_names.role_of(site) == "subject":
        # Ids such as 701-1015 name both.
        ids = [cell for cell in table.peek().get(site, ()) if cell]
        form = r"\w[-_/]\w*\d" if len(set(ids)) == len(ids) else r"\d[-_/]\d"
        chosen["subject"] = site if any(re.search(form, cell) for cell in ids) else None
    guess = chosen["date"] is None and not layout.columns.get("date")
    chosen["date"] = chosen["date"] or layout.columns.get("date") or clear_date(layout, chosen.values())
    detects_count = chosen["count"] is None and not one_each
    if detects_count and chosen["subject"] is None:
        flags = [table.find(name) for name in settings.where if key(name) in _FLAG_NAMES]
        chosen["count"] = layout.columns.get("count") or _count_column(
            table, [column for column in (*chosen.values(), *flags) if column]
        )
        if chosen["count"] and key(chosen["date"] or "") not in column_names.PERIOD:
            _refuse_flag_as_count(table, chosen["count"])
    elif detects_count and key(chosen["subject"] or "") == "id" and not known("subject"):
        _refuse_numbered_counts(table, [column for column in chosen.values() if column])
    if chosen["count"] is None:
        del chosen["count"]
    for role, column in chosen.items():
        if column:
            _check_column(table, role, column, chosen["subject"], is_named=bool(getattr(settings, role)))
    return Columns(chosen, guess)


def _check_column(table: Table, role: str, column: str, subject: str | None, is_named: bool) -> None:
    """Refuses a column that has a different twin, or whose name says that it must not be printed."""
    twin, first = f"{column} (2)", table.peek()
    if role in _DETECTED_BY_NAME and not is_named and twin in first and first[column] != first[twin]:
        raise InputError(
            f"{table.name} has two different columns called {quoted(column)}. Choose that or "
            f"{quoted(twin)} with {setting(role, 'COLUMN')}."
        )
    personal = any(map(column_names.is_personal, (column, table.labels.get(column, ""))))
    # An id may start with its site.
    is_label = role in ("country", "cohort") or (role == "site" and column != subject)
    if (personal and role != "subject") or (is_label and column_names.identifies(column)):
        raise personal_column(f"{table.name}, column {quoted(column)}", role)


def describes_subjects(table: Table) -> bool:
    """Tells whether a table has a column such as age, which no table of counts has."""
    return any(_OF_ONE_SUBJECT.fullmatch(key(column)) for column in table.header)


def _refuse_flag_as_count(table: Table, count: str) -> None:
    """Asks whether a column such as "Enrolled" holds counts, or a yes and no in codes such as 1 and 2."""
    values = {cell.removesuffix(".0") for cell in table.peek().get(count, ())}
    codes = values - {"", "0", "1"}
    if (
        key(count) in _FLAG_NAMES
        and codes not in (set(), {"2", "3"})
        and all(re.fullmatch(r"[23]|8+|9+", code) for code in codes)
        and ("0" not in values or describes_subjects(table))
    ):
        raise InputError(
            f"{table.name}, column {quoted(count)} has so few values that they may be codes for yes and no, "
            f'and not counts. If so, choose the enrolled as in --where "{count}=1", or with where under '
            f"[export] in study.toml. If they are counts, say so with {setting('count', count)}."
        )


def clear_date(layout: Layout, taken: Collection[str | None] = ()) -> str | None:
    """Finds the one randomization date, else the one enrollment date, else a lone column called "date"."""
    table = layout.table
    first = table.peek()
    eligible = [column for column in _eligible(layout) if column not in taken]
    dated = [column for column in eligible if _holds_dates(first.get(column, ()))]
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


def _eligible(layout: Layout) -> list[str]:
    return [
        column
        for column in layout.table.header
        if not _BIRTH.search(key(column + layout.table.labels.get(column, "")))
        and not column_names.is_birth_date(column)
        and not (layout.never_the_date and layout.never_the_date.fullmatch(column))
    ]


def _holds_dates(values: Sequence[str]) -> bool:
    filled = [value for value in dict.fromkeys(values) if value][:8]
    return 2 * sum(map(is_date, filled)) >= len(filled) > 0


def _holds_serials(values: Sequence[str]) -> bool:
    return any(values) and all(read_date(value).kind == "day" for value in values[:8] if value)


def is_running_total(column: str) -> bool:
    return bool(_RUNNING_TOTAL.search(key(column).removeprefix("total")))


def _refuse_numbered_counts(table: Table, taken: Sequence[str]) -> None:
    """Refuses counts beside a bare "id", which may be a subject or the number of a row."""
    count = _count_column(table, taken)
    if count and any(cell.isdecimal() and cell.lstrip("0") not in ("", "1") for cell in table.peek()[count]):
        raise InputError(
            f"{table.name} has both an id and {quoted(count)}, so a row may be one subject or a count. "
            f"Choose with {setting('count', count)}; or else with {setting('count', ONE_EACH)}."
        )


def _numbers_the_rows(column: str, cells: Sequence[str]) -> bool:
    """Tells whether a column such as "N" goes 1, 2, 3, 4, and so is no count."""
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    return (
        key(column) in ("n", "subjects", "patients", "participants")
        and len(numbers) > 3
        and all(after == before + 1 for before, after in pairwise(numbers))
    )


def _count_column(table: Table, taken: Sequence[str]) -> str | None:
    first = table.peek()
    free = [
        column
        for column in table.header
        if column not in taken and not _numbers_the_rows(column, first.get(column, ()))
    ]
    named = [column for column in free if key(column) in column_names.COUNT]
    totals = [column for column in free if _RUNNING_TOTAL.sub("", key(column)) in ("", *column_names.COUNT)]
    for group in (named, totals):
        numeric = [
            c
            for c in group
            if not any(cells := first.get(c, ()))
            or any(re.search(r"\d", v) and not is_date(v) for v in cells)
        ]
        if len(numeric) > 1:
            raise InputError(
                f"{table.name} could have its counts in {quoted_list(numeric)}. "
                f"Choose with {setting('count', 'COLUMN')}."
            )
        if numeric:
            return numeric[0]
    return None


def date_candidates(layout: Layout, chosen: Columns) -> dict[str, int]:
    """Lists the columns that hold dates, with the number of subjects that each would count."""
    table = layout.table
    first = table.peek()
    subject = chosen["subject"]
    taken = [column for role, column in chosen.by_role.items() if role != "date"]
    eligible = [column for column in _eligible(layout) if column not in taken]
    named = [column for column in eligible if _SOUNDS_LIKE_A_DATE.search(key(column))]
    likely = [column for column in eligible if _holds_dates(first.get(column, ()))]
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
