"""Recognizes the role of a column by its name."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from trialpace.records.names import key

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_CONTROL = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f]")


def tidy(text: str) -> str:
    """Strips a cell of padding, invisible marks, and the ="007" or '=x that make a spreadsheet see text."""
    if text.isascii() and text.isalnum():
        return text
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    if not text.isprintable():
        text = _CONTROL.sub(" ", text)
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    elif text.startswith(("'=", "'+", "'-", "'@")):
        text = text[1:]
    return " ".join(text.split())


def _with_suffixes(nouns: str, suffixes: str) -> tuple[str, ...]:
    return tuple(noun + suffix for noun in nouns.split() for suffix in suffixes.split(","))


# Each list is in order of preference.
SUBJECT = (
    *["usubjid", "subjectnumberstr", "studysubjectid", "subjid", "uniquesubjectidentifier"],
    *_with_suffixes(
        "subject participant patient subj pat pt record", "id,number,no,num,nr,code,identifier,key,"
    ),
    *_with_suffixes("screening randomization randomisation rand case trial", "number,no,num,nr"),
    *["pid", "id", "caseid", "personid", "patienten", "patientennummer", "paciente", "sujet"],
    *["npatient", "numeropatient", "idpatient", "idpaciente"],
)
SITE = (
    *_with_suffixes("site center centre", "id,number,no,num,nr,code,mnemonic,abbreviation,,name"),
    *["redcapdataaccessgroup", "dataaccessgroup", "dag", "studysiteidentifier"],
    *_with_suffixes(
        "studysite studycenter studycentre trialsite recruitingsite enrollingsite investigationalsite "
        "clinicalsite clinicalcenter clinicalcentre investigatorsite recruitmentsite recruitmentcenter "
        "recruitmentcentre recruitingcenter recruitingcentre "
        "hospital clinic institute institution zentrum prufzentrum centro centrum",
        "id,number,no,code,abbreviation,,name",
    ),
    *["invid", "investigatorid", "investigatornumber"],
)
COUNTRY = (
    *_with_suffixes("country sitecountry", ",code,iso,name"),
    *["cntry", "ctry", "land", "pays", "pais", "paese"],
)
NAMES_BY_ROLE = {"subject": SUBJECT, "site": SITE, "country": COUNTRY}
"""A further role needs an entry here, a setting of the same name, and a use in `identities.py`."""
FOLLOW_UP = {
    "event": ("event_on", "event date", "event dt", "date of event", "endpoint date"),
    "dropped_out": (
        *["dropped_out_on", "dropout date", "date of dropout", "withdrawal date", "withdrawn_on"],
        *["date of withdrawal", "date withdrawn"],
    ),
    "last_contact": (
        *["last_contact_on", "last contact", "last contact date", "date of last contact", "last date"],
        *["last seen", "date last seen", "last seen date", "last follow-up date", "last visit date"],
        *["censor date", "censoring date"],
    ),
}
PERIOD = ("month", "yearmonth", "period", "week", "weekstarting", "weekending")
PLAIN_DATE = ("date", "datum", "fecha", "data", "day", "yearmonthday", *PERIOD)
COUNT = (
    *["count", "n", "enrollments", "enrolments", "randomizations", "randomisations", "accrual", "accruals"],
    *(
        prefix + noun
        for noun in _with_suffixes(
            "enrolled randomized randomised recruited subjects patients participants", ",count,n"
        )
        for prefix in ("", "n", "new", "no", "noof", "num", "number", "numberof", "subjects", "patients")
    ),
    *["participantsenrolled", "subjectcount", "patientcount", "enrollmentcount", "enrolmentcount"],
    "recruits",
)

_RANDOMIZED = r"rand(?:o|om|omi[sz]ed|omi[sz]ation|omisierungs?|omisatie)?|aleatorizacion"
_ENROLLED = (
    r"enrol{1,2}(?:ed|ment)?|enr|enrl|inclusion|included|inclusie|einschluss|recruit(?:ed|ment)|accrual"
    r"|(?:study|trial)entry|onstudy"
)
_WHEN = r"(?:date(?:and)?time|date|datum|dat|dtc|dtm|dt|day|month|fecha|timestamp)"
_NOTE = r"(?:utc|local|sitetime|[dmy]{6,9}|e\d+(?:c\d+)?)?"
_WHO = r"(?:subject|patient|participant|actual|ds|dm|it)?"
_DATE_NAMES = tuple(
    re.compile(
        rf"{_WHO}(?:(?:{event})(?:{_WHEN}|on|at|time)|{_WHEN}(?:of|de|d|der)?{_WHO}(?:{event})){_NOTE}"
    )
    for event in (_RANDOMIZED, _ENROLLED)
)
_EVENT_NAMES = tuple(re.compile(event) for event in (_RANDOMIZED, _ENROLLED))
_SITE_WORD = re.compile(
    r"^(?:site|cent(?:er|re)|hosp|investigator|location|facility|practice)"
    r"|(?:site|cent(?:er|re)|hospital|clinic)(?:id|no|number|code|name)?$"
)
_OF_THE_BODY = re.compile(
    r"(?:inj(?:ection)?|infusion|tumou?r|lesion|biopsy|body|anatomic(?:al)?|primary|disease|cancer|wound"
    r"|surg(?:ery|ical)|infection|metasta\w+|fracture|ulcer|pain|web|compo|para|oppo|requi|ae)site"
)
_PERSON = r"(?:subject|subj|patient|pat|pt|participant|volunteer|child|infant|baby|mother|parent)s?"
_BIRTH_DATE = re.compile(
    rf"(?:{_PERSON}|dm|demo?)?(?:dob|dateofbirth|birth(?:date|day|dt)?|brth(?:dat|dtc?)|born(?:on)?"
    r"|geb(?:urts)?dat(?:um)?|geboortedatum|(?:datede)?naissance|fecha(?:de)?nacimiento|datadinascita)"
)
_PERSONAL = re.compile(
    rf"{_PERSON}(?:name|address)|nameof{_PERSON}|(?:{_PERSON})?(?:(?:first|last|given|family|sur|fore|middle"
    r"|full|f|l)names?|name(?:first|last)|initials|mrn|ssn|(?:medicalrecord|nhs|chi|socialsecurity)(?:number|no)?"
    r"|email(?:address)?|(?:tele)?phone(?:number|no)?)|vorname|nachname|prenom|apellidos?|cognome|subjinit"
)
_IDENTIFYING = re.compile(
    rf"names?|nom|nombre|address|(?:{_PERSON}|screen(?:ing)?|scr|rand(?:o|omi[sz]ation)?|record|study)"
    r"(?:id|number|num|no|nr|code|ref(?:erence)?|label|key)"
)
_OF_THE_SUBJECT = (
    r"(?:sub(?:ject|j)?|pat(?:ient)?|pt|p(?:ar|p)t|participa(?:nt|tion)|candidate|case|study|trial|current"
    r"|overall|la(?:te)?st|irt|enr(?:ol+(?:ment)?)?|recruit(?:ment)?|accrual|registration|screen(?:ing)?"
    r"|eligibility|rand(?:o|omi[sz]ation)?)"
)
PLAIN_STATUS = re.compile(
    rf"{_OF_THE_SUBJECT}{{0,2}}(?:status|disposition|statut|estado|stato)(?:desc(?:ription)?|name|label|code"
    rf"|cd)?|{_OF_THE_SUBJECT}{{1,2}}(?:state?|stage)|statusof(?:the)?{_OF_THE_SUBJECT}"
)
_ROLES = {
    name: role
    for role, names in (("date", PLAIN_DATE), ("country", COUNTRY), ("site", SITE), ("subject", SUBJECT))
    for name in names
}


def date_rank(name: str, holds_dates: bool = False) -> int | None:
    """Ranks a name: 0 for a randomization date, 1 for an enrollment date. "Enrolled" must hold dates."""
    for rank, (dated, bare) in enumerate(zip(_DATE_NAMES, _EVENT_NAMES, strict=True)):
        if dated.fullmatch(key(name)) or (holds_dates and bare.fullmatch(key(name))):
            return rank
    return None


@lru_cache(maxsize=4096)
def role_of(name: str) -> str | None:
    if len(name) > 60:
        return None
    return _ROLES.get(key(name)) or ("date" if date_rank(name) is not None else None)


def without_groups(header: Sequence[str]) -> dict[str, str]:
    """Strips the group from names such as ident-site or ident/site, where several columns have one."""
    grouped = {
        column: match[1]
        for column in header
        if (match := re.fullmatch(r"\S+[-./:](\w+)", column)) and not _OF_THE_BODY.search(key(column))
    }
    return grouped if len(grouped) > 1 else {}


def bare_name(column: str) -> str:
    """Gives a name's key, without the group of an ODK form or the ___1 of a REDCap checkbox."""
    return key(re.sub(r"^\w+/(?=\w{4})|___1$", "", column))


def is_plain_status(column: str) -> bool:
    return bool(PLAIN_STATUS.fullmatch(key(column)))


def sounds_like_a_site(name: str) -> bool:
    return bool(_SITE_WORD.search(key(name))) and not _OF_THE_BODY.search(key(name))


def is_birth_date(name: str) -> bool:
    return bool(_BIRTH_DATE.fullmatch(_last_part(name)))


def is_personal(name: str) -> bool:
    """Tells whether a column is named for a person's name, birth date, record number or address."""
    return is_birth_date(name) or bool(_PERSONAL.fullmatch(_last_part(name)))


def may_identify(name: str) -> bool:
    """Tells whether a column is named as one that tells subjects apart, such as "name" or "patient_ref"."""
    return role_of(name) == "subject" or bool(_IDENTIFYING.fullmatch(_last_part(name)))


def identifies(name: str) -> bool:
    """Tells whether a column can only be the subjects'. An "id", "name" or "study_id" may be a site's."""
    return may_identify(name) and not re.fullmatch(
        r"id|names?|nom|nombre|address|(?:study|trial)\w+", key(name)
    )


def _last_part(name: str) -> str:
    return key(re.sub(r"^\S+[./:](?=\w{3})|_(?:RAW|INT|E\d+_C\d+)$| ?\(.*\)$", "", name))
