"""Words who promised how many subjects by when, and which of those promises are slipping."""

from collections import Counter

from trialpace.records import wording
from trialpace.records.edition import Edition
from trialpace.records.forecast import Commitment, CommitmentKind
from trialpace.records.report import StudyReport
from trialpace.reports.document import Section
from trialpace.reports.table import Column, Row, Table

_KINDS: dict[CommitmentKind, str] = {
    "study": "studies",
    "cohort": "cohorts",
    "country": "countries",
    "site": "sites",
}
_MOST_NAMED = 3
_METHOD = (
    "What is due runs evenly from a site's opening to the day, and for the others along the study's plan. "
    "Each chance is for recruitment that goes on until that day, even if the study has reached its target."
)


def commitments_section(report: StudyReport) -> Section | None:
    if all(one.kind == "study" for one in report.commitments):
        return None
    named, rest = _slipping(report)
    lines = [commitment_line(one) for one in named] + [f"Also slipping: {wording.listing(rest)}."] * bool(
        rest
    )
    return Section(
        "commitments", "Commitments", lines, details=[commitments_table(report), _METHOD], mailed=False
    )


def slipping_in_brief(report: StudyReport) -> str:
    """Words the slipping commitments in one line, or none."""
    named, rest = _slipping(report)
    parts = [
        f"{_name(one)} ({_so_far(one)}, {wording.probability(one.probability)} chance)" for one in named
    ] + rest
    return f"The target{'s' * (len(parts) > 1)} of {wording.listing(parts, len(parts))}." if parts else ""


def commitment_line(one: Commitment) -> str:
    """Words one in full: "Poland has 87 of 800, with 310 due by now", then its need and its chance."""
    line = f"{wording.sentence(_name(one))} has {_so_far(one)}"
    if not one.needed_per_month:
        return f"{line}."
    line += f", with {wording.count(one.due)} due by now." if one.due else "."
    line += f" It needs {wording.rate(max(one.needed_per_month, 0.1))} a month until {wording.day(one.by)}."
    if one.likely is None:
        return line
    chance, likely = wording.probability(one.probability), wording.count(one.likely.median)
    return f"{line} It is heading for about {likely}, and its chance is {chance}."


def commitments_table(report: StudyReport, *, brief: bool = False) -> Table:
    """Lists the study, its cohorts, countries and sites. In each kind the slipping lead, and the settled end.

    The `brief` one fits a slide: it has fewer columns, and only the sites that are slipping.
    """
    forecast = report.forecast
    names = {site.site_id: site.name for site in forecast.sites}

    def order(one: Commitment) -> tuple[int, bool, bool, int]:
        return list(_KINDS).index(one.kind), not one.is_slipping, not one.needed_per_month, -one.shortfall

    def row(one: Commitment) -> Row:
        is_site, is_open = one.kind == "site", bool(one.needed_per_month)
        return {
            "Commitment": wording.country(one.name)
            if one.kind == "country"
            else wording.sentence(_name(one)),
            "Enrolled": one.enrolled,
            "Target": one.target,
            Column("Chance", wording.probability): one.probability if is_open else None,
            Column("State", missing=""): "Slipping" if one.is_slipping else _outcome(one, report),
            "By": one.by,
            "Due by now": one.due,
            Column("Gap", _gap, largest_first=True): one.gap,
            Column("Needed a month", wording.rate, largest_first=True): one.needed_per_month or None,
            "Likely by then": min(one.likely.median, forecast.target) if one.likely and is_open else None,
            Column("Name", missing=""): names.get(one.name) if is_site else None,
            Column("Country", missing=""): wording.country(one.country) if is_site and one.country else None,
        }

    shown = [one for one in report.commitments if not brief or one.kind != "site" or one.is_slipping]
    table = Table.of("Commitments", map(row, sorted(shown, key=order)), f"commitments_{forecast.as_of}.csv")
    table = table.filled().with_country_codes(forecast)
    return table.without("By", "Gap", "Likely by then", "Name", "Country") if brief else table


def _gap(gap: int) -> str:
    return f"{abs(gap):,} {'behind' if gap > 0 else 'ahead'}" if gap else "0"


def _slipping(report: StudyReport) -> tuple[list[Commitment], list[str]]:
    """Picks the slipping commitments to name, and counts the rest: "2 more countries", "9 sites".

    Sites are named only where nothing larger slips, and nobody is where the whole study has gone quiet.
    """
    slipping = [] if report.has_gone_quiet else report.forecast.slipping
    if isinstance(report, Edition):
        # The country's own is the headline.
        slipping = [one for one in slipping if one.kind == "site"]
    named = ([one for one in slipping if one.kind != "site"] or slipping)[:_MOST_NAMED]
    more = {one.kind: "more " for one in named}
    rest = Counter(one.kind for one in slipping if one not in named)
    return named, [
        wording.plural(rest[kind], more.get(kind, "") + kind, more.get(kind, "") + many)
        for kind, many in _KINDS.items()
        if rest[kind]
    ]


def _outcome(one: Commitment, report: StudyReport) -> str | None:
    if one.enrolled >= one.target:
        return "Met late" if one.probability == 0 else "Met"
    if one.by and one.by <= report.forecast.as_of:
        return "Missed"
    return "Closed" if one.by and one.needed_per_month is None else None


def _name(one: Commitment) -> str:
    if one.kind == "country":
        return wording.country_in_text(one.name)
    return "the study" if one.kind == "study" else f"{one.kind} {wording.one_line(one.name, 60)}"


def _so_far(one: Commitment) -> str:
    return f"{wording.count(one.enrolled)} of {wording.count(one.target)}"
