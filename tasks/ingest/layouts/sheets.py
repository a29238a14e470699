"""Joins the sheets or files that each hold some of the subjects, such as one for each site.

They are joined on the columns that are used. A table with further subjects is joined or asked about, never
dropped.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import key, loose_site_key
from trialpace.records.wording import quoted
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.column_names import NAMES_BY_ROLE
from trialpace.tasks.ingest.columns import clear_date
from trialpace.tasks.ingest.date_text import is_date, read_date
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.table import Cells, Table, names_of, series_of
from trialpace.tasks.ingest.vocabulary import SCREEN_FAILURE

SHEET = "Sheet"
"""The column that holds each row's sheet."""

_OF_THE_UNENROLLED = re.compile(
    r"(?:declin|refus|ineligib|not(?:enrol|random|eligib))\w*"
    r"|(?:deleted|duplicates?|test|example)(?:subjects|patients|records|data)?"
)
_OF_SCREENING = re.compile(r"(?:pre)?screen(?:ing|ed)?(?:log|list|tracker|subjects|patients)?\d*(?:csv)?")
_OF_FOLLOW_UP = re.compile(r"death|died|event|visit|withdr|dropout|contact|follow|progress|consent|birth|dob")
_NO_SITE = re.compile(
    r"(?i)^(?:sheet|tabelle|feuil|hoja|blad|page)\W*\d*$|(?:19|20)\d\d|\d ?mg"
    r"|\b(?:q[1-4]|week|month|year|arm|group|cohort|placebo|control|active|treatment|intervention)\b"
    r"|^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
)
"""The names of sheets that split a study by time or by treatment."""


def alternatives(name: str) -> list[str]:
    """Reads a setting such as "Rand date or Entered"."""
    return [name, *name.split(" or ")]


def column_called(table: Table, name: str | None) -> str | None:
    return table.find(*alternatives(name)) if name else None


def is_of_the_unenrolled(table: Table) -> bool:
    """Tells whether a table's name says that its subjects do not count."""
    name = table.short_name
    return bool(SCREEN_FAILURE.fullmatch(name) or _OF_THE_UNENROLLED.fullmatch(key(name)))


@dataclass(frozen=True)
class _Part:
    table: Table
    columns: Mapping[str, str]
    """Its own columns of subjects, sites, countries and dates, as far as it has them."""

    @cached_property
    def dates_by_id(self) -> dict[str, tuple[int, ...]]:
        """Gives each date's numbers, sorted so that its spelling does not matter. The year is 0 for none."""
        subject, date = self.columns.get("subject"), self.columns.get("date")
        cells = self.table.read(subject, date)
        days = (read_date(cell, self.table.date_origin) for cell in cells.of(date))
        return {
            one: (day.year, *sorted((day.month, day.day)))
            for one, day in zip(cells.of(subject), days, strict=True)
            if one
        }

    @property
    def sites(self) -> set[str]:
        return set(self.table.sample(self.columns.get("site")))

    @cached_property
    def likely_date(self) -> str | None:
        dated = (
            column
            for column, cells in self.table.peek().items()
            if any(map(is_date, cells)) and not column_names.is_birth_date(column)
        )
        return self.columns.get("date") or next(dated, None)

    @property
    def date_rank(self) -> int | None:
        return column_names.date_rank(self.columns.get("date", ""), holds_dates=True)


def _part(layout: Layout, named: Mapping[str, str | None], like: _Part | None = None) -> _Part:
    """Finds a table's columns: those `named`, else those of the table it is `like`, else by their names."""
    table, theirs = layout.table, like.columns if like else {}
    columns = {
        role: column_called(table, named.get(role))
        or table.find(theirs.get(role, ""), *NAMES_BY_ROLE.get(role, ()))
        or (clear_date(layout) if role == "date" else None)
        for role in (*NAMES_BY_ROLE, "date")
    }
    return _Part(table, {role: column for role, column in columns.items() if column})


def joined(
    chosen: Sequence[Layout], others: Sequence[Layout], settings: ExportSettings, date: str | None
) -> Layout:
    """Makes one layout of the `chosen` tables, and of those `others` that hold further subjects."""
    named = {role: getattr(settings, role) for role in NAMES_BY_ROLE} | {"date": date}
    first = _part(chosen[0], named)
    parts = [first, *(_part(layout, named, first) for layout in chosen[1:])]
    is_listing = chosen[0].name == "table" and "date" in first.columns
    layout = chosen[0]
    if is_listing and "subject" in first.columns:
        others = [*chosen[1:], *others]
        parts = [part for part in parts if _is_like(part, first, named) or part is first]
        rest = [_part(one, named, first) for one in others if all(one.table is not p.table for p in parts)]
        further, questions = _further_parts(parts, rest, named, settings)
        parts += further
        layout = replace(layout, questions=tuple(questions))
    _refuse_overlap(parts, is_listing)
    by_sheet = key(settings.site or "") == key(SHEET) and "site" not in first.columns
    renamed = any(
        name and column_called(first.table, name) != first.table.find(name) for name in named.values()
    )
    if len(parts) == 1 and not (by_sheet or renamed):
        return layout
    if not is_listing:
        return replace(layout, table=_stacked(parts, {}, settings), parts=tuple(p.table for p in parts))
    names = {role: column for part in reversed(parts) for role, column in part.columns.items()}
    names |= {role: name for role in names if (name := named[role]) and " or " in name}
    if by_sheet or ("site" not in names and _sheets_are_sites(parts)):
        names["site"] = SHEET
    return replace(
        layout,
        table=_stacked(parts, names, settings),
        parts=tuple(part.table for part in parts),
        columns={role: name for role, name in names.items() if role in ("subject", "site", "date")},
    )


def _is_like(part: _Part, first: _Part, named: Mapping[str, str | None]) -> bool:
    """Tells whether a table has subjects, and a date that means what the first table's does."""
    if not {"subject", "date"} <= part.columns.keys():
        return False
    same_name = column_called(part.table, named["date"]) or part.table.find(first.columns["date"])
    return bool(same_name) or (part.date_rank is not None and part.date_rank == first.date_rank)


def _further_parts(
    parts: Sequence[_Part], rest: Sequence[_Part], named: Mapping[str, str | None], settings: ExportSettings
) -> tuple[list[_Part], list[Finding]]:
    """Finds the other tables that hold further subjects, and asks about any that is not understood."""
    first, further, questions = parts[0], [], []
    skipped_sheets = {one.table.name: one for part in parts for one in part.table.skipped_sheets}
    unread = [_part(Layout("table", one.table), named, first) for one in skipped_sheets.values()]
    for part in (*rest, *unread):
        if not (subject := _column_of_further_subjects(part, parts)):
            continue
        if why := skipped_sheets.get(part.table.name):
            questions.append(_question(part.table, f"it {why.cause}", why.remedy, settings))
        elif _is_like(part, first, named):
            further.append(part)
        else:
            role = "date" if "subject" in part.columns else "subject"
            remedy, theirs = "add that column", subject if role == "subject" else part.likely_date
            if theirs:
                both = f"{named[role] or first.columns[role]} or {theirs}"
                remedy = f"name both columns with {setting(role, both)}"
            cause = f"it has no column {quoted(first.columns[role])}"
            questions.append(_question(part.table, cause, remedy, settings))
    return further, questions


def _column_of_further_subjects(part: _Part, parts: Sequence[_Part]) -> str | None:
    """Finds a table's column of subjects, unless it has none or only says more of the known subjects."""
    first, table, cells = parts[0], part.table, part.table.peek()
    lacks_only_columns = set(map(key, table.header)) < set(map(key, first.table.header))
    if not (part.likely_date or lacks_only_columns):
        return None
    if is_of_the_unenrolled(table) or _OF_SCREENING.fullmatch(key(table.short_name)):
        return None
    known = {one for each in parts for one in each.dates_by_id}
    # Any number is formed like a numbered subject, so that counts only beside a date of enrollment.
    forms = {series_of(one) for one in known if part.date_rank is not None or not one.isdigit()}
    subject = part.columns.get("subject") or next(
        (
            column
            for column, values in cells.items()
            if 2 * sum(series_of(v) in forms for v in values) > len(values)
        ),
        None,
    )
    if not subject or not (ids := [one for one in cells[subject] if one]):
        return None
    own = set(map(loose_site_key, ids))
    in_common = len(own & set(map(loose_site_key, known)))
    # One subject who moved may be on two sheets.
    is_new = in_common < max(len(own) / 10, min(2, len(own) / 2))
    numbers_again = (
        "1" in own
        and len(own) == len(ids)
        and (lacks_only_columns or len(table.header) == len(first.table.header))
        and not part.sites & {site for each in parts for site in each.sites}
        and not _OF_FOLLOW_UP.search(key(f"{part.likely_date} {table.short_name}"))
    )
    return subject if is_new or numbers_again else None


def _question(table: Table, cause: str, remedy: str, settings: ExportSettings) -> Finding:
    so_far = f"{settings.table} or" if (settings.table or "").startswith("not ") else "not"
    message = (
        f"{table.name} seems to hold further subjects, but {cause}. If they are enrolled, {remedy}. If they "
        f"are not, leave it out with {setting('table', f'{so_far} {table.short_name}')}."
    )
    return finding("error", "sheet_not_read", message)


def _refuse_overlap(parts: Sequence[_Part], is_listing: bool) -> None:
    """Refuses tables with different columns that may each hold the same enrollments."""
    if len({frozenset(map(key, part.table.header)) for part in parts}) == 1:
        return
    roles = parts[0].columns.keys()
    if is_listing and "subject" in roles:
        repeats = _repeats(parts)
        overlap = 2 * len(repeats) > min(len(part.dates_by_id) or len(repeats) for part in parts)
        if not overlap or _numbers_start_again(parts):
            return
    elif is_listing and all(part.date_rank is not None and part.columns.keys() == roles for part in parts):
        return
    raise InputError(
        f"{names_of([part.table for part in parts], 8)} could each hold the enrollments. Give one file, name "
        f"its date column with --date, or choose with {setting('table', 'NAME')}."
    )


def _repeats(parts: Sequence[_Part]) -> list[bool]:
    """Tells, for each id that has a date in two tables, whether the dates are the same."""
    pairs = (
        (one.dates_by_id[subject], other.dates_by_id[subject])
        for one, other in combinations(parts, 2)
        for subject in one.dates_by_id.keys() & other.dates_by_id.keys()
    )
    return [ours == theirs for ours, theirs in pairs if ours[0] and theirs[0]]


def _numbers_start_again(parts: Sequence[_Part]) -> bool:
    """Tells whether the tables' ids repeat for other subjects. In copies, the dates repeat as well."""
    repeats = _repeats(parts)
    return 2 * sum(repeats) < len(repeats) and any(part.date_rank is not None for part in parts)


def _sheets_are_sites(parts: Sequence[_Part]) -> bool:
    """Tells whether sheets are named as sites, or each numbers its subjects anew or under its own prefix."""
    titles = [part.table.short_name for part in parts]
    if len(set(titles)) < len(titles) or any(part.table.format != "workbook" for part in parts):
        return False
    if all(map(column_names.sounds_like_a_site, titles)):
        return True
    prefixes = [
        {re.sub(r"[-_/. ]?\d+$", "", one) for one in part.dates_by_id} for part in parts if part.dates_by_id
    ]
    own_prefixes = all(len(own) == 1 for own in prefixes) and len(set().union(*prefixes)) == len(prefixes) > 1
    return not any(map(_NO_SITE.search, titles)) and (own_prefixes or _numbers_start_again(parts))


def _stacked(parts: Sequence[_Part], names: Mapping[str, str], settings: ExportSettings) -> Table:
    """Makes one table, in which each role's column has its name in `names`.

    A column that a part lacks is blank there, but its sheet's name stands in for a site.
    """
    tables, site, subject = [part.table for part in parts], names.get("site"), names.get("subject")
    header = {key(name): name for name in names.values()}
    sources: list[dict[str, str]] = []
    for part in parts:
        own = {names[role]: column for role, column in part.columns.items() if role in names}
        for column in part.table.header:
            if column not in own.values():
                own.setdefault(header.setdefault(key(column) or column, column), column)
        sources.append(own)
    for condition in filter(None, (header.get(key(name)) for name in settings.where)):
        for table, own in zip(tables, sources, strict=True):
            if condition not in own:
                cause = f"it has no column {quoted(condition)}"
                raise InputError(_question(table, cause, "add that column", settings).message)
    is_site = site == SHEET or all(len(part.sites) <= 1 for part in parts)
    numbered_apart = site == SHEET and subject and not all(_repeats(parts))
    name, about = _about_joining(tables, names)

    def load(columns: Sequence[str]) -> Cells:
        texts, findings = [], list(about)
        for table, own in zip(tables, sources, strict=True):
            cells = table.read(*map(own.get, columns))
            text = pd.DataFrame({column: cells.of(own.get(column)) for column in columns}, cells.text.index)
            if site in columns and site not in own and is_site:
                text[site] = pd.Series(table.short_name, text.index, "str")
            if numbered_apart and subject in columns:
                text[subject] = text[subject].mask(
                    text[subject] != "", f"{table.short_name}-" + text[subject]
                )
            texts.append(text)
            findings += cells.findings
        return Cells(pd.concat(texts), tuple(findings))

    @cache
    def peek() -> Mapping[str, Sequence[str]]:
        firsts = [(table.peek(), own) for table, own in zip(tables, sources, strict=True)]
        return {
            column: [cell for first, own in firsts for cell in first.get(own.get(column, ""), ())]
            for column in header.values()
        }

    return replace(tables[0], name=name, header=tuple(header.values()), load=load, peek=peek)


def _about_joining(tables: Sequence[Table], names: Mapping[str, str]) -> tuple[str, list[Finding]]:
    """Names the joined table, and says how it was read. Sheets are only counted, as they may be arms."""
    if len(tables) == 1:
        return tables[0].name, []
    books = {table.name.partition(', sheet "')[0] for table in tables}
    name = f"{books.pop()} ({len(tables)} sheets)" if len(books) == 1 else names_of(tables)
    message = f"Read {name} as one table, each with its own row numbers."
    if names and "site" not in names and tables[0].format == "workbook":
        message += f" If each sheet is a site, say so with {setting('site', SHEET)}."
    if "subject" in names or tables[0].find(*column_names.SUBJECT):
        return name, [finding("info", "tables_joined", message)]
    message += " Without subjects, one that repeats another cannot be seen, and would count twice."
    return name, [finding("warning", "tables_joined", message)]
