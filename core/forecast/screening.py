"""From screenings to randomizations: those now in screening, and those still to be screened.

Arrays here have the forecast's draws on their first axis.
"""

from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.combining import RegionCounts, ScreeningPipeline, repeat_draws
from trialpace.core.forecast.counts import CountDistribution
from trialpace.core.forecast.pass_rate import PassRateDraws, ScreeningLog
from trialpace.core.forecast.regions import Future
from trialpace.core.models.model import RateDraws


@dataclass(frozen=True)
class InScreening:
    """The subjects whose screening is still open."""

    site: IntArray
    age_days: IntArray
    chances: FloatArray
    """[draw of the pass rate, subject]: that each is randomized."""


def passing_rates(rates: RateDraws, passing: PassRateDraws, scale: float) -> RateDraws:
    """Returns the rates at which sites screen subjects who will pass. Thinning also breaks up batches."""
    draws = len(rates.shape)
    share = scale * repeat_draws(passing.site_rates, draws)
    return replace(
        rates,
        new_site_rate=rates.new_site_rate * scale * repeat_draws(passing.rate, draws),
        site_rates=rates.site_rates * share,
        site_variances=None if rates.site_variances is None else rates.site_variances * share**2,
        dispersion=1 + float(passing.rate.mean()) * (rates.dispersion - 1),
    )


def after_lag(passes: CountDistribution, passing: PassRateDraws, open_days: IntArray) -> CountDistribution:
    """Turns the passes of subjects yet to be screened into their randomizations.

    A subject screened on day s is randomized by day t with probability F(t - s). That thins the count by some
    q, which leaves the variance mean + q^2 (variance - mean). `open_days[knot]` is the last day up to each
    knot on which anyone can be randomized.
    """
    days, longest = passes.days, passing.longest_lag
    if passes.ceiling == 0:
        return passes
    edges, lag_draw = np.append(-1, days), np.arange(len(passes.mean)) % len(passing.lag_cdf)
    totals = np.vstack([np.zeros(len(passes.mean)), passes.mean.T])
    per_day = np.diff(totals, axis=0) / np.diff(edges)[:, None]
    mean = np.empty_like(per_day).T
    for knot, day in enumerate(open_days):
        # The steps before `first` are so long ago that all their subjects are randomized.
        first = max(int(np.searchsorted(edges, day - longest, side="right")) - 1, 0)
        lags = np.maximum(day - edges[first : knot + 2], 0)
        sums = passing.summed_lag_cdf[np.minimum(lags, longest)] + np.maximum(lags - longest, 0)[:, None]
        weights = (sums[:-1] - sums[1:]).take(lag_draw, axis=1)
        mean[:, knot] = totals[first] + np.einsum("kd,kd->d", per_day[first : knot + 1], weights)
    share = (mean / np.maximum(passes.mean, 1e-300)).clip(0, 1)
    variance = (mean + share**2 * (passes.variance - passes.mean)).clip(0)
    return CountDistribution(days, mean, variance, passes.ceiling)


def from_screening(
    chances: FloatArray, age_days: IntArray, passing: PassRateDraws, open_days: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the mean and variance, [draw, knot], of the randomizations of those now in screening."""
    ages, which = np.unique(np.minimum(age_days, passing.longest_lag), return_inverse=True)
    by_age = np.eye(len(ages))[which]
    ahead, knot = np.unique(np.clip(open_days, 0, passing.longest_lag), return_inverse=True)
    now = passing.lag_cdf[:, ages, None]
    later = passing.lag_cdf[:, np.minimum(ages[:, None] + ahead, passing.longest_lag)]
    due = (later - now) / np.maximum(1 - now, 1e-300)
    mean = np.einsum("da,dak->dk", chances @ by_age, due)
    return mean[:, knot], (mean - np.einsum("da,dak->dk", chances**2 @ by_age, due**2)).clip(0)[:, knot]


def with_those_in_screening(
    coming: CountDistribution, mean: FloatArray, variance: FloatArray, places: float
) -> CountDistribution:
    """Adds those now in screening, who may take `places` beyond the ceiling of those to come.

    As a capped region fills, it ceases to matter how many of them passed: others take the places left.
    """
    mean, variance = (np.asfortranarray(repeat_draws(each, len(coming.mean))) for each in (mean, variance))
    if np.isinf(coming.ceiling):
        return CountDistribution(coming.days, coming.mean + mean, coming.variance + variance)
    if coming.ceiling > 0:
        unfilled = (1 - coming.mean / coming.ceiling).clip(0)
        mean = unfilled * mean + (1 - unfilled) * places * mean / np.maximum(mean[:, -1:], 1e-300)
        variance = unfilled**2 * variance
    return CountDistribution(
        coming.days, coming.mean + mean, coming.variance + variance, coming.ceiling + places
    )


def in_screening(log: ScreeningLog, passing: PassRateDraws, future: Future, closes: IntArray) -> InScreening:
    """Finds the subjects who may still be randomized, and the chance of each within the caps."""
    waiting = log.undecided & (log.age_days < passing.longest_lag) & (closes[log.site] >= future.now)
    site, ages = log.site[waiting], log.age_days[waiting]
    chances = passing.chances(site, ages)
    for group, room in ((site, future.site_room), (future.site_region[site], future.region_room)):
        expected = np.bincount(group, chances.mean(axis=0), len(room))
        chances = chances * np.minimum(1, room / np.maximum(expected, 1e-9))[group]
    return InScreening(site, ages, chances)


def randomizations(
    passes: RegionCounts,
    waiting: InScreening,
    passing: PassRateDraws,
    rates: RateDraws,
    future: Future,
    left: Future,
    near_days: int,
) -> RegionCounts:
    """Turns the screenings that will pass into randomizations, and adds those now in screening.

    `rates` are those of screenings, and `left` is the `future` less the places kept for those who wait.
    """
    site, ages, chances = waiting.site, waiting.age_days, waiting.chances
    near = int(np.searchsorted(future.knots, near_days))
    regions, lagged_share = {}, np.zeros(len(passes.regions))
    for region, (name, passed) in enumerate(passes.regions.items()):
        open_days, inside = _open_days(future, region), future.site_region[site] == region
        coming = after_lag(passed, passing, open_days)
        lagged_share[region] = coming.mean[:, near].sum() / max(passed.mean[:, near].sum(), 1e-300)
        mean, variance = from_screening(chances[:, inside], ages[inside], passing, open_days)
        places = _places(future, left, region, coming.ceiling, site[inside])
        regions[name] = with_those_in_screening(coming, mean, variance, places)

    def sites() -> FloatArray:
        (means, variances), share = passes.sites(), lagged_share[future.site_region]
        moments = np.array([share * means, share * means + share**2 * (variances - means)])
        for at in np.unique(site):
            days = _open_days(future, future.site_region[at])[[near]]
            mean, variance = from_screening(chances[:, site == at], ages[site == at], passing, days)
            moments[:, at] += [mean.mean(), variance.mean() + mean.var()]
        return moments

    is_open = (future.exposure.opens <= future.now) & (future.exposure.closes > future.now)
    weights = rates.site_rates * is_open + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    rate = np.vecdot(weights, repeat_draws(passing.site_rates, len(weights)))
    return RegionCounts(regions, sites, ScreeningPipeline(passes.total, rate, chances))


def _open_days(future: Future, region: int) -> IntArray:
    """Finds, for each knot, the region's last day off hold. Those in screening wait for the restart."""
    running = future.exposure.calendars[future.region_calendar[region], future.now :] > 0
    days = np.maximum.accumulate(np.append(0, np.where(running, np.arange(len(running)) + 1, 0)))
    return np.asarray(days[future.knots])


def less_reserved(future: Future, waiting: InScreening) -> Future:
    """Keeps places under the caps for those in screening.

    Where a cap bounds a whole region, one place stays free, so that the region can fill if they fail.
    """
    regions = len(future.region_room)
    by_site = np.bincount(waiting.site, waiting.chances.mean(axis=0), len(future.site_room))
    by_region = np.bincount(future.site_region, by_site, regions)
    all_capped = np.bincount(future.site_region, np.isinf(future.site_room), regions) == 0
    least = np.minimum(future.site_room, all_capped[future.site_region])
    return replace(
        future,
        site_room=np.maximum(future.site_room - by_site.round(), least),
        region_room=np.maximum(future.region_room - by_region.round(), np.minimum(future.region_room, 1)),
    )


def _places(future: Future, left: Future, region: int, ceiling: float, site: IntArray) -> float:
    """Returns the most that those in screening add to a region whose caps allow `ceiling` others."""
    room = future.region_room[region]
    if np.isinf(ceiling):
        return np.inf
    if ceiling == 0:
        return float(
            min(room, np.minimum(np.bincount(site, minlength=len(left.site_room)), future.site_room).sum())
        )
    if ceiling >= left.region_room[region]:
        return float(room - ceiling)
    capped = (future.site_region == region) & np.isfinite(future.site_room)
    return float(min(room - ceiling, np.sum(future.site_room[capped] - left.site_room[capped])))
