"""Recognizes secuTrial: a table of subjects, one of sites and one for each form."""

from collections.abc import Sequence
from dataclasses import replace

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.table import Cells, Table, names_of
from trialpace.tasks.ingest.vocabulary import any_case

_KEY, _SITE_KEY, _SITE, _START = "mnppid", "mnpctrid", "mnpctrname", "mnpvisstartdate"


def recognize(tables: Sequence[Table], date: str | None) -> Layout | None:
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
