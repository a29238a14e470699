"""Whether the same sites now enroll faster or slower, by how much, and since when."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri, stdtr, stdtrit, xlogy

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.pace.dispersion import Dispersion, study_dispersion, within_site_dispersion
from trialpace.core.pace.power import detectable_ratio
from trialpace.core.pace.rate_tests import PValues, comparable_sites, stratified_chances
from trialpace.core.recruitment import Recruitment

Verdict = Literal["steady", "slowing", "rising", "too_few_data"]

FEWEST_SUBJECTS = 10
"""At sites that were open in both windows. With fewer, even a halving is missed most of the time."""
SHORTEST_WINDOW_DAYS = 7
MOST_SCAN_POINTS = 24
MOST_CHANGE_DAYS = 270
WEEKDAY_PRIOR_SUBJECTS = 10

# The verdict is read every night, so the looks get small shares of its level: a sliding test crosses its
# bound on some night of a year about 50 times as often as on a given one. `benchmarks.pace nightly` measures
# the result. A missed slowdown costs far more than a missed rise.
SLOWING_SHARE, SUDDEN_FALL_SHARE, RISING_SHARE = 0.03, 0.004, 0.01
TURN_SHARE = 0.1
"""Of a sudden fall once a rise is found. That is so rare in a steady study that it adds few alarms."""


@dataclass(frozen=True)
class Comparison:
    """The periods [edges[0], edges[1]) and [edges[1], edges[2]), each site against itself."""

    edges: IntArray
    subjects: int
    ratio: float | None
    """Later over earlier; None where nobody enrolled earlier."""
    p: PValues
    """Mid-p values of the stratified test, with the variance of its statistic multiplied by `inflation`."""
    inflation: float


@dataclass(frozen=True)
class PaceChange:
    verdict: Verdict
    comparison: Comparison | None = None
    dispersion: Dispersion = Dispersion()  # noqa: RUF009 (frozen)
    p_value: float | None = None
    """Of the verdict, allowing for its several looks on many nights."""
    ratio_interval: tuple[float, float | None] = (0.0, None)
    change_day: int | None = None
    detectable_ratio: float | None = None
    looks: tuple[tuple[str, float, float], ...] = ()
    """Each one's name, its one-sided p-value and its share of the level."""


def last_two_windows(days: int, window_days: int) -> IntArray:
    """Returns the edges of the last two windows, which are the two halves of a younger study."""
    return np.asarray(days - min(window_days, days // 2) * np.array([2, 1, 0]))


def judge_pace(
    recruitment: Recruitment, window_days: int, level: float, delay_sd_days: float = 0
) -> PaceChange:
    """Says whether the same sites are slowing, rising or steady.

    A study that does not change is called slowing or rising, on some night in the length of two windows,
    with a probability of about `level`.

    `delay_sd_days` is the standard error of the mean entry delay for which the exposure was corrected.
    """
    edges = last_two_windows(recruitment.days, window_days)
    if edges[2] - edges[1] < SHORTEST_WINDOW_DAYS:
        return PaceChange("too_few_data")
    recruitment = _comparable_days(recruitment)
    dispersion = within_site_dispersion(recruitment, edges)
    main = compare(recruitment, edges, dispersion, delay_sd_days)
    if main.subjects < FEWEST_SUBJECTS:
        return _stall(recruitment, edges, level) or PaceChange("too_few_data", main, dispersion)
    slowing, rising = main.p.upper / SLOWING_SHARE, main.p.lower / RISING_SHARE
    p_value, comparison = min(slowing, rising, 1.0), main
    verdict: Verdict = "slowing" if slowing <= level else "rising" if rising <= level else "steady"
    looks = [("slowing", main.p.upper, SLOWING_SHARE), ("rising", main.p.lower, RISING_SHARE)]
    if verdict != "slowing":
        # A sudden fall speaks only where the main look finds no slowdown, and it overrules an earlier rise.
        sudden, share, batches = _sudden_fall(
            recruitment, edges, delay_sd_days, after_rise=verdict == "rising"
        )
        fall = sudden.p.upper / share
        p_value = min(p_value, fall)
        looks.append(("sudden_fall", sudden.p.upper, share))
        if fall <= level:
            p_value, verdict, comparison, dispersion = fall, "slowing", sudden, batches
    interval = _ratio_interval(recruitment, comparison, dispersion)
    if verdict == "steady":
        record = recruitment.counts(edges), recruitment.exposure.by_period(edges)
        ratio = detectable_ratio(
            *record, level * SLOWING_SHARE, main.inflation, dispersion.degrees_of_freedom
        )
        return PaceChange("steady", main, dispersion, p_value, interval, None, ratio, tuple(looks))
    change_day = _likeliest_change(recruitment, comparison.edges, slowing=verdict == "slowing")
    return PaceChange(verdict, comparison, dispersion, p_value, interval, change_day, looks=tuple(looks))


def _sudden_fall(
    recruitment: Recruitment, windows: IntArray, delay_sd_days: float, *, after_rise: bool
) -> tuple[Comparison, float, Dispersion]:
    """Compares the later window's last third with the rest of both windows, and with the third before it.

    It returns the clearer fall, its share of the level, and the dispersion. That of the windows would not
    do: it takes a steep rise and fall for batches.
    """
    batches, end, third = study_dispersion(recruitment, weeks=2), windows[2], (windows[2] - windows[1]) // 3
    shares = (
        (windows[0], SUDDEN_FALL_SHARE),
        (end - 2 * third, TURN_SHARE if after_rise else SUDDEN_FALL_SHARE),
    )
    looks = [
        (compare(recruitment, np.array([start, end - third, end]), batches, delay_sd_days), share, batches)
        for start, share in shares
    ]
    return min(looks, key=lambda look: look[0].p.upper / look[1])


def _stall(recruitment: Recruitment, windows: IntArray, level: float) -> PaceChange | None:
    """Finds a slowdown in two windows with too few subjects, where the time before them had plenty."""
    if windows[0] < SHORTEST_WINDOW_DAYS:
        return None
    edges = np.array([0, windows[0], windows[2]])
    dispersion = within_site_dispersion(recruitment, edges)
    comparison = compare(recruitment, edges, dispersion)
    p_value = comparison.p.upper / SLOWING_SHARE
    if comparison.subjects < FEWEST_SUBJECTS or p_value > level:
        return None
    interval = _ratio_interval(recruitment, comparison, dispersion)
    change_day = _likeliest_change(recruitment, edges, slowing=True)
    made = (("stall", comparison.p.upper, SLOWING_SHARE),)
    return PaceChange("slowing", comparison, dispersion, p_value, interval, change_day, looks=made)


def compare(
    recruitment: Recruitment, edges: IntArray, dispersion: Dispersion, delay_sd_days: float = 0
) -> Comparison:
    """Compares two periods by the stratified test, allowing for batches and for late entry.

    Batches make a count's variance `factor` times the Poisson's, so the test's z shrinks by its root.
    An error of d days in the mean entry delay moves the log ratio by d over the later period's length.
    """
    counts, exposure = comparable_sites(recruitment.counts(edges), recruitment.exposure.by_period(edges))
    below, at, above = stratified_chances(counts, exposure)
    surplus, variance = _surplus(counts, exposure)
    smaller = min(below, above) + at / 2
    # Further out than the convolution goes, the normal approximation will do.
    z = ndtri(smaller) if smaller > 1e-50 else -abs(surplus) / np.sqrt(variance)
    inflation = dispersion.factor + float(variance * (delay_sd_days / (edges[2] - edges[1])) ** 2)
    tail = float(stdtr(dispersion.degrees_of_freedom, z / np.sqrt(inflation)))
    p = PValues(tail, 1 - tail) if above < below else PValues(1 - tail, tail)
    return Comparison(edges, int(counts.sum()), _ratio_at(counts, exposure, 0.0), p, inflation)


def compare_periods(
    recruitment: Recruitment, edges: IntArray
) -> tuple[Comparison, tuple[float, float | None]]:
    """Compares any two adjacent periods, and gives the 90% interval of their ratio."""
    recruitment = _comparable_days(recruitment)
    dispersion = within_site_dispersion(recruitment, edges)
    comparison = compare(recruitment, edges, dispersion)
    return comparison, _ratio_interval(recruitment, comparison, dispersion)


def scan(
    recruitment: Recruitment, window_days: int, delay_sd_days: float = 0, steps_a_window: int = 3
) -> list[Comparison]:
    """Moves two adjacent windows over the study's history up to its last day."""
    latest = last_two_windows(recruitment.days, window_days)
    if latest[2] - latest[1] < SHORTEST_WINDOW_DAYS:
        return []
    recruitment = _comparable_days(recruitment)
    step = max(window_days // steps_a_window, -(-latest[0] // (MOST_SCAN_POINTS - 1)))
    positions = [latest - back for back in range(0, latest[0] + 1, step)][::-1]
    dispersion = within_site_dispersion(recruitment, np.arange(latest[2], -1, latest[1] - latest[2])[::-1])
    found = [compare(recruitment, edges, dispersion) for edges in positions[:-1]]
    found.append(compare(recruitment, latest, dispersion, delay_sd_days))
    return [comparison for comparison in found if comparison.subjects >= FEWEST_SUBJECTS]


def clearest_change(comparisons: list[Comparison], level: float) -> Comparison | None:
    """Picks the scan's clearest change, if it stands Bonferroni's allowance for positions and directions."""
    clearest = min(comparisons, key=lambda one: min(one.p.upper, one.p.lower), default=None)
    if clearest is None or 2 * len(comparisons) * min(clearest.p.upper, clearest.p.lower) > level:
        return None
    return clearest


def _comparable_days(recruitment: Recruitment) -> Recruitment:
    """Weighs each weekday by its subjects. In a large study, one weekend more would pass for a slowdown."""
    recruitment = recruitment.without_marking_days()
    in_whole_weeks = recruitment.event_day[recruitment.event_day >= recruitment.days % 7]
    subjects = np.bincount(in_whole_weeks % 7, minlength=7) + WEEKDAY_PRIOR_SUBJECTS
    weights = np.resize(subjects / subjects.mean(), recruitment.days)
    return recruitment.under(recruitment.exposure.calendars * weights)


def _surplus(counts: IntArray, exposure: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the earlier count less its expectation, and its variance, given `[..., site, period]`."""
    totals = counts[..., 0] + counts[..., 1]
    share = exposure[..., 0] / np.maximum(exposure[..., 0] + exposure[..., 1], 1e-12)
    variance = np.sum(totals * share * (1 - share), axis=-1)
    return np.sum(counts[..., 0] - totals * share, axis=-1), variance.clip(1e-9)


def _ratio_interval(
    recruitment: Recruitment, comparison: Comparison, dispersion: Dispersion
) -> tuple[float, float | None]:
    edges = comparison.edges
    counts, exposure = comparable_sites(recruitment.counts(edges), recruitment.exposure.by_period(edges))
    z = stdtrit(dispersion.degrees_of_freedom, 0.95) * np.sqrt(comparison.inflation)
    return _ratio_at(counts, exposure, z) or 0.0, _ratio_at(counts, exposure, -z)


def _ratio_at(counts: IntArray, exposure: FloatArray, z: float) -> float | None:
    """Finds the ratio that puts the later count z standard deviations above its mean; None if infinite."""
    if len(counts) == 0:
        return None
    totals, later = counts.sum(axis=1).astype(float), int(counts[:, 1].sum())
    log_odds = np.log(exposure[:, 1] / exposure[:, 0])

    def surplus(log_ratio: float) -> float:
        share = expit(log_odds + log_ratio)
        return float(later - totals @ share - (z and z * np.sqrt(totals @ (share * (1 - share)))))

    if surplus(-15) <= 0:
        return 0.0
    return None if surplus(15) >= 0 else float(np.exp(brentq(surplus, -15, 15, xtol=1e-6)))


def _likeliest_change(recruitment: Recruitment, windows: IntArray, *, slowing: bool) -> int:
    """Finds the day within the windows whose split has the largest likelihood ratio in the given direction.

    One more window before them serves as a baseline.
    """
    start = max(0, 2 * windows[0] - windows[1])
    edges = np.unique(np.linspace(start, recruitment.days, MOST_CHANGE_DAYS + 1).round().astype(np.int64))

    def around_each_split(by_period: Any) -> Any:
        before = np.cumsum(by_period.T, axis=0)
        return np.stack([before[:-1], before[-1] - before[:-1]], axis=-1)

    counts, exposure = recruitment.counts(edges), recruitment.exposure.by_period(edges)
    counts, exposure = around_each_split(counts), around_each_split(exposure)
    surplus, variance = _surplus(counts, exposure)
    observed = np.sum(counts * (exposure > 0).all(axis=-1, keepdims=True), axis=1)
    expected = (observed - surplus[:, None] * [1, -1]).clip(1e-9)
    score = np.sign(surplus) * xlogy(observed, observed / expected).sum(axis=1)
    # Next to either end, a single busy day would win.
    possible = (edges[1:-1] >= windows[0]) & (variance >= variance.max() / 10)
    return int(edges[1 + np.argmax(np.where(possible, score if slowing else -score, -np.inf))])
