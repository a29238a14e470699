"""Finds the statuses and flags that say which rows count, and says what their words and codes mean.

A void row is no subject at all: it is deleted, a test, a duplicate or rejected. Any other mark is of a
subject who is not enrolled.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import pandas as pd

from trialpace.records.export import ScreenOutcome
from trialpace.records.names import key
from trialpace.tasks.ingest.column_names import PLAIN_STATUS, bare_name, date_rank, is_plain_status, tidy
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.vocabulary import DATED, FILLED, NO, SCREEN_FAILURE, TICKED, YES, any_case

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

FAILED_FLAG = re.compile(r"(?:is)?scr(?:een|n)?fail(?:ure|ed)?(?:yn|fl|flag)?")
"""The name of a column in which "yes" is the failure."""

_FAILED_STATUS = any_case(rf"{SCREEN_FAILURE.pattern}|sf")
_FAILED = any_case(rf"{_FAILED_STATUS.pattern}|fail(?:ed|ure)?|ineligible|not[ _]?eligible")
_WITHDRAWN = any_case(
    r"(?:consent |subject )?withdr[ae]wn?.*|declined.*|refused.*|excluded|discontinued.*|dropped[ -]?out"
    r"|lost to follow[ -]?up|died|death"
)
_UNDECIDED = any_case(
    r"(?:in[ _-]|pre-?|re-?)?screen(?:ing|ed)|(?:in )?run-?in|pending|ongoing|in progress|active|consented"
    r"|eligible|pass(?:ed)?|registered|not[ _]?assigned|notassgn|n/?a|unk(?:nown)?|[-.?]?"
)
_RANDOMIZED = any_case(r"randomi[sz]ed|enrol+ed|included|completed?|on treatment|early terminat\w+")

_STATUS = re.compile(
    rf"{PLAIN_STATUS.pattern}|state|arm|armcd|armnrs"
    r"|(?:subject|subj|patient|participant|enrol+ment|screening|randomi[sz]ation|current)?(?:outcome|result)"
)
_OF_SOMETHING_ELSE = re.compile(
    r"site|cent(?:er|re)|country|form|page|event|visit|activity|folder|epoch|query|arm"
    r"|prev|prior|first|initial|hist"
)
_WHY_FAILED = re.compile(
    r"(?:reason|date)(?:for|of)?scr(?:een|n)?fail(?:ure)?|scr(?:een|n)?fail(?:ure)?(?:reason|date|dt)"
)
_ENROLLED_FLAG = re.compile(
    r"(?:is)?(?:enrol+(?:ed)?|enrl?|rand|randomi[sz]ed)(?:yn|fl|flag)|(?:is)?(?:enrolled|randomi[sz]ed"
    r"|recruited)"
)
_NOT_ENROLLED = any_case(r"(?:.*\W)?(?:not|never|non|un)[ _-]?(?:enrol+ed|randomi[sz]ed)(?:\W.*)?")
_NOT_YET = any_case(r"(?:.*\W)?(?:not[ _]?eligible|ineligible)(?:\W.*)?|(?:in |pre-?)?screen(?:ing|ed)")
_NEVER_JOINED = any_case(
    r"(?:consent |patient |subject )?(?:refus(?:ed|al)|declined)(?: (?:consent|participation"
    r"|to participate))?|no consent|not[ _](?:consented|interested)|wait[ -]?list(?:ed)?|referred"
    r"|approached|run-?in fail\w*|(?:withdr[ae]wn?|excluded) (?:before|prior to) (?:enrol|random).*"
    r"|(?:pending|awaiting) (?:enrol|random).*|fail(?:ed)?"
)
_JOINED = any_case(r"(?:subject |patient )?(?:enrol+ed|randomi[sz]ed|on[ _-]study)")
_IN_THE_STUDY = any_case(
    r"(?!.*\b(?:error|mistake))(?:subject |patient |study |treatment |consent |early )?(?:enrol+ed"
    r"|randomi[sz](?:ed|iert|é|ado)|inclu(?:ded|s|ido)|eingeschlossen|recruited|a[ck]ti(?:ve?|f|vo)"
    r"|ongoing|(?:in)?complete[dr]?|finished|withdr[ae]wn?(?:al)?|discontinu\w+|terminat\w+|term"
    r"|drop(?:ped)?[ _-]?out|ltfu|lost|died|dead|death|deceased|alive|treated|dosed|transferred|(?:in |on "
    r"|long[ -]term )?follow[ _-]?up|(?:on|off|in|end of)[ _-](?:study|trial|treatment)|in progress"
    r"|removed from (?:the )?(?:study|trial|treatment)|eligible|consented|pass(?:ed)?|available|signed"
    r"|locked|frozen|(?:un)?verified|submitted|approved|accepted|valid|ok|not set|y|yes)(?:[\W_].*)?"
)
_ELIGIBLE_FLAG = re.compile(r"(?:is)?eligible(?:yn|fl|flag)?")
_ALLOCATION = re.compile(r"rand(?:o|omi[sz]ation)?(?:group|arm|id|num|number|no|result)|allocation|armcd")
_MOST_STATUSES = 20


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


def _coded(value: str, codes: Mapping[str, ScreenOutcome]) -> ScreenOutcome | None:
    return next((codes[code] for code in codes if tidy(code).casefold() == value.casefold()), None)


def rules_out(column: str, value: str, codes: Mapping[str, ScreenOutcome]) -> bool:
    """Tells whether a value says that screening failed, so that even a dated row is no enrollment."""
    if coded := _coded(value, codes):
        return coded == "failed"
    return bool(
        _FAILED.fullmatch(value) or (YES if FAILED_FLAG.fullmatch(key(column)) else NO).fullmatch(value)
    )


def outcome_of(column: str, value: str, codes: Mapping[str, ScreenOutcome]) -> ScreenOutcome | None:
    """Gives the outcome of a subject who is not enrolled. One who withdrew counts as failed."""
    if coded := _coded(value, codes):
        return coded
    if rules_out(column, value, codes) or _WITHDRAWN.fullmatch(value) or _NOT_ENROLLED.fullmatch(value):
        return "failed"
    if _UNDECIDED.fullmatch(value) or YES.fullmatch(value) or NO.fullmatch(value):
        return "screening"
    return "randomized" if _RANDOMIZED.fullmatch(value) else None


def exclusions_of(
    layout: Layout, columns: Mapping[str, str | None], judged: Collection[str | None], reads_events: bool
) -> list[Exclusion]:
    """Lists the marks that leave a row out, in all columns but those that the user has `judged`.

    `columns` are the mapped ones, by role. A date of randomization outweighs a status that is out of date or
    unknown, and an ineligibility that was found later.
    """
    table, date = layout.table, columns.get("date") or ""
    randomized = 0 in _date_ranks(table, date)
    rules = [*layout.exclusions, *no_subject_marks(table, columns, reads_events)]
    first = table.peek()
    for column in table.header:
        name = bare_name(column)
        if FAILED_FLAG.fullmatch(name):
            rules.append(Exclusion(column, TICKED, "screen failure", known=NO))
        elif _ENROLLED_FLAG.fullmatch(name):
            known = any_case(f"{TICKED.pattern}|{DATED.pattern}|{_JOINED.pattern}")
            unticked = any_case(f"{NO.pattern}|{_NOT_ENROLLED.pattern}|{_FAILED_STATUS.pattern}")
            rules.append(Exclusion(column, unticked, f'"{column} = no" row', "blank rows", known))
        elif column in columns.values():
            continue
        elif _ELIGIBLE_FLAG.fullmatch(name):
            rules += [] if randomized else [Exclusion(column, NO, "unenrolled subject", "blank rows")]
        elif name == "excluded" and not randomized:
            rules.append(question(column, NO))
        elif _WHY_FAILED.fullmatch(name):
            rules += [] if randomized else [Exclusion(column, FILLED, "screen failure")]
        elif name in ("event", "visit") and not layout.several_rows:
            rules.append(Exclusion(column, SCREEN_FAILURE, "screen failure"))
        # A note on a randomized subject may well tell of an earlier screening.
        elif not (randomized and NOTES.fullmatch(name)):
            rules += _status_marks(column, set(first.get(column, ())), randomized)
    return [rule for rule in rules if rule.column not in judged]


def _status_marks(column: str, cells: Collection[str], randomized: bool) -> Iterator[Exclusion]:
    """Yields the marks of a column that its name or its first cells show to be a status."""
    name = key(column)
    may_be_one = len(cells) <= _MOST_STATUSES and not _OF_SOMETHING_ELSE.search(name)

    def shows(words: re.Pattern[str]) -> bool:
        return may_be_one and any(map(words.fullmatch, cells))

    # An arm may be "Screen failure" too, but no arm is "Enrolled".
    plain = is_plain_status(column) or (
        shows(_JOINED) and not (NOTES.fullmatch(name) or re.search("group|trt|treat|type|flag", name))
    )
    if not (plain or _STATUS.fullmatch(name) or shows(SCREEN_FAILURE) or shows(_NOT_ENROLLED)):
        return
    # In a column about screening, "screened" says that it is done and "failed" how it ended.
    of_screening = name.startswith("screening")
    yield Exclusion(column, _FAILED if of_screening else _FAILED_STATUS, "screen failure")
    if plain and not is_plain_status(column):
        yield from void_statuses(column)
    unenrolled, known = _NOT_ENROLLED.pattern, None
    if not randomized:
        unenrolled += "|(?:in )?screening" if of_screening else f"|{_NOT_YET.pattern}"
    if plain and not randomized:
        unenrolled += f"|{_NEVER_JOINED.pattern}"
        known = any_case(f"{_IN_THE_STUDY.pattern}|screened")
    yield Exclusion(column, any_case(unenrolled), "unenrolled subject", "blank rows", known)


def _date_ranks(table: Table, date: str) -> set[int | None]:
    return {date_rank(name, True) for name in (date, table.labels.get(date, ""))} - {None}


def allocation_columns(table: Table) -> list[str]:
    return [column for column in table.header if _ALLOCATION.fullmatch(key(column))]


def signs_of_enrollment(table: Table, columns: Mapping[str, str | None]) -> dict[str, re.Pattern[str]]:
    """Gives, by column, the values which say that a row should have the date: an allocation, status or flag.

    A subject may well be enrolled and not yet randomized, or randomized and never dosed.
    """
    if not (ranks := _date_ranks(table, columns.get("date") or "")):
        return {}
    allocated = any_case(f"(?!{_NOT_ENROLLED.pattern}$|(?:{_UNDECIDED.pattern})$){FILLED.pattern}")
    signs = dict.fromkeys(allocation_columns(table), allocated)
    for column in table.header:
        if _ENROLLED_FLAG.fullmatch(name := bare_name(column)) and (0 not in ranks or "rand" in name):
            signs[column] = TICKED
        elif is_plain_status(column):
            signs[column] = any_case("randomi[sz]ed" if 0 in ranks else "randomi[sz]ed|enrol+ed")
    return {column: words for column, words in signs.items() if column not in columns.values()}


def is_incidental(column: str, values: Collection[str]) -> bool:
    """Tells a column that is searched for marks but holds something else, such as notes or an arm."""
    name = key(column)
    telling = any(kind.fullmatch(one) for one in values for kind in (SCREEN_FAILURE, _NOT_ENROLLED, _JOINED))
    loose = _STATUS.fullmatch(name) and not (is_plain_status(column) or telling)
    return bool(
        loose
        or NOTES.fullmatch(name)
        or KIND.fullmatch(name)
        or re.search("^arm|arm(?:cd)?$|trt|treatment", name)
    )


def status_columns(table: Table) -> list[str]:
    """Lists the columns that are named as a status, or as a flag of screen failure or enrollment."""
    kinds = (FAILED_FLAG, _ENROLLED_FLAG, _STATUS)
    return [column for column in table.header if any(kind.fullmatch(key(column)) for kind in kinds)]


def named_outcome(
    column: str, cells: "pd.Series[str]", codes: Mapping[str, ScreenOutcome]
) -> list[Exclusion]:
    """Lists the marks of failure in the column that the settings name as the outcome of screening."""
    failures = [re.escape(cell) for cell in cells.unique().tolist() if rules_out(column, cell, codes)]
    return [Exclusion(column, any_case("|".join(failures)), "screen failure")] if failures else []
