"""Shows how the pace follows the time of year, where that is marked."""

import math

from trialpace.records import wording
from trialpace.records.forecast import SeasonSummary
from trialpace.records.report import StudyReport
from trialpace.records.wording import MONTHS
from trialpace.reports.chart import Axis, Chart, Line, Rule, Tone, number_axis, steps
from trialpace.reports.section import Section

_HEMISPHERES: tuple[tuple[str, Tone], ...] = (("Northern sites", "accent"), ("Southern sites", "second"))


def season_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if forecast.state != "forecast" or not forecast.has_season:
        return None
    seasons = forecast.seasons
    places = ["At northern sites, ", "At southern sites, "] if len(seasons) > 1 else [""]
    lines = [
        wording.sentence(place + _extremes(one))
        for place, one in zip(places, seasons, strict=True)
        if one.is_marked
    ]
    source = "declared for this study" if seasons[0].declared else "learned from this study's record"
    allowed = f"The forecast and the check on the pace allow for this season, which was {source}."
    line = " ".join([*lines, allowed])
    return Section("season", "Season", [line], details=[[_chart(seasons)]], mailed=False)


def _extremes(season: SeasonSummary) -> str:
    most, least = (season.factors.index(pick(season.factors)) for pick in (max, min))
    few = _share(season, least) if season.factors[least] >= 0.01 else "next to nobody"
    return (
        f"recruitment is fastest in {MONTHS[most]} ({_share(season, most)} of the average) and slowest in "
        f"{MONTHS[least]} ({few})."
    )


def _share(season: SeasonSummary, month: int) -> str:
    """Words a month's factor: a declared one as it is, a learned one as its 80% range."""
    low, high = (f"{season.factors[month] * math.exp(z * season.log_sds[month]):.0%}" for z in (-1.28, 1.28))
    return low if low == high else f"{low} to {high}"


def _chart(seasons: tuple[SeasonSummary, ...]) -> Chart:
    lines = [
        Line(
            *steps(range(13), [100 * factor for factor in (*one.factors, one.factors[-1])]),
            tone,
            name * (len(seasons) > 1),
        )
        for one, (name, tone) in zip(seasons, _HEMISPHERES, strict=False)
        if one.clear
    ]
    return Chart(
        alt=f"Chart of the pace by month: {_extremes(next(one for one in seasons if one.is_marked))}",
        x=Axis(0, 12, tuple((month + 0.5, MONTHS[month][:3]) for month in (0, 3, 6, 9))),
        y=number_axis(110 * max(max(one.factors) for one in seasons), "Of an average month", unit="%"),
        marks=(Rule("y", 100, "Average"), *lines),
    )
