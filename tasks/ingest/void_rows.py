"""Finds the marks of rows that are no subjects: the deleted, tests, duplicates and the rejected."""

import re
from collections.abc import Iterator, Mapping, Sequence

from trialpace.records.names import key
from trialpace.tasks.ingest.column_names import bare_name, is_plain_status
from trialpace.tasks.ingest.layout import Exclusion
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.vocabulary import DATED, FILLED, NO, TICKED, any_case

_RECORD = r"(?:record|row|entry|subject|subj|patient|pt|participant|case|data|submission|account|user)"
_REMARK = r"(?: ?[-:(,].*)?"
# For each kind of row that is no subject: the name of its flag, and its status.
_VOID = {
    "deleted row": (
        r"(?:soft)?deleted?|del(?=fl)|void(?:ed)?|trashed|(?:entered|created)inerror",
        r"(?:soft[ -]|auto-)?(?:deleted|removed)|void(?:ed)?|cancell?ed|(?:entered|created)[ _-]in[ _-]error",
    ),
    "test row": (
        rf"test|dummy|fake|(?:training|demo|practice|uat)(?={_RECORD})|is(?:training|demo)",
        r"test|dummy|fake|training|demo|uat",
    ),
    "duplicate row": (r"duplicate[ds]?|dup[el]?", r"duplicate[d]?(?: of .*)?|dup"),
    "rejected row": (
        r"rejected|invalid",
        r"(?:validation_status_)?(?:rejected|not[ _]approved)|disapproved|invalid",
    ),
}
VOID_ROWS = tuple(_VOID)
_VOID_FLAGS = {
    noun: re.compile(
        rf"(?:is(?:this(?:an?)?)?|was|marked(?:as)?|flag)?{_RECORD}?(?:is)?(?:{name}){_RECORD}?"
        r"(?:yn|fl|flg|flag|ind|indicator|of|by|at|on|date|dt)?"
    )
    for noun, (name, _) in _VOID.items()
}
_VOID_STATUSES = {
    noun: any_case(
        rf"(?:{_RECORD}[ _-]|(?:withdrawn|excluded|inactive) ?[-:(] ?)?(?:{status})\)?"
        rf"(?:[ _-]{_RECORD})?{_REMARK}"
    )
    for noun, (_, status) in _VOID.items()
}
_VALID_FLAG = re.compile(rf"(?:is)?{_RECORD}?(?:valid|approved){_RECORD}?(?:yn|fl|flag)?")
_DOUBTFUL_FLAG = re.compile(
    rf"(?:is)?{_RECORD}?(?:removed|archived|cancell?ed|ignored?|discard(?:ed)?|exclude|inactive|disabled"
    r"|hidden|obsolete|superseded)(?:yn|fl|flag)?|(?:possible|potential|suspected)duplicate"
)
"""A yes may mean that the row is no subject, or only that the subject has left."""
_LIVE_FLAG = re.compile(
    rf"(?:is)?{_RECORD}?(?:is)?(?:active|live|real|enabled|keep|included?){_RECORD}?(?:yn|fl|flg|flag)?"
)
"""And so may a no in one of these."""
NOTES = re.compile(rf"{_RECORD}?(?:notes?|comments?|remarks?)")
_OF_THE_RECORD = re.compile(
    rf"(?:{_RECORD}|form)(?:status|state|type|kind|category|class|flag)|flag|state|environment|env"
    rf"|{NOTES.pattern}"
)
KIND = re.compile(r"type|kind|category|class|tags?|label|mode|source|origin")
_VOID_WORD = any_case(rf"(?:test|dummy|fake|deleted|duplicate|entered in error)(?:[ _-]{_RECORD})?")
_CLINICAL = re.compile(
    r"arm|group|grp|trt|treat|alloc|rand|drug|product|formul|seq|period|visit|event|form|test|assay|lab|gene"
    r"|mut|result|reason|.status$|\d[pq]"
)
_COMPARATOR = any_case(r"ref(?:erence)?|control|placebo|comparator|standard.*|sham")
_ADJUDICATION = re.compile(
    r"(?:\w*adjudicat(?:ion|ed)(?:committee)?|cec|(?:event|endpoint)(?=.)(?:confirmed|review)?)"
    r"(?:status|result|outcome|decision)?"
)
_REVIEW = re.compile(
    rf"{_RECORD}?(?:validation|review|approval|verification|q[ac])(?:status|state|result|outcome|decision)?"
    r"(?:uid|label)?"
)
_OF_AN_ENDPOINT = re.compile(r"(?<!redcap)event(?!name)|endpoint|progress|death")
_TEST_SITE = any_case(r"(?:test|training|dummy|demo)[ _-]*(?:site|cent(?:er|re)|hospital)[ _-]*\d*")
_COPIED_ID = any_case(r"copy of .*|.*\d[\W_]*(?:copy|dup(?:licate)?)[\W_]*\d?\W?")


def no_subject_marks(
    table: Table, columns: Mapping[str, str | None], reads_events: bool
) -> Iterator[Exclusion]:
    """Yields all such marks in a table of enrollments. `columns` are the mapped ones, by role."""
    marks, first = list(void_marks(table)), table.peek()
    yield from marks
    understood = {*columns.values(), *(rule.column for rule in marks)}
    for column in table.header:
        if column not in understood:
            yield from _doubtful_marks(column, first.get(column, ()))
    if not (reads_events or any(_OF_AN_ENDPOINT.search(key(column)) for column in table.header)):
        yield from adjudications(table)
    if subject := columns.get("subject"):
        yield Exclusion(subject, _COPIED_ID, "duplicate row")
    # A file of nothing but a test site is a trial run, and is meant to be read.
    site = columns.get("site")
    if site and not all(map(_TEST_SITE.fullmatch, table.sample(site))):
        yield Exclusion(site, _TEST_SITE, "test row")


def _doubtful_marks(column: str, cells: Sequence[str]) -> Iterator[Exclusion]:
    """Yields the marks of a column that may be about something else, such as a treatment called Test."""
    name, values = bare_name(column), set(cells)
    # A mark is on few rows, and an arm on many.
    marked = sum(map(cells.count, filter(_VOID_WORD.fullmatch, values)))
    is_rare = 4 * marked < len(cells)
    if _DOUBTFUL_FLAG.fullmatch(name):
        yield question(column, NO)
    elif _LIVE_FLAG.fullmatch(name):
        yield question(column, _all_but(NO))
    elif _CLINICAL.search(name) or any(map(_COMPARATOR.fullmatch, values)):
        return
    elif KIND.fullmatch(name):
        for noun, words in _VOID_STATUSES.items() if is_rare else ():
            yield Exclusion(column, any_case(f"(?={_VOID_WORD.pattern}$){words.pattern}"), noun, "blank rows")
        yield question(column, _all_but(*_VOID_STATUSES.values()))
    elif marked and is_rare:
        yield question(column, _all_but(_VOID_WORD))


def _all_but(*words: re.Pattern[str]) -> re.Pattern[str]:
    return any_case(f"(?!(?:{'|'.join(one.pattern for one in words)})$).*")


def void_statuses(column: str) -> list[Exclusion]:
    return [Exclusion(column, words, noun, "blank rows") for noun, words in _VOID_STATUSES.items()]


def question(column: str, known: re.Pattern[str]) -> Exclusion:
    """Makes the rule that leaves nothing out, and asks about any value but the `known`."""
    return Exclusion(column, re.compile("(?!)"), "", known=known)


def void_marks(table: Table) -> Iterator[Exclusion]:
    """Yields the marks in flags, statuses and reviews, which mean the same in any table."""
    for column in table.header:
        name = bare_name(column)
        if is_plain_status(column):
            yield from void_statuses(column)
            continue
        for noun, words in _VOID_STATUSES.items():
            if _REVIEW.fullmatch(name) or _OF_THE_RECORD.fullmatch(name):
                # Each form has its own review.
                yield Exclusion(column, words, noun, "row")
            elif _is_void_flag(name, noun):
                more = FILLED if name.endswith(("of", "by")) else DATED if noun != "test row" else TICKED
                marks = any_case(f"{TICKED.pattern}|{words.pattern}|{more.pattern}")
                # A bare "test" may as well name an assay.
                yield Exclusion(column, marks, noun, "blank rows", None if name == "test" else NO)
        if _VALID_FLAG.fullmatch(name):
            yield Exclusion(column, NO, "rejected row", "blank rows")


def adjudications(table: Table) -> list[Exclusion]:
    """Lists the marks by which a committee rejects a row's event, or the row if the table has no events."""
    words = (
        rf"{_VOID_STATUSES['rejected row'].pattern}|refuted|overturned|not (?:confirmed|an event)|non?.event"
    )
    rejected, denied = any_case(words), any_case(f"{words}|{NO.pattern}")
    return [
        Exclusion(column, denied if "confirmed" in key(column) else rejected, "rejected row", "row")
        for column in table.header
        if _ADJUDICATION.fullmatch(key(column))
    ]


def _is_void_flag(name: str, noun: str) -> bool:
    # A test's date is an assay's.
    return bool(_VOID_FLAGS[noun].fullmatch(name)) and not re.match("test(?:of|by|at|on|date|dt)", name)
