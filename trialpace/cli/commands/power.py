"""Defines `trialpace power`."""

from trialpace.cli.output import JsonFlag, print_result


def command(
    *,
    ratio: float,
    rate_per_day: float | None = None,
    rate_per_month: float | None = None,
    sites: int | None = None,
    window_days: int = 90,
    rate_cv: float = 1.0,
    level: float = 0.1,
    power: float = 0.8,
    runs: int = 10_000,
    seed: int = 0,
    json: JsonFlag = False,
) -> int:
    """The power of the four rate tests, and the sites or the window needed to detect a change.

    Parameters
    ----------
    ratio
        The later rate over the earlier: 0.7 is a fall of 30%.
    rate_per_day
        The average site's rate in the earlier window.
    rate_per_month
        The same by the month. Give one of the two.
    sites
        Sites open throughout both windows. By default as many as the stratified test needs.
    window_days
        The length of each window.
    rate_cv
        The standard deviation of sites' rates over their mean.
    level
        The one-sided level of the tests.
    power
        The power that the needed sites and window must reach.
    runs
        Simulated studies, for the Poisson-gamma test.
    seed
        Seed of that simulation.
    """
    from trialpace.api import power as api

    result = api.power(
        ratio=ratio,
        rate_per_day=rate_per_day,
        rate_per_month=rate_per_month,
        sites=sites,
        window_days=window_days,
        rate_cv=rate_cv,
        level=level,
        power=power,
        runs=runs,
        seed=seed,
    )
    print_result(result, json)
    return 0
