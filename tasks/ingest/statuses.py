"""Finds the columns that hold a subject's status, and says what their words and codes mean."""

import re
from collections.abc import Collection, Mapping

import pandas as pd

from trialpace.records.export import ScreenOutcome
from trialpace.records.names import as_typed, key
from trialpace.tasks.ingest.column_names import date_rank, tidy
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.layout import NO, SCREEN_FAILURE, YES, Exclusion, Layout, any_case
from trialpace.tasks.ingest.table import Table

FAILED_FLAG = re.compile(r"(?:is)?scr(?:een|n)?fail(?:ure|ed)?(?:yn|fl|flag)?")
"""The name of a column in which "yes" is the failure."""

_FAILED = any_case(rf"{SCREEN_FAILURE.pattern}|fail(?:ed|ure)?|sf|ineligible|not[ _]?eligible")
_GONE = any_case(
    r"(?:consent |subject )?withdr[ae]wn?.*|declined.*|refused.*|excluded|discontinued.*|dropped[ -]?out"
    r"|lost to follow[ -]?up|died|death"
)
_UNDECIDED = any_case(
    r"(?:in[ _-]|pre-?|re-?)?screen(?:ing|ed)|(?:in )?run-?in|pending|ongoing|in progress|active|consented"
    r"|eligible|pass(?:ed)?|registered|not[ _]?assigned|notassgn|n/?a|unk(?:nown)?|[-.?]?"
)
_RANDOMIZED = any_case(r"randomi[sz]ed|enrol+ed|included|completed?|on treatment|early terminat\w+")

_OF_THE_SUBJECT = (
    r"(?:sub(?:ject|j)?|pat(?:ient)?|pt|p(?:ar|p)t|participa(?:nt|tion)|candidate|case|study|trial|current"
    r"|overall|la(?:te)?st|irt|enr(?:ol+(?:ment)?)?|recruit(?:ment)?|accrual|registration|screen(?:ing)?"
    r"|eligibility|rand(?:o|omi[sz]ation)?)"
)
_PLAINLY_A_STATUS = re.compile(
    rf"{_OF_THE_SUBJECT}{{0,2}}(?:status|disposition|statut|estado|stato)(?:desc(?:ription)?|name|label|code"
    rf"|cd)?|{_OF_THE_SUBJECT}{{1,2}}(?:state?|stage)|statusof(?:the)?{_OF_THE_SUBJECT}"
)
_STATUS = re.compile(
    rf"{_PLAINLY_A_STATUS.pattern}|state|arm|armcd|armnrs"
    r"|(?:subject|subj|patient|participant|enrol+ment|screening|randomi[sz]ation|current)?(?:outcome|result)"
)
_OF_SOMETHING_ELSE = re.compile(r"site|cent(?:er|re)|country|form|page|event|visit|folder|epoch|query|arm")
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
    r"|(?:pending|awaiting) (?:enrol|random).*"
)
_FAILED_STATUS = any_case(rf"{SCREEN_FAILURE.pattern}|sf")
_FAILED_SCREENING = any_case(rf"{_FAILED_STATUS.pattern}|fail(?:ed|ure)?|not[ _]?eligible|ineligible")
_JOINED = any_case(r"(?:subject |patient )?(?:enrol+ed|randomi[sz]ed|on[ _-]study)")
_IN_THE_STUDY = any_case(
    r"(?:subject |patient |study |treatment |consent |early )?(?:enrol+ed|randomi[sz]ed|included|active"
    r"|ongoing|complete[dr]?|finished|withdr[ae]wn?(?:al)?|discontinu\w+|terminat\w+|term"
    r"|drop(?:ped)?[ _-]?out|ltfu|lost|died|dead|death|deceased|alive|treated|dosed|transferred|(?:in |on "
    r"|long[ -]term )?follow[ _-]?up|(?:on|off|in|end of)[ _-](?:study|trial|treatment)|in progress"
    r"|eligible|consented|pass(?:ed)?|available|signed|locked|not set|y|yes)(?:[\W_].*)?"
)
_MOST_STATUSES = 20
NO_REAL_SUBJECT = any_case(
    r"fail(?:ed)?|deleted|removed|duplicate|cancell?ed|void(?:ed)?|invalid|dummy|test(?: \w+)?|.*\bin error"
)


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
    if rules_out(column, value, codes) or _GONE.fullmatch(value) or _NOT_ENROLLED.fullmatch(value):
        return "failed"
    if _UNDECIDED.fullmatch(value) or YES.fullmatch(value) or NO.fullmatch(value):
        return "screening"
    return "randomized" if _RANDOMIZED.fullmatch(value) else None


def exclusions_of(layout: Layout, judged: Collection[str], date: str | None = None) -> list[Exclusion]:
    """Lists the marks that leave a row out, in all columns but those that the user has `judged`.

    A date of randomization outweighs a status that is only out of date, or an ineligibility found later.
    """
    rules = list(layout.exclusions)
    randomized = any(
        date_rank(name, True) == 0 for name in (date or "", layout.table.labels.get(date or "", ""))
    )
    for column in layout.table.header:
        if _STATUS.fullmatch(key(column)):
            # In a column about screening, "screened" says that it is done and "failed" how it ended.
            of_screening = key(column).startswith("screening")
            failed = _FAILED_SCREENING if of_screening else _FAILED_STATUS
            rules.append(Exclusion(column, failed, "screen failure"))
            unenrolled = _NOT_ENROLLED.pattern
            if not randomized:
                unenrolled += "|(?:in )?screening" if of_screening else f"|{_NOT_YET.pattern}"
                unenrolled += f"|{_NEVER_JOINED.pattern}" if _PLAINLY_A_STATUS.fullmatch(key(column)) else ""
            rules.append(Exclusion(column, any_case(unenrolled), "unenrolled subject", whole_subject=False))
        elif FAILED_FLAG.fullmatch(key(column)):
            rules.append(Exclusion(column, YES, "screen failure"))
        elif _ENROLLED_FLAG.fullmatch(key(column)):
            rules.append(Exclusion(column, NO, f'"{column} = no" row', whole_subject=False))
    return [rule for rule in rules if rule.column not in judged]


def is_flag_name(column: str) -> bool:
    """Tells a column that says with a yes or no whether a subject failed screening, or was enrolled."""
    return bool(FAILED_FLAG.fullmatch(key(column)) or _ENROLLED_FLAG.fullmatch(key(column)))


def is_status_name(column: str) -> bool:
    return is_flag_name(column) or bool(_STATUS.fullmatch(key(column)))


def status_columns(table: Table) -> list[str]:
    return list(filter(is_status_name, table.header))


def named_outcome(
    column: str, cells: "pd.Series[str]", codes: Mapping[str, ScreenOutcome]
) -> list[Exclusion]:
    """Lists the marks of failure in the column that the settings name as the outcome of screening."""
    failures = [re.escape(cell) for cell in cells.unique().tolist() if rules_out(column, cell, codes)]
    return [Exclusion(column, any_case("|".join(failures)), "screen failure")] if failures else []


def columns_to_understand(table: Table) -> list[str]:
    """Lists the columns that say who is enrolled: by their names, or else by their values."""
    first = table.peek()

    def holds_statuses(column: str) -> bool:
        cells = set(first.get(column, ()))
        telling = [_JOINED, _NOT_ENROLLED, SCREEN_FAILURE]
        if re.search(r"stat(?:us|e)?$", key(column)):
            telling.append(any_case("active|ineligible"))
        return (
            len(cells) <= _MOST_STATUSES
            and any(kind.fullmatch(cell) for cell in cells for kind in telling)
            and not _OF_SOMETHING_ELSE.search(key(column))
        )

    named = (_PLAINLY_A_STATUS, FAILED_FLAG, _ENROLLED_FLAG)
    return [
        column
        for column in table.header
        if any(kind.fullmatch(key(column)) for kind in named) or holds_statuses(column)
    ]


def allows_enrollment(column: str, value: str) -> bool:
    """Tells whether a value is understood, and is no reason to doubt that a dated subject is enrolled."""
    value = as_typed(value)
    if FAILED_FLAG.fullmatch(key(column)):
        return bool(NO.fullmatch(value))
    if _ENROLLED_FLAG.fullmatch(key(column)) and (YES.fullmatch(value) or is_date(value)):
        return True
    if any(kind.fullmatch(value) for kind in (_NOT_ENROLLED, _NEVER_JOINED)):
        return False
    # Where such a status did not leave the row out, a date of randomization has outweighed it.
    outweighed = _STATUS.fullmatch(key(column)) and _NOT_YET.fullmatch(value)
    return bool(outweighed or _IN_THE_STUDY.fullmatch(value))
