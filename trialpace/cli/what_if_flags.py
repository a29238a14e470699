"""Defines the flags of `trialpace forecast` that together make one scenario."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cyclopts import Parameter

from trialpace.records.errors import InputError
from trialpace.records.settings.forecast import Scenario
from trialpace.tasks.config.parsing import parse_settings

if TYPE_CHECKING:
    from trialpace.records.inputs import ReportInputs

_DAY = r"\d{4}-\d\d-\d\d"


@Parameter(name="*", group="What if (shown beside the forecast)")
@dataclass(frozen=True)
class WhatIfFlags:
    add_sites: tuple[str, ...] = ()
    """COUNT[:COUNTRY][@DATE], such as 5:ESP@2027-01-15, by default after start-up. May be repeated."""
    close_site: tuple[str, ...] = ()
    """SITE, or SITE@DATE with its last day. May be repeated."""
    pause: tuple[str, ...] = ()
    """[COUNTRY@ or SITE@]START..END. With =0.7 after it, 70% of the pace is kept. May be repeated."""
    pace: float | None = None
    """Multiply the pace of every site from now on: 1.2 is 20% faster."""
    new_target: int | None = None
    """Another target."""
    new_deadline: str | None = None
    """Another deadline, as YYYY-MM-DD."""

    def added_to(self, inputs: "ReportInputs") -> "ReportInputs":
        """Adds the scenario to those that the report shows."""
        settings, as_of = inputs.settings, inputs.snapshot.as_of.day
        tables = [inputs.snapshot.export.enrollments, *([inputs.sites.sites] if inputs.sites else [])]
        site_ids = {site for table in tables for site in table["site_id"].dropna().unique()}
        opens_on = settings.new_sites_open_on(as_of)
        added, closed, pauses = [], {}, []
        for text in self.add_sites:
            count, country, day = _parts(
                "--add-sites", text, rf"(\d+)(?::([^@]+))?(?:@({_DAY}))?", "5:ESP@2027-01-15"
            )
            added.append({"count": count, "country": country, "opens_from": day or opens_on})
        for text in self.close_site:
            site, day = _parts("--close-site", text, rf"(.+?)(?:@({_DAY}))?", "104@2027-01-15")
            closed[site] = day or as_of
        for text in self.pause:
            pattern = rf"(?:(.+)@)?({_DAY})\.\.({_DAY})(?:=(\d*\.?\d+))?"
            place, start, end, pace = _parts("--pause", text, pattern, "ESP@2027-01-01..2027-02-28")
            where = {"sites" if place in site_ids else "countries": [place]} if place else {}
            pauses.append({"start": start, "end": end, "pace": pace or 0, **where})
        changes = {"pace": self.pace, "target": self.new_target, "deadline": self.new_deadline}
        given = {key: value for key, value in changes.items() if value is not None}
        keys = {"add_sites": added, "close_sites": closed, "pauses": pauses, **given}
        scenarios = settings.scenarios | {
            "with the changes": parse_settings(keys, Scenario, "the what-if flags")
        }
        return replace(inputs, settings=settings.model_copy(update={"scenarios": scenarios}))


def _parts(flag: str, text: str, pattern: str, example: str) -> tuple[Any, ...]:
    if match := re.fullmatch(pattern, text.strip()):
        return match.groups()
    raise InputError(f'{flag} "{text}" is not understood. Write it like {flag} {example}')
