"""Defines the controls of a page's what-if."""

import json
from dataclasses import dataclass

from trialpace.records import wording
from trialpace.records.levers import DIGITS, ROOT, Levers

_ELSEWHERE = "A scenario in study.toml can ask about that."
_LIMITS = {
    "cohorts": "Only the deadline can move here. The finish waits for the last cohort, and the page cannot "
    f"work that out for other sites, another pace or another target. {_ELSEWHERE}",
    "caps": f"Sites and the pace cannot move here, since caps would turn some subjects away. {_ELSEWHERE}",
    "no_sites": "Sites cannot be added or closed, since the export names none.",
}


@dataclass(frozen=True)
class Controls:
    """What what_if.html lays out."""

    levers: Levers
    chance: str
    """The baseline's, as the rest of the page words it."""
    cost: float | None = None
    """That of changing nothing, among the report's options. It may rest on more futures than a page holds."""

    @property
    def data(self) -> str:
        """Gives what what_if.js reads. No character of it can end the element that holds it."""
        values = self.levers.model_dump(mode="json", exclude={"chances"})
        values |= {"root": ROOT, "digits": DIGITS, "usual_cost": self.cost}
        return json.dumps(values, separators=(",", ":")).replace("<", "\\u003c")

    @property
    def left_out(self) -> str:
        if (sites := self.levers.sites) and sites.held_countries:
            held = wording.listing([wording.country_in_text(name) for name in sites.held_countries])
            return f"Sites cannot be added in {held} while the restart there is unknown. {_ELSEWHERE}"
        return _LIMITS.get(self.levers.limit or "", "")

    @property
    def countries(self) -> dict[str, list[tuple[str, str]]]:
        """Groups the codes and names of the countries that can take new sites."""
        sites = self.levers.sites
        assert sites
        named = sorted((wording.country(code), code) for code in sites.countries if code)
        return {
            label: [(code, name) for name, code in named if (code in sites.own_countries) == is_own]
            for label, is_own in (("Already in", True), ("Elsewhere", False))
        }
