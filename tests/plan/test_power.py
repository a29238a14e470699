"""The power of the rate tests, against Anisimov and Oliver's tables and the tests themselves."""

import numpy as np
import pytest

import trialpace
from trialpace.core.pace.power import Change, detectable_ratio, p_value_distribution, poisson_gamma_p_values
from trialpace.core.pace.rate_tests import RATE_TESTS, stratified_test

# Tables 1 and 2: the ratio, the sites, and the mean p-value without and with the change.
TABLES = [
    (0.5, 7, 0.540, 0.088), (0.55, 8, 0.537, 0.101), (0.6, 11, 0.532, 0.092), (0.65, 14, 0.528, 0.097),
    (0.7, 19, 0.524, 0.099), (0.75, 28, 0.519, 0.098), (0.8, 44, 0.516, 0.099), (0.85, 78, 0.512, 0.101),
    (0.9, 179, 0.508, 0.100), (0.5, 9, 0.535, 0.059), (0.55, 11, 0.531, 0.063), (0.6, 15, 0.527, 0.057),
    (0.65, 19, 0.525, 0.062), (0.7, 26, 0.521, 0.064), (0.75, 38, 0.517, 0.064), (0.8, 62, 0.513, 0.061),
    (0.85, 111, 0.510, 0.063), (0.9, 249, 0.507, 0.065),
]  # fmt: skip


def law(test, ratio, sites, cv=0.0, changed=True):
    return p_value_distribution(
        test, Change(sites, 90, 0.04, cv, ratio), changed=changed, runs=10_000, seed=0
    )


@pytest.mark.parametrize(("ratio", "sites", "unchanged", "changed"), TABLES)
def test_the_papers_mean_p_values(ratio, sites, unchanged, changed):
    null = law("binomial", ratio, sites, changed=False)
    assert (null.mean, law("binomial", ratio, sites).mean) == pytest.approx((unchanged, changed), abs=0.001)
    assert 0.104 <= round(null.critical_value(0.1), 3) <= 0.126
    assert null.at_most(null.critical_value(0.1)) <= 0.1


@pytest.mark.parametrize(
    ("ratio", "sites", "power"), [(0.5, 7, 0.737), (0.8, 44, 0.705), (0.5, 9, 0.824), (0.9, 249, 0.807)]
)
def test_the_binomial_tests_power(ratio, sites, power):
    assert law("binomial", ratio, sites).at_most(0.1) == pytest.approx(power, abs=0.001)


@pytest.mark.parametrize(("ratio", "sites"), [(0.5, 34), (0.6, 59), (0.7, 109)])
def test_the_poisson_gamma_tests_mean_p_value_in_table_4(ratio, sites):
    assert 0.09 <= round(law("poisson_gamma", ratio, sites, 1.2).mean, 2) <= 0.10


def test_the_poisson_gamma_test_almost_never_fires_falsely():
    assert law("poisson_gamma", 0.5, 85, 1.2, changed=False).at_most(0.1) < 0.001
    assert law("poisson_gamma", 0.5, 85, 1.2).at_most(0.1) == pytest.approx(0.998, abs=0.002)


@pytest.mark.parametrize(("ratio", "side"), [(0.6, "upper"), (1.5, "lower")])
def test_power_is_how_often_the_real_tests_fire(ratio, side):
    random = np.random.default_rng(0)
    studies = random.poisson(random.gamma(4, 0.9, (400, 20, 1)) * [1, ratio])

    def real(name, some):
        return [getattr(RATE_TESTS[name](counts, np.full((20, 2), 90.0)), side) for counts in some]

    # The real Poisson-gamma test is slow, so a quick one stands in for it, once shown to be the same.
    totals = np.arange(60.0)
    sites = (studies.sum(axis=2)[..., None] == totals).sum(axis=1)
    quick = poisson_gamma_p_values(totals, sites, studies[..., 0].sum(axis=1), side == "upper")
    assert quick[:15] == pytest.approx(real("poisson_gamma", studies[:15]), abs=0.002)
    for name in RATE_TESTS:
        fired = np.mean(np.array(quick if name == "poisson_gamma" else real(name, studies)) <= 0.1)
        assert law(name, ratio, 20, 0.5).at_most(0.1) == pytest.approx(fired, abs=0.07)


def test_a_large_study_has_the_normal_approximations_power():
    """z = 0.01 sqrt(90,000 / 1.99) - 1.2816."""
    assert law("binomial", 0.99, 25_000).at_most(0.1) == pytest.approx(0.801, abs=0.005)


def test_the_sites_and_the_window_needed(cli):
    found = cli(
        "power", "--ratio", 0.5, "--rate-per-day", 0.04, "--rate-cv", 0, "--runs", 1000, "--json"
    ).json
    binomial = found["tests"][0]
    assert [test["name"] for test in found["tests"]] == list(RATE_TESTS)
    assert (found["schema"], found["sites"], binomial["sites_needed"]) == (1, 9, 9)
    powers = [
        p_value_distribution("binomial", Change(9, days, 0.04, 0, 0.5), changed=True, runs=0, seed=0).at_most(
            0.1
        )
        for days in (binomial["window_days_needed"] - 1, binomial["window_days_needed"])
    ]
    assert powers[0] < 0.8 <= powers[1]


def test_the_detectable_fall_is_caught_four_times_in_five():
    random = np.random.default_rng(0)
    exposure, totals = (
        np.column_stack([random.choice([30.0, 90.0], 40), np.full(40, 90.0)]),
        random.poisson(8, 40),
    )
    ratio = detectable_ratio(np.column_stack([totals, 0 * totals]), exposure, 0.08, 1, np.inf)
    earlier = random.binomial(totals, exposure[:, 0] / (exposure @ [1, ratio]), (1000, 40))
    tests = [stratified_test(np.column_stack([row, totals - row]), exposure) for row in earlier]
    assert np.mean([(p.upper + 1 - p.lower) / 2 <= 0.08 for p in tests]) == pytest.approx(0.8, abs=0.04)
    assert detectable_ratio(np.array([[5, 5]]), np.ones((1, 2)), 0.08, 8, 5) == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ratio": 1}, "no change"),
        ({"level": 5}, '"level"'),
        ({"rate_per_month": 1}, "either"),
        ({"rate_per_day": None, "rate_per_month": -1}, '"rate_per_month" is -1'),
        ({"sites": 90_000}, "limit"),
    ],
)
def test_a_bad_question_names_its_fault(changes, words):
    with pytest.raises(trialpace.InputError, match=words):
        trialpace.power(**{"ratio": 0.5, "rate_per_day": 0.04, **changes})
