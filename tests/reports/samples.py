"""Records built by hand, so that a test knows every figure that a report should show."""

import datetime as dt

from trialpace.records.export import AsOf
from trialpace.records.finding import Finding
from trialpace.records.forecast import (
    FAN_LEVELS,
    Alternative,
    CountRange,
    CountryForecast,
    FanPoint,
    HistoryPoint,
    ModelSummary,
    OccupancyRow,
    SiteForecast,
    StudyForecast,
)
from trialpace.records.homogeneity import Homogeneity, Period, RateRatio, RateTest
from trialpace.records.report import Alert, Digest, Provenance, StudyLine, StudyReport

AS_OF = dt.date(2026, 9, 30)
HOSTILE = '=1+1<script>window.broken=1</script><img src="x">{{ 7*7 }}$\\x$\r\nBcc: eve@example.org'


def day(offset):
    return AS_OF + dt.timedelta(offset)


def completion(*offsets):
    levels = ("0.05", "0.1", "0.5", "0.9", "0.95")
    return {key: None if at is None else day(at) for key, at in zip(levels, offsets, strict=True)}


def fan(daily):
    def point(at):
        totals = {str(level): 412 + round(at * daily * (0.55 + 0.9 * level)) for level in FAN_LEVELS}
        return FanPoint(day=day(at), quantiles=totals)

    return tuple(point(at) for at in range(0, 400, 10))


def site(name, enrolled, country="ESP"):
    return SiteForecast(
        site_id=name,
        country=country,
        enrolled=enrolled,
        opened_on=day(-300),
        closed_on=None,
        last_enrolled_on=day(-enrolled) if enrolled else None,
        further=CountRange(low=0, median=enrolled // 4, high=enrolled // 2 + 2),
        expected_further=enrolled / 4,
    )


def country(name, enrolled):
    further = CountRange(low=20, median=50, high=90)
    steady = Homogeneity(verdict="steady")
    return CountryForecast(
        country=name, enrolled=enrolled, sites_open=12, further=further, homogeneity=steady
    )


SLOWING = Homogeneity(
    verdict="slowing",
    tests=tuple(
        RateTest(name=name, p_upper=0.003, p_lower=0.998)
        for name in ("binomial", "poisson", "poisson_gamma", "stratified")
    ),
    earlier=Period(start=day(-179), end=day(-90), enrolled=140, site_days=1500),
    later=Period(start=day(-89), end=AS_OF, enrolled=154, site_days=2160),
    rate_ratio=RateRatio(estimate=0.66, low=0.52, high=0.83),
    total_ratio=1.1,
    p_value=0.01,
    changed_around=day(-95),
)
MODEL = ModelSummary(
    requested="auto",
    name="window",
    reason="The pace fell, so only the last 90 days were fitted.",
    parameters={"shape": 1.4, "mean_rate_per_day": 0.021},
    assumptions=("Open sites stay open.",),
)


def forecast(**changes):
    fields = {
        "as_of": AS_OF,
        "enrolled": 412,
        "target": 600,
        "deadline": day(123),
        "sites_open": 24,
        "planned_sites": 30,
        "state": "forecast",
        "homogeneity": SLOWING,
        "horizon": day(3653),
        "model": MODEL,
        "completion": completion(110, 118, 165, 257, 280),
        "probability_on_time": 0.2,
        "probability_by_horizon": 1.0,
        "history": tuple(HistoryPoint(day=day(3 * (at - 103)), enrolled=4 * at) for at in range(1, 104)),
        "pace": tuple(
            Period(start=day(at - 29), end=day(at), enrolled=30 + at % 17, site_days=720 + 2 * at)
            for at in range(-270, 1, 30)
        ),
        "fan": fan(1.14),
        "if_pace_holds": Alternative(
            model=MODEL,
            completion=completion(130, 135, 145, 160, 165),
            probability_on_time=0.02,
            fan=fan(1.3),
        ),
        "countries": (country("ESP", 112), country("DEU", 300)),
        "sites": tuple(site(f"Site {at}", at * 7 % 36) for at in range(24)),
        "occupancy": (
            OccupancyRow(fewest=0, most=0, observed=1, expected=1.4),
            OccupancyRow(fewest=1, most=None, observed=23, expected=22.6),
        ),
    }
    return StudyForecast(**fields | changes)


def report(title="AURORA (simulated)", findings=(), **changes):
    provenance = Provenance(
        files=("export_2026-09-30.csv",),
        sha256="ab" * 32,
        as_of=AsOf(day=AS_OF, source="file name"),
        rule="412 enrolled: every row",
        version="0.1.0",
        seed=0,
    )
    return StudyReport(
        study="aurora",
        title=title,
        forecast=forecast(**changes),
        findings=findings,
        provenance=provenance,
    )


NO_FORECAST = {"fan": (), "if_pace_holds": None, "probability_on_time": None, "probability_by_horizon": None}
UNTESTED = Homogeneity(verdict="too_few_data")
ERROR = Finding(
    severity="error", code="future_date", message="Two dates are after the as-of date.", rows=(4, 17)
)


def empty_report():
    nothing = dict.fromkeys(("history", "pace", "sites", "countries", "occupancy"), ())
    return report(
        state="too_few_data",
        enrolled=0,
        sites_open=0,
        completion=completion(*[None] * 5),
        homogeneity=UNTESTED,
        **nothing,
        **NO_FORECAST,
    )


def complete_report():
    return report(
        state="complete", target=400, completion=completion(*[-9] * 5), homogeneity=UNTESTED, **NO_FORECAST
    )


def hostile_report():
    warning = Finding(severity="warning", code="unknown_site", message=f"Site {HOSTILE} is not listed.")
    sites = (site(HOSTILE, 30, HOSTILE), site("W" * 120, 3), site("a;=2+2", 2))
    return report(HOSTILE, (warning,), sites=sites, countries=(country(HOSTILE, 400), country("@A1", 12)))


def alert(kind="quarantined", title="AURORA (simulated)", standing=True):
    return Alert(
        kind=kind,
        study="aurora",
        title=title,
        files=("export_2026-10-01.csv",),
        findings=(ERROR,),
        standing=forecast() if standing else None,
    )


def digest(size=8):
    kinds = [
        (None, report(probability_on_time=0.9, deadline=day(257))),
        (None, complete_report()),
        (None, report(probability_on_time=0.5, deadline=day(165))),
        ("stale", report(probability_on_time=0.95, deadline=day(280))),
        (None, report()),
        ("quarantined", report()),
        ("failed", None),
        (None, empty_report()),
    ]
    lines = [
        StudyLine(
            study=f"study-{at}",
            title=f"Simulated study {at}",
            trouble=trouble,
            message=trouble and ERROR.message,
            report=latest,
        )
        for at, (trouble, latest) in enumerate((kinds * size)[:size])
    ]
    return Digest(title="Portfolio", day=day(1), studies=tuple(lines))
