"""Recognizes CDISC's data sets: SDTM's DM, with or without DS, and ADaM's ADTTE."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import listed, plural
from trialpace.tasks.ingest.date_text import read_date
from trialpace.tasks.ingest.drops import IncompleteDrop
from trialpace.tasks.ingest.layout import Exclusion, Layout
from trialpace.tasks.ingest.selection import select
from trialpace.tasks.ingest.table import Table, about_rows, translated
from trialpace.tasks.ingest.vocabulary import SCREEN_FAILURE, any_case

DM_ALONE = "SDTM DM"
DM_AND_DS = "SDTM DM and DS"
ADTTE = "ADaM ADTTE"
RESCREENED = "rescreened"

_FAILED = any_case(rf"{SCREEN_FAILURE.pattern}|scr|sf")
_UNASSIGNED = any_case(r"notassgn|not[ _]?assigned|not randomi[sz]ed")
_RANDOMIZED = any_case(r"(?:subject |patient )?(?:is |was )?randomi[sz](?:ed|ation)(?: (?:in)?to .*)?")
_ARMS = ("ARMCD", "ARM", "ARMNRS", "ACTARMCD", "ACTARM")
_QUALIFIERS = ("PARAMCD", r"PARQUAL|\w*EVAL\w*|PARCAT\d", r"ANL\d\dFL", "APERIODC?|AVISIT|PARAM|DTYPE|ASEQ")
_DS_STATUS = "DSDECOD"
_FAILED_ON = "DSSTDTC of the screen failure"


def has_domains(tables: Sequence[Table]) -> bool:
    return any(table.has("USUBJID", "RFSTDTC") for table in tables)


def recognize_sdtm(tables: Sequence[Table], settings: ExportSettings) -> Layout | None:
    domains = [table for table in tables if table.has("USUBJID")]
    dms = [table for table in domains if table.has("RFSTDTC") and not table.find("RANDDT", "DSSTDTC")]
    dss = [table for table in domains if table.has("DSSTDTC", "DSDECOD") and (dms or not table.has("SITEID"))]
    if len(dms) > 1 or len(dss) > 1:
        names = listed([table.name for table in (dms if len(dms) > 1 else dss)])
        raise InputError(f"{names} hold the same SDTM domain. Give one DM, and at most one DS.")
    if dss and not dms:
        raise IncompleteDrop(
            f"{dss[0].name} is SDTM DS, which has no sites. Add the DM file of the same date."
        )
    if not dms:
        return None
    dm = dms[0]
    arms = [column for name in _ARMS if (column := dm.find(name))]
    layout = Layout(
        name=DM_ALONE,
        table=dm,
        columns={"subject": dm.find("USUBJID"), "date": dm.find("RFSTDTC")},
        exclusions=(
            *(Exclusion(column, _FAILED, "screen failure") for column in arms),
            *(Exclusion(column, _UNASSIGNED, "unassigned subject") for column in arms),
        ),
        always_less="screen failures",
    )
    return _with_disposition(layout, dss[0], settings) if dss else layout


def _with_disposition(layout: Layout, ds: Table, settings: ExportSettings) -> Layout:
    """Adds to DM the date of each subject's randomization, and whether and when DS has it as failed."""
    dm = layout.table
    subject, term, date = (ds.require(name, "SDTM DS") for name in ("USUBJID", _DS_STATUS, "DSSTDTC"))
    conditions = {
        column: wanted
        for name, wanted in settings.where.items()
        if not dm.find(name) and (column := ds.find(name))
    }
    verbatim = ds.find("DSTERM") or term
    events = ds.read(subject, term, verbatim, date, *conditions)
    # While a study runs, the terms that were entered may not be coded yet.
    text = events.text.assign(
        **{term: events.text[term].mask(events.text[term] == "", events.text[verbatim])}
    )
    chosen = select(text, conditions).keep if conditions else text[term].str.fullmatch(_RANDOMIZED)
    records = text[chosen]
    dated = records[[read_date(value).kind != "missing" for value in records[date]] or slice(0)]
    dates = dated.sort_values(date).groupby(subject)[date].first()
    failures = text[text[term].str.fullmatch(SCREEN_FAILURE) & ~text[subject].isin(records[subject])]
    dm_subject, first_dose = dm.require("USUBJID", "SDTM DM"), dm.require("RFSTDTC", "SDTM DM")
    arms = list(dict.fromkeys(rule.column for rule in layout.exclusions))
    own = dm.read(dm_subject, first_dose, *arms).text
    subjects, blank = own[dm_subject], pd.Series("", own.index, "str")
    recorded, had_failed = subjects.isin(dates.index), subjects.isin(failures[subject])
    failed_on = translated(subjects, dict(failures.groupby(subject)[date].max())).fillna("")
    # Whoever started after their last failure was screened again, and passed.
    failed = had_failed & ~np.fromiter(map(_is_after, own[first_dose], failed_on), bool)
    added = {
        date: translated(subjects, dict(dates)).fillna("" if conditions else own[first_dose]),
        term: blank.mask(failed, "SCREEN FAILURE"),
        _FAILED_ON: failed_on.where(failed, ""),
        **{name: blank.mask(subjects.isin(records[subject]), one[0]) for name, one in conditions.items()},
        # A blinded study may show a randomized subject as not assigned.
        **{arm: own[arm].mask(recorded & own[arm].str.fullmatch(_UNASSIGNED), "") for arm in arms},
    }
    findings = list(events.findings)
    if len(unmatched := text[subject][~text[subject].isin(subjects)]):
        message = (
            f"{ds.name}: left out {plural(unmatched.nunique(), 'subject')} that {dm.name} does not have. "
            "Export DM and DS at the same time."
        )
        findings.append(finding("warning", "subject_not_in_dm", message, unmatched.index))

    def about_disposition(rows: pd.DataFrame, counted_by: str) -> list[Finding]:
        failed_in_dm = own[arms].map(_FAILED.fullmatch).notna().any(axis="columns")
        by_dose = ~recorded & ~failed_in_dm & ~failed & added[date].str.contains(r"\d")
        is_read, about = own.index.isin(rows.index), partial(about_rows, dm.name, "subject")
        contradicted = recorded & failed_in_dm & (not conditions)
        what = f"left out as screen failures, but randomized in {ds.name}. Correct one of the two."
        found = about("warning", "randomized_screen_failure", contradicted & is_read, what)
        what = f"counted, whose {first_dose} follows a screen failure in {ds.name}, as after rescreening."
        found += about("info", RESCREENED, had_failed & ~failed & ~failed_in_dm & is_read, what)
        what = f"dated by {first_dose}, often the first dose, for want of a randomization in {ds.name}."
        found += about("warning", "no_randomization_record", by_dose & is_read & (date == counted_by), what)
        return found

    def counted_as(column: str) -> str:
        if column != date or conditions:
            return f"rows with {column}"
        return f"subjects with a randomization record in DS ({date}), else {first_dose}"

    return replace(
        layout,
        name=DM_AND_DS,
        table=dm.with_columns(dict.fromkeys(added, ()), [dm_subject], lambda _, name: added[name], findings),
        parts=(dm, ds),
        columns={
            **layout.columns,
            "date": date if len(dates) or conditions else first_dose,
            "screen_failed": _FAILED_ON,
        },
        exclusions=(Exclusion(term, SCREEN_FAILURE, "screen failure"), *layout.exclusions),
        counted_as=counted_as,
        findings=about_disposition,
    )


def _is_after(start: str, failure: str) -> bool:
    """Tells whether a start is dated, and later than a failure. A failure without a date came first."""
    return read_date(start).year > 0 and read_date(start)[1:4] > read_date(failure)[1:4]


def is_adtte(table: Table) -> bool:
    """Tells whether this is ADaM's time-to-event data set, with a row for each subject and parameter."""
    return table.has("PARAMCD", "CNSR")


def recognize_adtte(table: Table) -> Layout | None:
    """Takes the enrollments from ADTTE, for a drop that has nothing else."""
    if not is_adtte(table):
        return None
    return Layout(
        ADTTE,
        table,
        columns={
            "subject": table.find("USUBJID", "SUBJID"),
            "date": table.find("RANDDT", "RANDDTM", "STARTDT", "STARTDTM"),
        },
        several_rows=True,
        rows_are_alternatives=True,
        date_hint="RANDDT or STARTDT",
        never_the_date=any_case("ADTM?"),
    )


def distinguishing_column(table: Table, rows: "pd.Series[int]") -> str:
    """Names the column of ADTTE in which these rows differ, by which the user can choose among them."""
    columns = [column for kind in _QUALIFIERS for column in table.header if any_case(kind).fullmatch(column)]
    text = table.load(columns).text
    return next(
        (column for column in columns if text.loc[text.index.isin(rows), column].nunique() > 1), "COLUMN"
    )
