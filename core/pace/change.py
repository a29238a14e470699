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
from trialpace.core.recruitment import Exposure, Recruitment

Verdict = Literal["steady", "slowing", "rising", "too_few_data"]

FEWEST_SUBJECTS = 10
"""At sites that were open in both windows. With fewer, even a halving is missed most of the time."""
SHORTEST_WINDOW_DAYS = 7
MOST_SCAN_POINTS, SCAN_STEPS_A_WINDOW = 24, 3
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
    counts: IntArray
    exposure_days: FloatArray
    """Both [site, period], of the sites that can be compared."""
    p: PValues
    """Mid-p values of the stratified test, with the variance of its statistic multiplied by `inflation`."""
    dispersion: Dispersion
    inflation: float

    @property
    def subjects(self) -> int:
        return int(self.counts.sum())

    @property
    def ratio(self) -> float | None:
        """Later over earlier; None where nobody enrolled earlier."""
        return self._ratio_at(0.0)

    @property
    def ratio_interval(self) -> tuple[float, float | None]:
        """The ratio's 90% interval."""
        z = stdtrit(self.dispersion.degrees_of_freedom, 0.95) * np.sqrt(self.inflation)
        return self._ratio_at(z) or 0.0, self._ratio_at(-z)

    def _ratio_at(self, z: float) -> float | None:
        """Finds the ratio that puts the later count z standard deviations above its mean, if it is finite."""
        if len(self.counts) == 0:
            return None
        totals, later = self.counts.sum(axis=1).astype(float), int(self.counts[:, 1].sum())
        log_odds = np.log(self.exposure_days[:, 1] / self.exposure_days[:, 0])

        def surplus(log_ratio: float) -> float:
            share = expit(log_odds + log_ratio)
            return float(later - totals @ share - (z and z * np.sqrt(totals @ (share * (1 - share)))))

        if surplus(-15) <= 0:
            return 0.0
        return None if surplus(15) >= 0 else float(np.exp(brentq(surplus, -15, 15, xtol=1e-6)))


@dataclass(frozen=True)
class PaceChange:
    verdict: Verdict
    comparison: Comparison | None = None
    p_value: float | None = None
    """Of the verdict, allowing for its several looks on many nights."""
    looks: tuple[tuple[str, float, float], ...] = ()
    """Each one's name, its one-sided p-value and its share of the level."""
    change_day: int | None = None
    detectable_ratio: float | None = None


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
    main = compare(recruitment, edges, within_site_dispersion(recruitment, edges), delay_sd_days)
    if main.subjects < FEWEST_SUBJECTS:
        return _stall(recruitment, edges, level) or PaceChange("too_few_data", main)
    slowing, rising = main.p.upper / SLOWING_SHARE, main.p.lower / RISING_SHARE
    p_value, comparison = min(slowing, rising, 1.0), main
    verdict: Verdict = "slowing" if slowing <= level else "rising" if rising <= level else "steady"
    looks = [("slowing", main.p.upper, SLOWING_SHARE), ("rising", main.p.lower, RISING_SHARE)]
    if verdict != "slowing":
        # A sudden fall speaks only where the main look finds no slowdown, and it overrules an earlier rise.
        sudden, share = _sudden_fall(recruitment, edges, delay_sd_days, after_rise=verdict == "rising")
        fall = sudden.p.upper / share
        p_value = min(p_value, fall)
        looks.append(("sudden_fall", sudden.p.upper, share))
        if fall <= level:
            p_value, verdict, comparison = fall, "slowing", sudden
    if verdict == "steady":
        noise = main.inflation, main.dispersion.degrees_of_freedom
        ratio = detectable_ratio(main.counts, main.exposure_days, level * SLOWING_SHARE, *noise)
        return PaceChange(verdict, main, p_value, tuple(looks), detectable_ratio=ratio)
    change_day = _likeliest_change(recruitment, comparison.edges, slowing=verdict == "slowing")
    return PaceChange(verdict, comparison, p_value, tuple(looks), change_day)


def _sudden_fall(
    recruitment: Recruitment, windows: IntArray, delay_sd_days: float, *, after_rise: bool
) -> tuple[Comparison, float]:
    """Compares the later window's last third with the rest of both windows, and with the third before it.

    It returns the clearer fall, and its share of the level. The windows' own dispersion would not do here:
    it takes a steep rise and fall for batches.
    """
    batches, end, third = study_dispersion(recruitment, weeks=2), windows[2], (windows[2] - windows[1]) // 3
    shares = {windows[0]: SUDDEN_FALL_SHARE, end - 2 * third: TURN_SHARE if after_rise else SUDDEN_FALL_SHARE}
    looks = [
        (compare(recruitment, np.array([start, end - third, end]), batches, delay_sd_days), share)
        for start, share in shares.items()
    ]
    return min(looks, key=lambda look: look[0].p.upper / look[1])


def _stall(recruitment: Recruitment, windows: IntArray, level: float) -> PaceChange | None:
    """Finds a slowdown in two windows with too few subjects, where the time before them had plenty."""
    if windows[0] < SHORTEST_WINDOW_DAYS:
        return None
    edges = np.array([0, windows[0], windows[2]])
    comparison = compare(recruitment, edges, within_site_dispersion(recruitment, edges))
    p_value = comparison.p.upper / SLOWING_SHARE
    if comparison.subjects < FEWEST_SUBJECTS or p_value > level:
        return None
    looks = (("stall", comparison.p.upper, SLOWING_SHARE),)
    return PaceChange(
        "slowing", comparison, p_value, looks, _likeliest_change(recruitment, edges, slowing=True)
    )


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
    return Comparison(edges, counts, exposure, p, dispersion, inflation)


def compare_periods(recruitment: Recruitment, edges: IntArray) -> Comparison:
    """Compares any two adjacent periods."""
    recruitment = _comparable_days(recruitment)
    return compare(recruitment, edges, within_site_dispersion(recruitment, edges))


def scan(recruitment: Recruitment, window_days: int, delay_sd_days: float = 0) -> list[Comparison]:
    """Moves two adjacent windows over the study's history up to its last day."""
    latest = last_two_windows(recruitment.days, window_days)
    recruitment = _comparable_days(recruitment)
    step = max(window_days // SCAN_STEPS_A_WINDOW, -(-latest[0] // (MOST_SCAN_POINTS - 1)))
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


def whole_months(record: Recruitment, first_day: int, *, drop_last: bool) -> Recruitment:
    """Leaves out the months whose subjects, dated by month alone, may have been spread over the wrong days.

    Those are the month that marks a site's opening and, with `drop_last`, the last one.
    """
    months = (first_day + np.arange(record.days)).astype("datetime64[D]").astype("datetime64[M]")
    (_, starts), opens = np.unique(months, return_index=True), record.exposure.opens
    end = max(1, starts[-1]) if drop_last else record.days
    next_month = np.append(starts, record.days)[np.searchsorted(starts, opens, side="right")]
    record = record.opened_on(np.where(record.marked, next_month, opens))
    return record.under(record.exposure.calendars[:, :end])


def countries_tested(record: Recruitment, site_country: IntArray, countries: int, window_days: int) -> int:
    """Counts the countries with enough subjects for a verdict, among which the level is shared."""
    edges = last_two_windows(record.days, window_days)
    counts = record.counts(edges).sum(axis=1) * (record.exposure.by_period(edges) > 0).all(axis=1)
    return max(1, int(np.sum(np.bincount(site_country, counts)[:countries] >= FEWEST_SUBJECTS)))


def total_ratio(site: IntArray, day: IntArray, exposure: Exposure, edges: IntArray) -> float | None:
    """Divides the later window's enrollments by the earlier one's, new sites included.

    Both are per day on which the sites could enroll, so that neither a pause nor late entry lowers them.
    """
    counted = (day >= edges[0]) & exposure.counts_day(site, day)
    earlier, later = np.bincount(day[counted] >= edges[1], minlength=2)
    days = np.add.reduceat(exposure.calendars, edges[:-1], axis=1)
    subjects = np.bincount(exposure.site_calendar[site[counted]], minlength=len(days))
    expected = (subjects / np.maximum(days.sum(axis=1), 1e-12)) @ days
    if earlier == 0 or not expected.all():
        return None
    return float(later / expected[1] / (earlier / expected[0]))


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
