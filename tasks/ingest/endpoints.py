"""Reads events: a date with its flag, days on study with a flag, or the earliest of several dates.

The rows that count are chosen by their marks, by `where` and by ADTTE's parameter.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DETECTED_EVENT, DateOrder, Export, ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed, key
from trialpace.records.wording import plural, quoted, quoted_list
from trialpace.tasks.ingest.column_names import FOLLOW_UP, SUBJECT, tidy
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.dates import date_column, order_of, read_dates
from trialpace.tasks.ingest.identities import without_entry_number
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.layouts.cdisc import distinguishing_column, is_adtte
from trialpace.tasks.ingest.marks import void_marks
from trialpace.tasks.ingest.selection import choose_rows, holds, select, unmet_conditions
from trialpace.tasks.ingest.table import Table, translated
from trialpace.tasks.ingest.vocabulary import NO, NOTHING, YES, any_case, blank_as_missing

_CENSORING = r"(?:is|was)?(?:cnsr|censor(?:ed|ing)?)"
_FLAG = r"(?:yn|fl|flg|flag|ind|indicator|status|occurred|observed|reached|met)?"
_ANY_FLAG = re.compile(rf"(?:(?:has|had|is|any|primary)?(?:event|evt|endpoint)|{_CENSORING}){_FLAG}")
_EVENT = any_case(r"event|dead|died|death|deceased|progress(?:ed|ion)|relapsed?|recurrence")
_NO_EVENT = any_case(r"censor(?:ed)?|alive|ongoing|no event|event[ -]free")
_DATE_PART = re.compile(r"^date(?:of)?|(?:date|dat|dtc|dtm|dt|on|time|days)$")
_SOUNDS_LIKE_DAYS = re.compile(r"time|days?$|^days|aval")
_VISIT = any_case(r"screening|baseline|.*visit.*|(?:v|day|week|month|cycle) ?-?\d.*")
_FEWEST_TO_DOUBT, _NEARLY_ALL = 10, 0.95
_LONGEST_DAYS = 36_525


@dataclass(frozen=True)
class EventRows:
    """The rows of a table of events that count, known by their position."""

    table: Table
    settings: ExportSettings
    order: DateOrder | None
    text: pd.DataFrame
    row: "pd.Series[int]"
    subject: "pd.Series[str]"
    enrolled_on: "pd.Series[pd.Timestamp]"

    def dates(self, name: str | None) -> pd.DataFrame:
        """Reads a column's `day` and `kind` of date. Without a name, all are missing."""
        cells = self.text[name] if name else pd.Series("", self.text.index, "str")
        column = date_column(self.table, name or "", cells.set_axis(self.row), self.settings)
        order = order_of(column, self.settings.date_order, self.order)
        return read_dates(column, order).set_axis(self.text.index)

    def ask(self, code: str, marked: "pd.Series[bool]", what: str, remedy: str) -> list[Finding]:
        """Makes the question about the marked rows of enrolled subjects, if there are any."""
        if not (marked := marked & self.enrolled_on.notna()).any():
            return []
        message = (
            f"{self.table.name}: {plural(self.subject[marked].nunique(), 'subject')} with {what}, first in "
            f"row {self.row[marked].iloc[0]}. {remedy}"
        )
        return [finding("error", code, message, self.row[marked])]


def chosen_rows(
    table: Table, layout: Layout, settings: ExportSettings, enrolled: Export, columns: Sequence[str]
) -> tuple[EventRows, list[Finding]]:
    """Loads the rows that are real and that the settings choose."""
    own, named = table is layout.table, enrolled.reading.columns["subject"]
    subject = table.find(named, *SUBJECT) if named else None
    if subject is None:
        raise InputError(
            f"{table.name}: events belong to subjects, so the export needs their ids. "
            f"Name the column with {setting('subject', 'COLUMN')}."
        )
    judged = {column: wanted for name, wanted in settings.where.items() if (column := table.find(name))}
    # A condition that picks an enrollment's visit or form says nothing of where the event is.
    conditions = {name: judged[name] for name in judged if is_adtte(table) or not layout.table.has(name)}
    marks = [rule for rule in void_marks(table) if rule.column not in judged]
    code = table.find("PARAMCD") if is_adtte(table) else None
    whole = table.read(subject, *columns, *conditions, *(rule.column for rule in marks), code).text
    text, row = whole.reset_index(drop=True), whole.index.to_series().reset_index(drop=True)
    ids = blank_as_missing(text[subject])
    if any(one.code == "double_entry" for one in enrolled.findings):
        ids = without_entry_number(ids)
    keep = select(text, conditions, marks).keep
    if code:
        keep &= _of_the_parameter(table.name, text[code], keep, settings.paramcd)
    if own and not layout.several_rows:
        counted = pd.MultiIndex.from_frame(enrolled.enrollments[["row", "subject_id"]])
        keep &= pd.MultiIndex.from_arrays([row, ids]).isin(counted)
    entered = enrolled.enrollments.groupby("subject_id")["enrolled_on"].min().reindex(ids).set_axis(ids.index)
    order = enrolled.reading.date_order if own else None
    findings = [] if own else [*unmet_conditions(table.name, text, conditions, ids)]
    return EventRows(table, settings, order, text[keep], row[keep], ids[keep], entered[keep]), findings


def _of_the_parameter(
    name: str, codes: "pd.Series[str]", chosen: "pd.Series[bool]", paramcd: str | None
) -> "pd.Series[bool]":
    known = sorted(set((codes if paramcd else codes[chosen]).str.upper()) - {""})
    if known and (paramcd.upper() not in known if paramcd else len(known) > 1):
        raise InputError(
            f"{name} has the parameters {quoted_list(known)}. "
            f"Choose the one whose events count with {setting('paramcd', known[0])}."
        )
    return holds(codes, [paramcd] if paramcd else known)


def disagreements(rows: EventRows, events: pd.DataFrame) -> list[Finding]:
    """Asks which rows of ADTTE count, where a subject has several that differ, as by assessor."""
    outcomes = events[["event_on", "seen_on", "has_event"]].assign(subject=rows.subject).drop_duplicates()
    differ = rows.subject.isin(outcomes.loc[outcomes.duplicated("subject"), "subject"].dropna())
    if not differ.any():
        return []
    remedy = choose_rows(distinguishing_column(rows.table, rows.row[differ]))
    return rows.ask("rows_disagree", differ, "rows of one parameter that disagree", remedy)


@dataclass(frozen=True)
class Flag:
    column: str
    codes: tuple[str, ...] | None = None
    """The values that mean yes, where the settings give them."""

    def read(self, cells: "pd.Series[str]") -> "pd.Series[str]":
        """Gives each cell's meaning: "event", "none", "blank" or "unknown"."""
        return translated(cells, {cell: self._meaning(as_typed(cell)) for cell in cells.unique().tolist()})

    def _meaning(self, cell: str) -> str:
        number = cell.removesuffix(".0")
        if self.codes is not None:
            return "event" if number.casefold() in self.codes else "none"
        if NOTHING.fullmatch(cell):
            return "blank"
        if _EVENT.fullmatch(cell) or is_date(cell):
            return "event"
        # ADaM numbers the reasons for censoring.
        if _NO_EVENT.fullmatch(cell) or ("cnsr" in key(self.column) and re.fullmatch(r"[1-9]\d*", number)):
            return "none"
        censors = bool(re.search("cnsr|(?<!not)(?<!non)(?<!un)censor|alive|free$", key(self.column)))
        # A "cens" of 1 is an event in some data sets, and a censoring in others.
        if re.search("cens(?!or)", key(self.column)) or not (YES.fullmatch(cell) or NO.fullmatch(cell)):
            return "unknown"
        return "event" if bool(YES.fullmatch(cell)) != censors else "none"


@dataclass(frozen=True)
class Endpoint:
    """One way to have the event."""

    column: str
    in_days: bool = False
    """The column holds days on study, and not dates."""
    flags: tuple[Flag, ...] = ()
    """They must agree. Without any, every date is an event."""


def may_hold_events(table: Table, settings: ExportSettings) -> bool:
    named = settings.event_columns or (settings.days_on_study, (settings.event_flag or "").partition("=")[0])
    if name := next(filter(None, named), None):
        return table.has(name)
    return is_adtte(table) or (bool(_detected_date(table)) and not settings.paramcd)


def endpoints_of(table: Table, settings: ExportSettings, last_contact: str | None) -> list[Endpoint]:
    """Finds the endpoints. There is none where the only "event date" is a visit's."""
    named = [table.require(name, "the setting event") for name in settings.event_columns]
    given = given_flag(table, settings.event_flag, "event_flag")
    if len(named) == 1 and not given and holds_flags(table.peek().get(named[0], ())):
        named, given = [], Flag(named[0])

    def endpoint(column: str, in_days: bool = False) -> Endpoint:
        if given:
            return Endpoint(column, in_days, () if given.column in (column, *named) else (given,))
        return Endpoint(column, in_days, _detected_flags(table, column))

    if named:
        return [endpoint(column) for column in named if given or not _is_a_systems_visit(table, column)]
    if not settings.days_on_study:
        if column := _detected_date(table):
            return [endpoint(column)]
        if last_contact and (dated_by_contact := endpoint(last_contact)).flags:
            return [dated_by_contact]
        if table.find(*FOLLOW_UP["event"]):
            return []
        raise InputError(no_event_column(table))
    counted = endpoint(table.require(settings.days_on_study, "the setting days_on_study"), in_days=True)
    if not (counted.flags or given):
        raise InputError(
            f"{table.name} has days on study, but no column that clearly says who had the event. "
            f"{_choose_code()}"
        )
    return [counted]


def no_event_column(table: Table) -> str:
    """Words the question of where the events are."""
    if visit := table.find(*FOLLOW_UP["event"]):
        return (
            f"{table.name}: {quoted(visit)} is the date of a visit, so no event is counted. Name the column "
            f"with the endpoint's date with {setting('event', 'COLUMN')}."
        )
    first = table.peek()
    days = [
        column
        for column in table.header
        if _SOUNDS_LIKE_DAYS.search(key(column)) and any(cell.isdecimal() for cell in first.get(column, ()))
    ]
    by_days = f" If {quoted_list(days[:1])} holds days on study, say so with " if days else ""
    return (
        f"{table.name} has no column with the date of the event.{table.columns_in_words()} Name it with "
        f"{setting('event', 'COLUMN')}; name several to take the earliest."
        + (f"{by_days}{setting('days_on_study', days[0])}." if days else "")
    )


def holds_flags(cells: Iterable[str]) -> bool:
    """Tells whether these are yeses and noes, or codes such as 1 and 2, with at least one filled."""
    filled = {cell for cell in cells if not NOTHING.fullmatch(cell)}
    kinds = (YES, NO, _EVENT, _NO_EVENT, any_case(r"\d(?:\.0)?"))
    return bool(filled) and all(any(kind.fullmatch(cell) for kind in kinds) for cell in filled)


def given_flag(table: Table, given: str | None, role: str) -> Flag | None:
    """Reads a setting that is a column, or COLUMN=VALUE with the codes that mean yes."""
    if not given:
        return None
    name, equals, values = given.partition("=")
    codes = tuple(tidy(code).casefold() for code in values.split(",")) if equals else None
    return Flag(table.require(name, f"the setting {role}"), codes)


def _detected_flags(table: Table, dated: str) -> tuple[Flag, ...]:
    """Finds the flags that are named after a column, as os_event is after os_date, else any event's."""
    if is_adtte(table):
        return (Flag(table.require("CNSR", "ADTTE")),) if key(dated) in ("adt", "adtm", "aval") else ()
    first = table.peek()
    stem = _DATE_PART.sub("", key(dated))
    own = re.compile(rf"(?:has|had|is)?{re.escape(stem)}(?:event|evt|cens|{_CENSORING})?{_FLAG}")

    def is_flag(column: str, names: re.Pattern[str]) -> bool:
        cells: Sequence[str] = first.get(column, ())
        # A column called "event" or "progression" may as well describe it.
        plain = key(column) not in (stem, "event", "endpoint") and not key(column).endswith("status")
        return bool(names.fullmatch(key(column))) and (plain or holds_flags(cells) or _names_censoring(cells))

    others = [column for column in table.header if column != dated]
    flags = [column for column in others if stem not in ("", "event") and is_flag(column, own)]
    flags = flags or [column for column in others if is_flag(column, _ANY_FLAG)]
    flags = flags or [column for column in others if _names_censoring(first.get(column, ()))]
    return tuple(map(Flag, flags))


def _names_censoring(cells: Iterable[str]) -> bool:
    return any(cell.lower() == "censored" for cell in cells)


def _detected_date(table: Table) -> str | None:
    if is_adtte(table):
        return table.find("ADT", "ADTM")
    columns = (table.find(name) for name in FOLLOW_UP["event"])
    return next((column for column in columns if column and not _is_a_visit(table, column)), None)


def _is_a_systems_visit(table: Table, column: str) -> bool:
    """Tells Viedoc's EventDate and Veeva's EVENTDT."""
    return key(column) in ("eventdate", "eventdt") and bool(table.find("SiteSeq", "EventSeq", "FSEQ", "ESEQ"))


def _is_a_visit(table: Table, column: str) -> bool:
    """Tells an "event date" in a table whose events are visits. REDCap names its visits, but dates none."""
    first = table.peek()
    names = [table.find(name) for name in ("event", "event name", "event label", "event id", "study event")]
    visits = any(_VISIT.fullmatch(cell) for name in filter(None, names) for cell in first.get(name, ()))
    of_redcap = table.find("Data Access Group", "Repeat Instance", "Complete?", "Record ID")
    return _is_a_systems_visit(table, column) or (visits and not of_redcap and key(column) != "eventon")


def read_events(
    rows: EventRows, endpoints: Sequence[Endpoint], rejections: Sequence[Exclusion]
) -> tuple[pd.DataFrame, list[Finding]]:
    """Says of each row whether it `has_event` or a `rejected` one, and the `event_on`, which may be `vague`.

    `seen_on` is the last date that a flag speaks of, and so a contact.
    """
    never, questions = rows.dates(None)["day"], []
    events = pd.DataFrame({"event_on": never, "seen_on": never, "has_event": False, "vague": False})
    for endpoint in endpoints:
        dates = _days_as_dates(rows, endpoint.column) if endpoint.in_days else rows.dates(endpoint.column)
        is_event, unclear = _flagged(rows, endpoint.flags, dates["kind"] != "missing")
        questions += unclear
        events["has_event"] |= is_event
        events["vague"] |= is_event & dates["kind"].isin(["month", "partial"])
        events["event_on"] = np.fmin(events["event_on"], dates["day"].where(is_event))
        if endpoint.flags:
            events["seen_on"] = np.fmax(events["seen_on"], dates["day"])
    undated, unclear = _about_undated_flags(rows, endpoints, events)
    events["has_event"] &= ~undated
    questions += unclear
    rejected = events["has_event"] & ~select(rows.text, {}, rejections).keep
    events["has_event"] &= ~rejected
    events["vague"] &= ~rejected
    return events.assign(event_on=events["event_on"].mask(rejected), rejected=rejected), questions


def _about_undated_flags(
    rows: EventRows, endpoints: Sequence[Endpoint], events: pd.DataFrame
) -> tuple["pd.Series[bool]", list[Finding]]:
    """Asks about events that a detected flag has and the named dates lack, since it may not be theirs."""
    named = [rows.table.find(name) for name in rows.settings.event_columns]
    flags = [flag.column for one in endpoints if one.column in named for flag in one.flags]
    flag = next((column for column in flags if _ANY_FLAG.fullmatch(key(column))), None)
    if flag is None or rows.settings.event_flag or is_adtte(rows.table):
        return pd.Series(False, events.index), []
    dated = rows.subject[events["event_on"].notna() | events["vague"]]
    undated = events["has_event"] & ~rows.subject.isin(dated)
    remedy = (
        f"If that flag is this endpoint's, say so with {setting('event_flag', flag)}. If the dates alone are "
        f"the events, with {setting('event_flag', endpoints[0].column)}."
    )
    what = f"an event by {quoted(flag)}, but no date"
    return undated, rows.ask("unclear_event_flag", undated, what, remedy)


def _flagged(
    rows: EventRows, flags: Sequence[Flag], dated: "pd.Series[bool]"
) -> tuple["pd.Series[bool]", list[Finding]]:
    """Marks the rows with an event, and asks about those that the flags leave in doubt."""
    if not flags:
        return dated, []
    answers, questions = pd.DataFrame(index=dated.index), []
    for flag in flags:
        said = flag.read(rows.text[flag.column])
        # Where each item has a row of its own, the flag is on another row than the date.
        apart = said.mask(dated | (rows.text[flag.column] == "")).groupby(rows.subject).transform("last")
        said = said.mask(dated & (rows.text[flag.column] == "") & apart.notna(), apart)
        unclear = (said == "unknown") | (said == "blank") & dated
        what = f"a value of {quoted(flag.column)} that does not say whether there was an event"
        questions += rows.ask("unclear_event_flag", unclear, what, _choose_code(flag.column))
        answers[flag.column] = (said == "event") | unclear & dated
    agreed = answers.all(axis="columns")
    what = f"flags that disagree ({quoted_list(answers.columns)})"
    differ = answers.any(axis="columns") & ~agreed
    return agreed, questions or rows.ask("unclear_event_flag", differ, what, _choose_code())


def _choose_code(column: str = "COLUMN") -> str:
    return f"Give the flag and its code for an event, as in {setting('event_flag', f'{column}=1')}."


def _days_as_dates(rows: EventRows, name: str) -> pd.DataFrame:
    """Dates days on study, of which the day of enrollment is the first, as in ADaM."""
    cells = blank_as_missing(rows.text[name]).mask(holds(rows.text[name], rows.settings.missing))
    numbers = cells.str.normalize("NFKC").str.replace(r",(?=\d{3}$)", "", regex=True).str.replace(",", ".")
    days = pd.to_numeric(numbers, errors="coerce")
    place = rows.table.place(name)
    if len(bad := rows.row[cells.notna() & ~days.between(0, _LONGEST_DAYS)]):
        raise InputError(f"{place}, row {bad.iloc[0]} is not a number of days. Correct or clear it.")
    # Fractions that are all far shorter than the recruitment are no days.
    recruitment = (rows.enrolled_on - rows.enrolled_on.min()).dt.days.max()
    too_short = 2 * (days % 1 > 0).sum() > days.count() and 4 * days.max() < recruitment
    if too_short or re.search("week|month|year", key(name + rows.table.labels.get(name, ""))):
        raise InputError(f"{place} seems to count weeks, months or years. Export it in days, or as a date.")
    day = rows.enrolled_on + pd.to_timedelta((np.ceil(days) - 1).clip(lower=0), unit="D")
    return pd.DataFrame(
        {"day": day.astype("datetime64[s]"), "kind": np.where(days.notna(), "day", "missing")}
    )


def ask_for_flag(table: Table, endpoints: Sequence[Endpoint], events: int, enrolled: int) -> list[Finding]:
    """Asks for the flag where nearly everyone has a date, which then most likely dates censoring too."""
    # Our own name for the column promises events alone, unless something beside it looks like a flag.
    trusted = (
        ()
        if any(len(set(cells)) == 2 and holds_flags(cells) for cells in table.peek().values())
        else (DETECTED_EVENT,)
    )
    bare = [one.column for one in endpoints if not one.flags and one.column not in trusted]
    if not bare or events < max(_FEWEST_TO_DOUBT, _NEARLY_ALL * enrolled):
        return []
    message = (
        f"{table.name}: {events:,} of {plural(enrolled, 'subject')} have a date in {quoted_list(bare)}, so "
        f"it may also date those without an event. {_choose_code()} If every date is an event, say so with "
        f"{setting('event_flag', bare[0])}."
    )
    return [finding("error", "no_event_flag", message)]
