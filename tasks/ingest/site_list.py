"""Reads a site list, under our column names or a CTMS's own."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder, SiteList
from trialpace.records.finding import Finding, finding
from trialpace.records.names import key, site_key
from trialpace.records.wording import listed, quoted, quoted_list
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.counts import as_counts, read_counts
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.dates import DateColumn, evident_order, read_dates
from trialpace.tasks.ingest.exports import digest_of_files, digest_of_frame
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.formats.typed import frame_table
from trialpace.tasks.ingest.identities import country_codes
from trialpace.tasks.ingest.table import Table, about_rows
from trialpace.tasks.ingest.vocabulary import blank_as_missing

_ACTIVATION = r"activat(?:ed|ion)"
_OPENING = rf"(?:{_ACTIVATION}|active|open(?:ed|ing)?|start(?:ed)?|greenlight|golive|readytoenrol+)"
_INITIATION = r"(?:initiat(?:ed|ion)|siv)"
_CLOSING = r"(?:clos(?:ed|ure|ing|e)|terminat(?:ed|ion)|deactivat(?:ed|ion)|end(?:ed)?|stop(?:ped)?)"
_PLAN = r"(?:planned|plan|expected|projected|target|estimated|forecast|anticipated|proposed|scheduled)"
_RECRUITMENT = r"enrol+ment|recruit(?:ment|ing)?|accrual"
_FILLER_WORDS = re.compile(
    rf"^(?:actual)?(?:dateof|date)|site|study|actual|(?:to|for|of)?(?:{_RECRUITMENT})"
    r"|(?:date|dt|(?<!ti)on|at)(?=(?:actual)?$)"
)
# For each column, its names without the noise, in order of preference.
_NAMES = {
    "activated_on": (_ACTIVATION, _OPENING, _INITIATION),
    "planned_on": (
        rf"{_PLAN}(?:date(?:of)?)?{_OPENING}?|{_OPENING}(?:date)?{_PLAN}",
        rf"{_PLAN}{_INITIATION}|{_INITIATION}(?:date)?{_PLAN}",
    ),
    "closed_on": (_CLOSING, "closeout"),
    "cap": (r"cap|max(?:imum)?(?:subjects|patients|participants)?|(?:subject|patient)cap",),
}
_SUBJECTS = rf"(?:{_RECRUITMENT}|subjects?|patients?|participants?|randomi[sz](?:ed|ations?))"
_ABOUT = rf"(?:{_SUBJECTS}|site|total|number|no?|of)*"
_TARGET = rf"{_ABOUT}(?:target|goal|commitment|(?:planned|committed|contracted){_ABOUT}{_SUBJECTS}){_ABOUT}"
_TARGETS = {
    "target": _TARGET,
    "target_per_month": rf"{_ABOUT}monthly{_TARGET}|{_TARGET}(?:rate)?{_ABOUT}(?:per)?month(?:ly)?{_ABOUT}",
}
_SOUNDS_CLOSED = r"clos|stop|terminat|halt|finish|suspend|end(?:ed|date|dt)?$"
_OTHER_DATE = re.compile(
    rf"{_PLAN}.*(?:{_SOUNDS_CLOSED}|end)|(?:{_SOUNDS_CLOSED}|end).*{_PLAN}|contract|ethic|irb|approv|select"
    r"|qualif|feasib|submi|sign|updat|modif|creat|export|monitor|train|first|last|[fl][ps][fl]?[iv]"
)
"""Dates that neither open nor close a site."""
_DATES = ("activated_on", "planned_on", "closed_on")
_NO_END = r"(?i)ongoing|open|active|recruiting|none|no (?:cap|limit)|unlimited|uncapped|inf|tbd|tbc"
_NEVER_OPENED = r"(?i)withdrawn|dropped|cancell?ed|declined|not selected|rejected|deleted|duplicate"
_CLOSED_STATUS = (
    rf"{_NEVER_OPENED}|clos(?:ed|e[- ]?out).*|terminated|retired|deactivated"
    r"|(?:enroll?ment|recruitment) (?:closed|completed?)"
)
_ONE_HEADER = "Of a header with two rows, only the lower one is read."
_DAY_ZERO = "1970-01-01"
"""Systems write this day, or 1900-01-01, for a date that they do not have."""


def read_sites(source: Path | pd.DataFrame, date_order: DateOrder | None = None) -> SiteList:
    """Reads a site list. `date_order` is used where the list's own dates do not show theirs."""
    if isinstance(source, pd.DataFrame):
        tables, file, digest = [frame_table(source, "the site list")], "DataFrame", digest_of_frame(source)
    else:
        path = Path(source)
        tables, file, digest = open_tables(path), path.name, digest_of_files([path])
    table, columns = max(
        ((table, _columns(table)) for table in tables), key=lambda pair: ("site_id" in pair[1], len(pair[1]))
    )
    if "site_id" not in columns:
        close = get_close_matches("siteid", {key(name): name for name in table.header}, n=1)
        hint = f" Did you mean {quoted(table.find(close[0]) or '')} as site_id?" if close else ""
        raise InputError(f"{table.name} has no column that names the site.{hint} Call that column site_id.")
    subject = table.find("usubjid", "subjid", "subject id", "patient id", "participant id")
    if subject := subject or next(filter(column_names.is_birth_date, table.header), None):
        raise InputError(
            f"{table.name} has the column {quoted(subject)}, so it lists subjects. Give a list with one row "
            "for each site."
        )
    cells = table.load(table.header)
    text = cells.filled
    given = {role: text[name] for role, name in columns.items()}
    for role in given.keys() & {"closed_on", "cap"}:
        given[role] = given[role].mask(given[role].str.fullmatch(_NO_END), "")
    findings = [*cells.findings, *_unused_columns(table, columns)]
    if (
        sum(bool(re.fullmatch(f"(?i){_PLAN}|actual", cell)) for row in text[:1].to_numpy() for cell in row)
        > 1
    ):
        raise InputError(
            f"{table.name} has a header of two rows, with planned and actual dates in row {text.index[0]}. "
            "Make them one row, in which those columns are called planned_on, activated_on or closed_on."
        )
    read: dict[str, Any] = {
        "row": text.index,
        "site_id": blank_as_missing(given["site_id"], na_is_blank=False),
        "country": country_codes(given["country"])
        if "country" in given
        else pd.Series(None, text.index, "str"),
        **dict.fromkeys(_DATES, np.full(len(text), "NaT", "datetime64[s]")),
    }
    if dated := [role for role in _DATES if role in given]:
        together = DateColumn(pd.concat([given[role] for role in dated]), table.name, table.date_origin)
        date_order = evident_order(together) or date_order
    for role in dated:
        column = DateColumn(given[role], table.place(columns[role]), table.date_origin)
        read[role], about_days = _read_days(column, date_order, role)
        findings += about_days
    read["cap"] = read_counts(table.place(columns["cap"]), given["cap"]) if "cap" in given else np.nan
    further = [name for name in table.header if name not in columns.values() and name not in read]
    sites = pd.DataFrame(read | {name: text[name].mask(text[name] == "") for name in further})
    findings += _read_targets(table, sites, columns)
    sites, about_statuses = _by_status(table, text, sites, columns)
    findings += about_statuses
    if sites.empty:
        message = (
            f"{table.name} has a header but lists no site, so sites without a subject are not known. Export "
            "the list again, or remove it."
        )
        findings.append(finding("warning", "site_list_empty", message))
    sites, repeats = _one_line_for_each_site(table.name, sites)
    return SiteList(file, digest, sites.reset_index(drop=True), (*findings, *repeats))


def _read_days(
    column: DateColumn, order: DateOrder | None, role: str
) -> tuple["pd.Series[pd.Timestamp]", list[Finding]]:
    """Reads a column of the list. A site opens on a month's first day, and closes on its last."""
    dates = read_dates(column, order)
    days, month = dates["day"], dates["kind"] == "month"
    if role == "closed_on":
        days = days.mask(month, days + pd.offsets.MonthEnd(0)).astype("datetime64[s]")
    unreal, end = days <= pd.Timestamp(_DAY_ZERO), "last" if role == "closed_on" else "first"
    about = partial(about_rows, column.place, "site")
    what = f"dated {_DAY_ZERO} or earlier, which is read as no date. Correct or clear it."
    findings = about("warning", "site_date_placeholder", unreal, what)
    findings += about("info", "site_date_month", month, f"with only a month, which is read as its {end} day.")
    what = "without a month. Complete or clear it."
    findings += about("error", "site_date_partial", dates["kind"] == "partial", what)
    return days.mask(unreal), findings


def _read_targets(table: Table, sites: pd.DataFrame, columns: Mapping[str, str]) -> list[Finding]:
    """Writes each column of targets under our name, as plain numbers. No fault in one stops a report."""
    findings, first = [], table.peek()
    undated = (name for name in table.header if not any(map(is_date, first[name])))
    further = [name for name in undated if name not in columns.values()]
    for role, pattern in _TARGETS.items():
        found = [name for name in further if re.fullmatch(pattern, key(name))]
        found = [name for name in found if key(name) == key(role)] or found
        if len(found) != 1:
            similar = [name for name in further if get_close_matches(key(name), [key(role)], 1, 0.85)]
            if near := found or similar:
                message = (
                    f"{table.name}: {quoted_list(near)} may hold the sites' targets, but is not used. If it "
                    f"should be, call one column {role}."
                )
                findings.append(finding("warning", "site_list_similar_column", message))
            continue
        given = blank_as_missing(sites[found[0]].fillna("").astype("str")).str.normalize("NFKC")
        given = given.mask(given.str.fullmatch(_NO_END))
        if role == "target":
            numbers, wanted = as_counts(given), "a whole number"
        else:
            # 1,200 may be a thousand times 1.2.
            plain = given.mask(given.str.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}")).str.replace(",", ".")
            numbers, wanted = pd.to_numeric(plain, errors="coerce").astype(float), "a number such as 1.5"
            numbers = numbers.where(numbers.between(0, 100_000))
        sites[role] = numbers.map("{:.8g}".format, na_action="ignore").astype("str")
        same_site = numbers.groupby(sites["site_id"].map(site_key, na_action="ignore"))
        about = partial(about_rows, table.place(found[0]), "site", "warning")
        what = f"whose target is not used. Write {wanted}."
        findings += about("site_target_unread", given.notna() & numbers.isna(), what)
        what = "listed again with another target. The first row counts."
        findings += about("site_target_repeated", same_site.transform("nunique") > 1, what)
        what = "with a target above the cap, past which a site enrolls nobody. Correct one of the two."
        findings += about("site_target_above_cap", (numbers > sites["cap"]) & (role == "target"), what)
        if key(found[0]) != key(role):
            message = f"{table.name}: read {role} from {quoted(found[0])}."
            findings.append(finding("info", "site_list_columns", message))
    return findings


def _by_status(
    table: Table, text: pd.DataFrame, sites: pd.DataFrame, columns: Mapping[str, str]
) -> tuple[pd.DataFrame, list[Finding]]:
    """Leaves out the sites that were given up before they opened, and asks when the others closed."""
    about, findings = partial(about_rows, table.name, "site"), []
    what = "with a closing date before the activation date. Correct one of the two."
    reversed_dates = about(
        "error", "site_closed_before_opening", sites["closed_on"] < sites["activated_on"], what
    )
    if column := table.find("site status", "status"):
        undated, closing = sites["closed_on"].isna(), quoted(columns.get("closed_on", "closed_on"))
        given_up = text[column].str.fullmatch(_NEVER_OPENED) & undated & sites["activated_on"].isna()
        given_up &= "activated_on" in columns
        what = "left out, whose status says that they will never open."
        findings += about("info", "site_never_opened", given_up, what)
        what = (
            "whose status says closed or dropped, but with no closing date. Give each its last day of "
            f"recruitment in the column {closing}, or take it off the list if it never opened."
        )
        closed = text[column].str.fullmatch(_CLOSED_STATUS)
        findings += about("error", "site_closed_without_date", closed & undated & ~given_up, what)
        sites = sites[~given_up]
    return sites, findings + reversed_dates


def _columns(table: Table) -> dict[str, str]:
    found = {
        "site_id": table.find(*column_names.SITE, "id", "name"),
        "country": table.find(*column_names.COUNTRY),
    }
    first = table.peek()
    for role, patterns in _NAMES.items():
        found[role] = table.find(role)
        for pattern in () if found[role] else patterns:
            matches = [
                column
                for column in table.header
                if re.fullmatch(pattern, _FILLER_WORDS.sub("", key(column)))
                # "Active" may hold yes or no, and "Target" a number of subjects.
                and (role == "cap" or re.search("date|dt$", key(column)) or any(map(is_date, first[column])))
            ]
            for preferred in (_RECRUITMENT, "actual"):
                matches = [column for column in matches if re.search(preferred, key(column))] or matches
            if len(matches) > 1:
                raise InputError(
                    f"{table.name}: {quoted_list(matches)} could each be {role}. "
                    f"Rename the right one to {role}."
                )
            if matches:
                found[role] = matches[0]
                break
    return {role: column for role, column in found.items() if column}


def _unused_columns(table: Table, columns: Mapping[str, str]) -> Iterator[Finding]:
    """Says what a CTMS's columns were taken for, and asks about dates that may open or close a site."""
    if renamed := [f"{role} from {quoted(name)}" for role, name in columns.items() if key(name) != key(role)]:
        yield finding("info", "site_list_columns", f"{table.name}: read {listed(renamed)}.")
    absent = {key(role): role for role in ("country", *_NAMES) if role not in columns}
    first = table.peek()
    for column in table.header:
        if column in columns.values():
            continue
        close = [absent[name] for name in get_close_matches(key(column), absent, n=1, cutoff=0.8)]
        dated = any(map(is_date, first[column])) and not _OTHER_DATE.search(key(column))
        if dated and not close:
            likely = "closed_on" if re.search(_SOUNDS_CLOSED, key(column)) else "activated_on"
            close = [] if likely in columns else [likely]
        if not close:
            continue
        message = (
            f"{table.name}: the column {quoted(column)} is not one that trialpace knows. "
            f'Did you mean "{close[0]}"? If so, rename it.'
        )
        if dated:
            message += f" If not, add an empty column {close[0]}." + f" {_ONE_HEADER}" * bool(table.preamble)
            yield finding("error", "site_list_unknown_column", message)
        else:
            yield finding("warning", "site_list_similar_column", message)


def _one_line_for_each_site(name: str, sites: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    keys = sites["site_id"].map(site_key, na_action="ignore")
    if keys.is_unique and not keys.hasnans:
        return sites, []
    facts = sites[["country", *_NAMES]].assign(site=keys)
    what = "left out, for want of a name. Fill in the site."
    findings = about_rows(name, "site", "warning", "site_list_blank_site", keys.isna(), what)
    kept = keys.notna() & ~facts.duplicated()
    sites, facts = sites[kept], facts[kept]
    if (conflicting := facts.duplicated("site")).any():
        same = sites[facts["site"] == facts.loc[conflicting, "site"].iloc[0]]
        raise InputError(
            f"{name}, rows {listed([str(row) for row in same['row']])}: the site "
            f"{quoted(same['site_id'].iloc[0])} is listed more than once, with different details. Keep one "
            "row for each site."
        )
    return sites, findings
