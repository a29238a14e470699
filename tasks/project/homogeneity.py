"""Has the pace changed? The tests of core, on a study or one of its countries, with their dates."""

import numpy as np

from trialpace.core.arrays import BoolArray, IntArray
from trialpace.core.pace_change import Comparison, clearest_change, judge_pace, last_two_windows, scan
from trialpace.core.rate_tests import RATE_TESTS
from trialpace.records.homogeneity import Homogeneity, Period, RateRatio, RateTest, ScanPoint
from trialpace.tasks.project.study import Study


def check_pace(study: Study) -> Homogeneity:
    """The target plays no part, so that it cannot reach the fit through the verdict."""
    return pace_of_sites(study, np.ones(len(study.sites), dtype=bool))


def pace_of_sites(study: Study, chosen: BoolArray) -> Homogeneity:
    recruitment = study.recruitment.of_sites(np.flatnonzero(chosen))
    window, level = study.settings.window_days, study.settings.level
    change = judge_pace(recruitment, window, level)
    if change.comparison is None:
        return Homogeneity(verdict=change.verdict)
    windows = last_two_windows(recruitment.days, window)
    counts, exposure = recruitment.counts(windows), recruitment.exposure.by_period(windows)
    results = {name: test(counts, exposure) for name, test in RATE_TESTS.items()}
    earlier, later = periods(study, windows, chosen)
    comparisons = scan(recruitment, window)
    clearest = clearest_change(comparisons, level)
    low, high = change.ratio_interval
    judged = change.verdict != "too_few_data"
    return Homogeneity(
        verdict=change.verdict,
        tests=tuple(RateTest(name=name, p_upper=p.upper, p_lower=p.lower) for name, p in results.items()),
        earlier=earlier,
        later=later,
        rate_ratio=RateRatio(estimate=change.comparison.ratio, low=low, high=high) if judged else None,
        total_ratio=_total_ratio(study, change.comparison.edges, chosen),
        dispersion=change.dispersion.factor,
        p_value=change.p_value,
        changed_around=None if change.change_day is None else study.date(change.change_day),
        clearest_change=None if clearest is None else _scan_point(study, clearest),
        scan=tuple(_scan_point(study, comparison) for comparison in comparisons),
    )


def periods(study: Study, edges: IntArray, chosen: BoolArray) -> list[Period]:
    counts = np.diff(np.searchsorted(study.enrollment_day[chosen[study.enrollment_site]], edges))
    exposure = study.recruitment.exposure.by_period(edges)[chosen].sum(axis=0)
    return [
        Period(
            start=study.date(start), end=study.date(end - 1), enrolled=int(count), site_days=round(days, 3)
        )
        for start, end, count, days in zip(edges[:-1], edges[1:], counts, exposure, strict=True)
    ]


def _total_ratio(study: Study, edges: IntArray, chosen: BoolArray) -> float | None:
    """Per day on which any of the sites could enroll, so that neither a pause nor late entry lowers it."""
    exposure = study.recruitment.exposure
    calendar = exposure.calendars[np.unique(exposure.site_calendar[chosen])].max(axis=0, initial=0)
    days = np.add.reduceat(calendar, edges[:-1])
    earlier, later = periods(study, edges, chosen)
    if earlier.enrolled == 0 or not days.all():
        return None
    return float(later.enrolled / days[1] / (earlier.enrolled / days[0]))


def _scan_point(study: Study, comparison: Comparison) -> ScanPoint:
    return ScanPoint(
        split=study.date(comparison.edges[1]),
        window_days=int(comparison.edges[2] - comparison.edges[1]),
        ratio=comparison.ratio,
        p_upper=comparison.p.upper,
        p_lower=comparison.p.lower,
    )
