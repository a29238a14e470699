"""Pools countries partially, and lets earlier studies say which sites and countries are fast.

A pace here is a rate over that of the study's average site. A site's pace is gamma-distributed around

    exp(country + planned + b * country's earlier log pace + c * site's earlier log pace),

and the countries' own terms are normal with an unknown center and spread. So a country with few sites stays
near the average, and one with many speaks for itself. The study's own record decides how much of the past
carries over (b and c). The posterior is summed over grids.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy.special import gammaln, polygamma, softmax

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.model import CountryPaces, Fit, RateDraws
from trialpace.core.models.priors import SHAPE_PRIOR
from trialpace.core.poisson_gamma import site_log_likelihoods
from trialpace.core.recruitment import Recruitment

UNSEEN, UNKNOWN = -2, -1
"""The last two countries: one of which nothing is known, and that of the sites that name none."""

COUNTRY_SPREAD = 0.5
"""The scale of the half-normal prior on the sd of countries' log paces."""
CARRY_OVER = np.array([0.0, 0.5, 1.0])
"""None, half or all of an earlier log pace. They are equally likely before the study shows its own."""
EARLIER_SHAPE_SD = 0.5
"""How far the log shape of one study lies from that of another."""

_LOG_PACES = np.linspace(-4, 3, 113)
_CENTERS, _SPREADS = (
    grid.ravel() for grid in np.meshgrid(np.linspace(-2, 1, 25), np.geomspace(0.04, 1.6, 10))
)
_COUNTRY_PRIORS = softmax(-(((_LOG_PACES - _CENTERS[:, None]) / _SPREADS[:, None]) ** 2) / 2, axis=1)
_SHAPE_STEPS = np.array([-1.5, -0.8, -0.4, -0.15, 0, 0.15, 0.3, 0.5, 0.75, 1.05, 1.5, 2.1, 3])
"""In logs, from the shape of all sites together. Within a country, sites are usually more alike."""
_LEAST_UNEXPLAINED = 0.25
_DISTINCT_DRAWS = 250
_PERIODS = 24


@dataclass(frozen=True)
class Experience:
    """What is known of sites and countries apart from the study's own record, as log paces."""

    sites: FloatArray
    """[site]: in earlier studies, within its country."""
    countries: FloatArray
    """[country]: in earlier studies."""
    planned: FloatArray
    """[country]: in the study's plan."""
    log_shape: tuple[float, float] = SHAPE_PRIOR
    """The mean and sd to expect of the sites' log shape within a country."""


@dataclass(frozen=True)
class Pooled:
    """What is expected of a site before its own record is seen."""

    site_paces: FloatArray
    """[draw, site]."""
    country_paces: FloatArray
    """[draw, country]: of a new site there."""
    shape_gain: float
    """The shape of the sites around those paces, over their shape around the study's average."""
    log_shape: tuple[float, float]
    """The mean and sd of the former."""


@dataclass(frozen=True)
class EarlierFit:
    """What the sites of earlier studies showed. A site has one entry for each study that it was in."""

    counts: FloatArray
    expected: FloatArray
    """Of an average site of its country."""
    country_paces: FloatArray
    country_logs: FloatArray
    """Each country's log pace over that of an unseen one."""
    log_shape: tuple[float, float]
    """The mean and sd to expect of a further study."""

    def site_log(self, entries: list[int]) -> float:
        """Returns the log of one site's mean pace within its country, given its entries."""
        shape = np.exp(self.log_shape[0])
        return float(np.log((shape + self.counts[entries].sum()) / (shape + self.expected[entries].sum())))


def pooled_rates(
    fit: Fit,
    record: Recruitment,
    names: tuple[str, ...],
    site_country: IntArray,
    experience: Experience,
    rng: np.random.Generator,
) -> RateDraws:
    """Adds the countries' paces to a fit, and shrinks each site to its own prior pace p rather than to 1.

    With count k where the average site has e, a site's mean goes from (a + k) / (a + e) to
    (a' + k) / (a' / p + e). A published model gives no `site_evidence`, and its sites stay as they are.
    """
    rates, (pool_rng, site_rng) = fit.rates, rng.spawn(2)

    def pool(counts: FloatArray, expected: FloatArray) -> tuple[CountryPaces, FloatArray]:
        pooled = pool_countries(counts, expected, site_country, experience, len(rates.shape), pool_rng)
        shape = rates.shape * pooled.shape_gain
        return CountryPaces(names, pooled.country_paces, shape, site_country), pooled.site_paces

    if fit.site_evidence is None:
        totals = record.totals()[0].astype(float)
        return replace(rates, countries=cache(lambda: pool(totals, expected_counts(record))[0]))
    counts, expected = fit.site_evidence
    countries, paces = pool(counts, expected)
    overall, within = rates.shape[:, None], countries.shape[:, None]
    site_rates = (within + counts) / (within / paces + expected) * rates.site_rates
    site_rates *= (overall + expected) / (overall + counts)
    to_open = record.exposure.opens >= record.days
    effects = site_rng.standard_gamma(within, (len(within), to_open.sum())) / within
    site_rates[:, to_open] = effects * paces[:, to_open] * rates.new_site_rate[:, None]
    return replace(rates, site_rates=site_rates, countries=lambda: countries)


def pool_countries(
    counts: FloatArray,
    expected: FloatArray,
    site_country: IntArray,
    experience: Experience,
    draws: int,
    rng: np.random.Generator,
) -> Pooled:
    """Draws the paces, given each site's count and what the average site would have had in its place."""
    expected, log_shape = _calibrated(counts, expected)
    log_shapes, widths = log_shape + _SHAPE_STEPS, np.log(np.gradient(_SHAPE_STEPS))
    weights = expected / (np.exp(log_shape) + expected) + 1e-3
    cases = [
        (experience.planned + b * experience.countries, c * experience.sites)
        for b, c in product(*(_carry_over(past) for past in (experience.countries, experience.sites)))
    ]
    of_country, of_site = (np.array(each) for each in zip(*cases, strict=True))
    known = of_country[:, site_country] + of_site
    of_country -= (known @ weights / max(weights.sum(), 1e-9))[:, None]

    members = np.eye(of_country.shape[1])[:, site_country]
    logs = np.array(
        [
            _log_likelihoods(counts, expected, offsets, log_shapes, members)
            for offsets in of_country[:, site_country] + of_site
        ]
    )
    peaks = logs.max(axis=-1, keepdims=True)
    likelihoods = np.exp(logs - peaks)
    evidence = (np.log(likelihoods @ _COUNTRY_PRIORS.T + 1e-300) + peaks).sum(axis=2)
    # The more that the sites' past explains of their differences, the less is left to the gamma.
    mean, sd = experience.log_shape
    explained = np.sum(of_site**2, axis=1) / max(len(counts), 1)
    left = (1 - explained / polygamma(1, np.exp(mean))).clip(_LEAST_UNEXPLAINED)
    shape_prior = _normal(log_shapes + np.log(left)[:, None], mean, sd) + widths
    posterior = softmax(
        evidence + shape_prior[..., None] + _normal(_SPREADS, 0, COUNTRY_SPREAD) + np.log(_SPREADS)
    )

    distinct = min(draws // 4, _DISTINCT_DRAWS)
    levels = (np.arange(distinct) + 0.5) / distinct
    case, shape, prior = np.unravel_index(np.searchsorted(posterior.cumsum(), levels), posterior.shape)
    below = likelihoods[case, shape]
    below *= _COUNTRY_PRIORS[prior, None]
    np.cumsum(below, axis=-1, out=below)
    strata = rng.permuted(np.tile(levels, (len(members), 1)), axis=1).T
    own = _LOG_PACES[np.argmax(below >= strata[..., None] * below[..., -1:], axis=-1)]
    countries = np.exp(own + of_country[case])
    sites = countries[:, site_country] * np.exp(of_site[case])
    # Before any site is known, the average site is that of the average country.
    typical = np.exp(_CENTERS[prior] + _SPREADS[prior] ** 2 / 2)
    average = ((sites @ weights + 1e-9 * typical) / (weights.sum() + 1e-9))[:, None]

    by_shape = posterior.sum(axis=(0, 2))
    within = float(by_shape @ log_shapes)
    overall = softmax(_shape_log_posterior(counts, expected, log_shapes) + widths) @ log_shapes
    drawn = rng.permutation(np.arange(draws) % distinct)
    return Pooled(
        (sites / average)[drawn],
        (countries / average)[drawn],
        float(np.exp(within - overall)),
        (within, float(by_shape @ (log_shapes - within) ** 2) ** 0.5),
    )


def expected_counts(record: Recruitment) -> FloatArray:
    """Returns what the average site would have enrolled in each site's place, in a study's own ups and downs.

    It fits the periods' rates and the sites' effects in turn, so that a late site is not blamed for a lull.
    """
    edges = np.unique(np.linspace(0, record.days, _PERIODS + 1).round().astype(np.int64))
    counts, exposure = record.counts(edges), record.exposure.by_period(edges)
    effects, shape = np.ones(record.sites), np.exp(SHAPE_PRIOR[0])
    for _ in range(20):
        expected = exposure @ (counts.sum(axis=0) / np.maximum(effects @ exposure, 1e-12))
        effects = (shape + counts.sum(axis=1)) / (shape + expected)
    return _calibrated(counts.sum(axis=1).astype(float), expected)[0]


def fit_earlier(
    counts: FloatArray, expected: FloatArray, site_country: IntArray, countries: int
) -> EarlierFit:
    """Pools the sites of earlier studies. Its draws are seeded alike, so the same studies teach the same."""
    nothing = Experience(np.zeros(len(counts)), np.zeros(countries), np.zeros(countries))
    pooled = pool_countries(
        counts, expected, site_country, nothing, 4 * _DISTINCT_DRAWS, np.random.default_rng(0)
    )
    logs, seen = np.log(pooled.country_paces).mean(axis=0), np.isin(np.arange(countries), site_country)
    seen[UNKNOWN] = False
    mean, sd = pooled.log_shape
    return EarlierFit(
        counts,
        expected * pooled.site_paces.mean(axis=0),
        pooled.country_paces.mean(axis=0),
        np.where(seen & (seen.sum() > 1), logs - logs[UNSEEN], 0),
        (mean, min(float(np.hypot(sd, EARLIER_SHAPE_SD)), SHAPE_PRIOR[1])),
    )


def _carry_over(earlier: FloatArray) -> FloatArray:
    return CARRY_OVER if earlier.any() else CARRY_OVER[:1]


def _normal(values: FloatArray, mean: float, sd: float) -> FloatArray:
    return -(((values - mean) / sd) ** 2) / 2


def _shape_log_posterior(counts: FloatArray, expected: FloatArray, log_shapes: FloatArray) -> FloatArray:
    sites = site_log_likelihoods(np.exp(log_shapes)[:, None], expected, counts)
    return np.asarray(sites.sum(axis=1) + _normal(log_shapes, *SHAPE_PRIOR))


def _calibrated(counts: FloatArray, expected: FloatArray) -> tuple[FloatArray, float]:
    """Scales `expected` so that the sites' effects average 1, and returns it with their log shape."""
    log_shapes, log_shape = np.linspace(-3, 5, 41), SHAPE_PRIOR[0]
    for _ in range(3):
        weights = 1 / (np.exp(log_shape) + expected)
        expected = expected * (counts @ weights + 0.1) / (expected @ weights + 0.1)
        log_shape = float(softmax(_shape_log_posterior(counts, expected, log_shapes)) @ log_shapes)
    return expected, log_shape


def _log_likelihoods(
    counts: FloatArray, expected: FloatArray, offsets: FloatArray, log_shapes: FloatArray, members: FloatArray
) -> FloatArray:
    """Returns the log-likelihood of each country's sites, as [shape, country, the country's own term]."""
    logs = offsets[:, None] + _LOG_PACES
    means, counts = expected[:, None] * np.exp(logs), counts[:, None]
    # This sums `site_log_likelihoods`, rearranged so that each cell of the grid costs one plain logarithm.
    shapes = np.exp(log_shapes)
    fixed = members @ (gammaln(shapes + counts) - gammaln(shapes) + shapes * log_shapes)
    by_shape = [(members * (shape + counts.T)) @ np.log(shape + means) for shape in shapes]
    return np.asarray(fixed.T[..., None] - by_shape + members @ (counts * logs))
