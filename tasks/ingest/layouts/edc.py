"""Recognizes the systems whose export is one table. Each function gives None for another's table."""

import re
from collections.abc import Sequence
from dataclasses import replace

from trialpace.records.finding import finding
from trialpace.records.names import key
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.formats import odm
from trialpace.tasks.ingest.formats.source import damaged
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.table import Cells, Table
from trialpace.tasks.ingest.vocabulary import NO, YES, any_case

_REDCAP_ROWS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_REDCAP_LABELED_ROWS = ("Event Name", "Repeat Instrument", "Repeat Instance")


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
