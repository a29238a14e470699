"""Recognizes the data capture systems. Each function gives None for another's export.

Most write one table. secuTrial writes one of subjects, one of sites and one for each form.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from trialpace.records.errors import InputError
from trialpace.records.finding import finding
from trialpace.records.names import key
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.formats import odm
from trialpace.tasks.ingest.formats.source import damaged
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.table import Cells, Table, names_of
from trialpace.tasks.ingest.vocabulary import NO, YES, any_case

_REDCAP_ROWS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_REDCAP_LABELED_ROWS = ("Event Name", "Repeat Instrument", "Repeat Instance")

_KEY, _SITE_KEY, _SITE, _START = "mnppid", "mnpctrid", "mnpctrname", "mnpvisstartdate"


def _exclusions(table: Table, *rules: tuple[str, re.Pattern[str], str]) -> tuple[Exclusion, ...]:
    return tuple(
        Exclusion(column, marks, noun) for name, marks, noun in rules if (column := table.find(name))
    )


def cdisc_odm(table: Table) -> Layout | None:
    if table.format != "odm":
        return None
    return Layout(
        "ODM",
        table,
        columns={
            "subject": table.find("StudySubjectID", odm.SUBJECT),
            "site": table.find(odm.SITE, "redcap_data_access_group", *column_names.SITE),
        },
        several_rows=True,
    )


def redcap(table: Table) -> Layout | None:
    several_rows = table.find(*_REDCAP_ROWS, *_REDCAP_LABELED_ROWS) is not None
    group = table.find("redcap_data_access_group", "Data Access Group")
    forms = [column for column in table.header if re.fullmatch(r"\w+_complete|Complete\?", column)]
    first = next((column for column in table.header if column != "column 1"), "")
    may_be_the_record = column_names.role_of(first) in (None, "subject")
    system = table.find(*_REDCAP_ROWS, *_REDCAP_LABELED_ROWS[1:]) or group
    if not (system or (forms and (several_rows or may_be_the_record))):
        return None
    # The record's id comes first, under any name, unless someone has moved the columns.
    moved = not may_be_the_record or key(first).startswith("redcap") or first in forms
    if table.find(*column_names.SUBJECT) and not {*table.header[1:3]} & {
        *_REDCAP_ROWS,
        *_REDCAP_LABELED_ROWS,
    }:
        ids = table.sample(first)
        moved = moved or len(set(ids)) < len(ids)
    subject = table.find("record_id") or (table.find(*column_names.SUBJECT, "study_id") if moved else first)
    has_group = group and (any(table.peek()[group]) or table.find(*column_names.SITE) == group)
    return Layout(
        "REDCap",
        table,
        columns={"subject": subject, **({"site": group} if has_group else {})},
        several_rows=several_rows,
        never_the_date=any_case(r"\w+_timestamp|survey timestamp"),
    )


def rave(table: Table) -> Layout | None:
    if not (table.has("Subject", "subjectId") and table.find("StudySiteId", "environmentName")):
        return None
    environment = table.find("environmentName")

    def load(columns: Sequence[str]) -> Cells:
        # X and X_INT fill in the parts of a date that nobody knows. X_RAW is what was entered.
        raw = {
            column: entered
            for column in columns
            if (entered := table.find(f"{column.removesuffix('_INT')}_RAW"))
        }
        cells = table.read(*columns, environment, *raw.values())
        if table.format == "text" and cells.last_line != "EOF":
            raise damaged(
                table.name, "a whole Rave download ends with a line that says EOF, and this does not"
            )
        text = cells.text.copy()
        for column, entered in raw.items():
            text[column] = text[column].mask(
                text[entered].str.contains(r"(?i)(?<![a-z])un|unk"), text[entered]
            )
        findings = cells.findings
        if environment and not text[environment].str.match("(?i)prod").all():
            message = f"{table.name} comes from a Rave environment other than Prod. Is that the live study?"
            findings += (finding("warning", "not_production", message),)
        return replace(cells, text=text, findings=findings)

    active = table.find("RecordActive")
    return Layout(
        "Rave",
        replace(table, load=load),
        columns={"subject": table.find("Subject"), "site": table.find("SiteNumber", "Site")},
        several_rows=True,
        exclusions=(Exclusion(active, NO, "inactive record", "blank rows"),) if active else (),
        never_the_date=any_case(r"SaveTs|MinCreated|MaxUpdated|.*_(?:RAW|INT|YYYY|MM|DD)"),
    )


def open_clinica(table: Table) -> Layout | None:
    if not table.has("Study Subject ID", "Protocol ID"):
        return None
    stated = next((row[-1] for row in table.preamble if row and key(row[0]) == "subjects"), "")

    def load(columns: Sequence[str]) -> Cells:
        cells = table.load(columns)
        if stated.isdecimal() and len(cells.text) < int(stated):
            raise damaged(table.name, f"it says that it has {stated} subjects, and has {len(cells.text)}")
        return cells

    return Layout(
        "OpenClinica",
        replace(table, load=load),
        columns={"subject": table.find("Study Subject ID"), "site": table.find("Protocol ID")},
    )


def castor(table: Table) -> Layout | None:
    subject = table.find("Participant Id", "Record Id")
    site = table.find("Site Abbreviation", "Institute Abbreviation")
    site = site or (table.find("institute") if table.has("archived") else None)
    if not (subject and (site or table.find("Participant Creation Date", "Record Creation date"))):
        return None
    return Layout(
        "Castor",
        table,
        columns={"subject": subject, **({"site": site} if site else {})},
        exclusions=_exclusions(
            table,
            ("archived", YES, "archived record"),
            (subject, any_case("ARCHIVED-.*"), "archived record"),
            (site or "", any_case("TEST?|Test (?:Site|Institute)"), "test-site record"),
        ),
        date_order="dmy",
    )


def viedoc(table: Table) -> Layout | None:
    if not table.has("SiteSeq", "SubjectId"):
        return None
    return Layout(
        "Viedoc",
        table,
        columns={"subject": table.find("SubjectId"), "site": table.find("SiteCode", "SiteName")},
        several_rows=True,
        exclusions=_exclusions(table, ("SiteType", any_case("training|demo"), "training subject")),
        never_the_date=any_case("EditDateTime|ItemValue|value"),
    )


def veeva(table: Table) -> Layout | None:
    if not table.has("SITENUM", "SUBJID", "EVENTDT", "FSEQ"):
        return None
    return Layout("Veeva", table, several_rows=True)


def inform(table: Table) -> Layout | None:
    if not table.has("SUBJECTNUMBERSTR"):
        return None
    # SUBJECTID and SITEID are the database's own keys. States 2 and 3 are the two kinds of failure.
    return Layout(
        "InForm",
        table,
        columns={"site": table.find("SITEMNEMONIC", "SITENAME", "SITEID")},
        exclusions=_exclusions(table, ("SUBJECTSTATE", any_case("[23]"), "screen failure")),
    )


SYSTEMS = (cdisc_odm, rave, open_clinica, viedoc, veeva, inform, castor, redcap)


def secutrial(tables: Sequence[Table], date: str | None) -> Layout | None:
    """Joins the subjects to their sites, and to the form that holds `date`."""
    live = [table for table in tables if table.has(_KEY) and not table.short_name.startswith("at")]
    forms = [table for table in live if table.has("mnpdocid")]
    cases = [table for table in live if table not in forms and table.find("mnpaid", _START, "mnpcs0")]
    cases = cases or [table for table in live if table.short_name.startswith(("cn", "casenodes"))]
    if len(cases) > 1:
        cases = [table for table in cases if table.find(_START, "mnpcs0")] or cases
    if not cases:
        return None
    if len(cases) > 1:
        raise InputError(f"{names_of(cases)} each list secuTrial's subjects. Give one export.")
    table, parts = cases[0], [cases[0]]
    centers = [other for other in tables if other.has(_SITE_KEY, _SITE) and not other.has(_KEY)]
    if centers and table.has(_SITE_KEY) and not table.has(_SITE):
        table = _joined(table, centers[0], _SITE_KEY, centers[0].require(_SITE, "secuTrial"))
        parts.append(centers[0])
    with_date = [form for form in forms if date and not table.has(date) and form.has(date)]
    if date and len(with_date) == 1:
        table = _joined(table, with_date[0], _KEY, with_date[0].require(date, "the date"))
        parts += with_date
    elif with_date:
        raise InputError(f"{names_of(with_date)} all have that date column. Export one of them.")
    return Layout(
        "secuTrial",
        table,
        parts=tuple(parts),
        columns={
            "subject": table.find("mnpaid", _KEY),
            "site": table.find(_SITE, _SITE_KEY),
            "date": table.find(_START),
        },
        several_rows=bool(with_date),
        date_hint=f"the export option that adds {_START}",
        never_the_date=any_case("mnplastedit"),
    )


def _joined(table: Table, other: Table, key: str, column: str) -> Table:
    """Adds a column of another table. A key that has no match there stands for itself, if it is a site's."""
    ours, theirs = table.require(key, "secuTrial"), other.require(key, "secuTrial")

    def load(columns: Sequence[str]) -> Cells:
        cells = table.read(*(name for name in columns if name != column), ours)
        added = other.read(theirs, column)
        text = cells.text.join(added.text.drop_duplicates().set_index(theirs), on=ours)
        text[column] = text[column].fillna(text[ours] if key == _SITE_KEY else "")
        return replace(cells, text=text, findings=cells.findings + added.findings)

    return replace(table, header=(*table.header, column), load=load)
