"""Compares how an export was read with how the last one was, so that nothing changes in silence."""

import hashlib
import json
import re

from trialpace.records.export import ExportSettings, Reading
from trialpace.records.finding import Finding, finding
from trialpace.records.names import key
from trialpace.records.wording import quoted
from trialpace.tasks.ingest.dates import ORDER_IN_WORDS
from trialpace.tasks.ingest.drops import IncompleteDrop
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts.cdisc import ADTTE, DM_ALONE, DM_AND_DS
from trialpace.tasks.ingest.table import Table

LISTED_SUBJECT = "a listed subject"
"""Stands in a rule for the values of a condition that picks subjects."""


def settings_digest(settings: ExportSettings) -> str:
    """Hashes the settings that decide what counts, or gives "" when there are none."""
    asked = settings.model_dump(include={"date", "where", "count", "screen_outcome"}, exclude_defaults=True)
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:16] if asked else ""


def require_all_parts(
    layout: Layout, screening: Layout | None, before: Reading, settings: ExportSettings
) -> None:
    """Raises IncompleteDrop when a file that the last export had may be yet to come."""
    table = layout.table
    accepted = key(settings.accept or "").startswith(key(DM_ALONE + "rows"))
    if (before.layout, layout.name) == (DM_AND_DS, DM_ALONE) and not accepted:
        wording = f"{DM_ALONE}: rows with {layout.columns['date']}, less {layout.always_less}"
        undo = "remove date and " if settings.date and not table.has(settings.date) else ""
        raise IncompleteDrop(
            f"{table.name} came without the DS file that this study's last export had. Add the DS file of "
            f"the same date. To go on without DS, {undo}{_to_accept(wording)}."
        )
    if before.screening_apart and settings.screened and screening is None:
        for column in (settings.screened, settings.date or before.columns["date"]):
            if column and not table.has(column):
                raise IncompleteDrop(
                    f"{table.name} came without the file that has {quoted(column)}, which this study's last "
                    "export had. Add that file, with the same date in its name."
                )


def _to_accept(wording: str) -> str:
    return f"set accept = {json.dumps(wording, ensure_ascii=False)} under [export] in study.toml"


def layout_changes(table: Table, now: Reading, before: Reading, settings: ExportSettings) -> list[Finding]:
    name = table.name
    wording = f"{now.layout}: {now.counting}"
    accepted = key(settings.accept or "") == key(wording)
    if now.layout == ADTTE and before.edition == 1:
        # That edition read ADTTE as a plain table, or with all its parameters.
        before = before.model_copy(update={"layout": now.layout, "counting": now.counting})
    to_accept = _to_accept(wording)
    findings = []

    def report(code: str, change: str, allowed: bool, remedy: str = to_accept) -> None:
        if allowed:
            findings.append(finding("info", code, f"{name} {change}, as the settings ask."))
        else:
            message = f"{name} {change}. Export it as before or, if the change is meant, {remedy}."
            findings.append(finding("error", code, message))

    if now.layout != before.layout:
        report(
            "layout_changed", f"is laid out as {now.layout}, but the last export as {before.layout}", accepted
        )
    # A stored rule may still spell out the values that are now hidden.
    elif not re.fullmatch(key(now.counting).replace(key(LISTED_SUBJECT), ".*"), key(before.counting)):
        change = f"counts {now.counting}, but the last export counted {before.counting}"
        report("rule_changed", change, accepted or now.asked != before.asked)
    for column in before.left_out_by:
        if not table.find(column):
            change = f"lacks the column {quoted(column)}, by which the last export left rows out"
            report("rule_changed", change, accepted or now.asked != before.asked)
    if now.date_order and before.date_order and now.date_order != before.date_order:
        change = (
            f"has {ORDER_IN_WORDS[now.date_order]} dates, but the last export had "
            f"{ORDER_IN_WORDS[before.date_order]} ones"
        )
        remedy = f'set date_order = "{now.date_order}" under [export] in study.toml'
        report("date_order_changed", change, settings.date_order is not None, remedy)
    for role in ("subject", "site", "country"):
        old, new = before.columns.get(role), now.columns.get(role)
        if old and not new and role != "country":
            report("column_changed", f"lacks the {role} column {quoted(old)} of the last export", accepted)
        elif key(old or "") != key(new or "") and not getattr(settings, role):
            source, earlier = (quoted(column) if column else "no column" for column in (new, old))
            message = f"{name} takes the {role} from {source}, where the last export took it from {earlier}."
            findings.append(finding("warning", "column_changed", message))
    return findings
