"""Tests whether the pace has changed: in a study, in one of its countries, or at a declared break."""

import datetime as dt

import numpy as np

from trialpace.core.arrays import BoolArray, IntArray
from trialpace.core.models.priors import PacePriors
from trialpace.core.pace.change import (
    FEWEST_SUBJECTS,
    Comparison,
    clearest_change,
    compare_periods,
    countries_tested,
    judge_pace,
    last_two_windows,
    scan,
    total_ratio,
    whole_months,
)
from trialpace.core.pace.rate_tests import RATE_TESTS
from trialpace.core.recruitment import Recruitment
from trialpace.records.forecast import BreakCheck
from trialpace.records.homogeneity import Homogeneity, Look, Period, RateRatio, RateTest, ScanPoint
from trialpace.tasks.forecast.study import Study

UNTESTED = Homogeneity(verdict="too_few_data")


def check_pace(study: Study) -> Homogeneity:
    """Tests the whole study, and adds the four published tests and the scan of its past.

    The target plays no part, so it cannot reach the fit through the verdict. The verdict allows for the
    season, a given r(t) and cohorts; the published tests do not.
    """
    judged = pace_of_sites(study, np.ones(len(study.sites), dtype=bool))
    if judged.later is None:
        return judged
    window, published = study.settings.window_days, _testable(study, study.unadjusted.recruitment)
    recruitment = _testable(study, study.strata[0])
    windows = last_two_windows(recruitment.days, window)
    counts, exposure = published.counts(windows), published.exposure.by_period(windows)
    results = {name: test(counts, exposure) for name, test in RATE_TESTS.items()}
    comparisons = scan(recruitment, window, study.delay.mean_sd_days if study.delay else 0)
    clearest = clearest_change(comparisons, study.settings.level)
    details = {
        "tests": tuple(RateTest(name=name, p_upper=p.upper, p_lower=p.lower) for name, p in results.items()),
        "clearest_change": clearest and _scan_point(study, clearest),
        "scan": tuple(_scan_point(study, comparison) for comparison in comparisons),
    }
    return judged.model_copy(update=details)


def pace_of_sites(study: Study, chosen: BoolArray) -> Homogeneity:
    """Gives the verdict on the chosen sites.

    Countries share the level, or a steady study with many would always have one that is slowing.
    """
    record, (strata, site) = _testable(study, study.recruitment), study.strata
    recruitment = _testable(study, strata).of_sites(np.flatnonzero(chosen[site]))
    window, counted = study.settings.window_days, chosen[study.enrollment_site]
    looks = 1 if chosen.all() else countries_tested(record, study.site_country, len(study.countries), window)
    delay_sd_days = study.delay.mean_sd_days if study.delay else 0
    change = judge_pace(recruitment, window, study.settings.level / looks, delay_sd_days)
    if change.comparison is None:
        return Homogeneity(verdict=change.verdict)
    windows = last_two_windows(recruitment.days, window)
    earlier, later = periods(study, windows, chosen)
    return Homogeneity(
        verdict=change.verdict,
        earlier=earlier,
        later=later,
        rate_ratio=None if change.verdict == "too_few_data" else _rate_ratio(change.comparison),
        total_ratio=total_ratio(
            study.enrollment_site[counted], study.enrollment_day[counted], record.exposure, windows
        ),
        dispersion=change.comparison.dispersion.factor,
        p_value=None if change.p_value is None else min(1.0, looks * change.p_value),
        looks=tuple(Look(name=name, p=p, share=share) for name, p, share in change.looks if chosen.all()),
        detectable_ratio=change.detectable_ratio,
        changed_around=None if change.change_day is None else study.date(change.change_day),
    )


def _rate_ratio(comparison: Comparison) -> RateRatio:
    low, high = comparison.ratio_interval
    return RateRatio(estimate=comparison.ratio, low=low, high=high)


def periods(study: Study, edges: IntArray, chosen: BoolArray) -> list[Period]:
    """Sums the chosen sites' enrollments and exposure between each two edges."""
    counts = np.diff(np.searchsorted(study.enrollment_day[chosen[study.enrollment_site]], edges))
    exposure = study.unadjusted.recruitment.exposure.by_period(edges)[chosen].sum(axis=0)
    return [
        Period(
            start=study.date(start), end=study.date(end - 1), enrolled=int(count), site_days=round(days, 3)
        )
        for start, end, count, days in zip(edges[:-1], edges[1:], counts, exposure, strict=True)
    ]


def _testable(study: Study, record: Recruitment) -> Recruitment:
    """Returns the record to test. Where dates are months, the last is left out if its end is in doubt."""
    if not study.month_dates:
        return record
    source, ends_midway = study.as_of.source, study.date(study.days).day != 1
    doubtful = source == "last enrollment" or (source == "given" and ends_midway)
    return whole_months(record, study.first_day, drop_last=doubtful)


def _scan_point(study: Study, comparison: Comparison) -> ScanPoint:
    return ScanPoint(
        split=study.date(comparison.edges[1]),
        window_days=int(comparison.edges[2] - comparison.edges[1]),
        ratio=comparison.ratio,
        p_upper=comparison.p.upper,
        p_lower=comparison.p.lower,
    )


def break_checks(study: Study, lag_days: int) -> list[BreakCheck]:
    """Compares up to `window_days` on each side of each break, stopping at the neighboring breaks.

    A change in screening reaches the randomizations only after the lag, so the split is that much later.
    """
    dates, window = sorted(set(study.settings.breaks)), study.settings.window_days
    splits = np.clip([0, *(study.day(date) + lag_days for date in dates), study.days], 0, study.days)
    return [
        _check_break(study, date, np.array([max(before, split - window), split, min(after, split + window)]))
        for date, before, split, after in zip(dates, splits, splits[1:], splits[2:], strict=False)
    ]


def _check_break(study: Study, date: dt.date, edges: IntArray) -> BreakCheck:
    if date > study.as_of.day:
        return BreakCheck(day=date, verdict="to_come")
    # Until a change has had time to take effect, a quiet or busy stretch is only a spell.
    settled = min(PacePriors.break_days, study.settings.window_days)
    if np.diff(edges).min() < max(settled, 2 * study.recruitment.resolution_days):
        return BreakCheck(day=date, verdict="too_few_data")
    comparison = compare_periods(study.recruitment, edges)
    before, after = periods(study, edges, np.ones(len(study.sites), dtype=bool))
    # Each side must be long enough to hold a fair count at the busier side's pace, or a zero says nothing.
    busier = max(one.enrolled / max(one.site_days, 1) for one in (before, after))
    telling = busier * min(before.site_days, after.site_days) / comparison.inflation
    if min(comparison.subjects, telling) < FEWEST_SUBJECTS:
        return BreakCheck(day=date, verdict="too_few_data")
    ratio = _rate_ratio(comparison)
    has_fallen = ratio.high is not None and ratio.high < 1
    return BreakCheck(
        day=date,
        verdict="rose" if ratio.low > 1 else "fell" if has_fallen else "no_clear_change",
        rate_ratio=ratio,
        before=before,
        after=after,
    )
