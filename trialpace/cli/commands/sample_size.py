"""Defines `trialpace sample-size`."""

from pathlib import Path

from trialpace.cli.output import JsonFlag, print_result


def command(
    *,
    difference: float,
    response: float | None = None,
    variance: float | None = None,
    variance_df: float | None = None,
    pilot: Path | None = None,
    strategies: tuple[tuple[str, str], tuple[str, str]] | None = None,
    pilot_prior: tuple[float, float, float, float] | None = None,
    analysis_prior: tuple[float, float] | None = None,
    design_sd: float = 0.0,
    level: float = 0.05,
    power: float = 0.9,
    json: JsonFlag = False,
) -> int:
    """The frequentist and the Bayesian size of a two-stage SMART. Give --response, --variance or --pilot.

    Parameters
    ----------
    difference
        The difference between the strategies' means to detect. With --response, in standard deviations.
    response
        The share who respond to their first treatment. The variance is then its upper bound.
    variance
        The sum of the two strategies' variance components.
    variance_df
        Degrees of freedom of that variance, if it is uncertain.
    pilot
        A pilot's data, with the columns first_treatment, second_treatment, responded and outcome.
    strategies
        Each strategy's first treatment and its second for non-responders, as in: A AC B BE.
    pilot_prior
        DF SCALE MEAN WEIGHT of the prior that the pilot updates. By default there is none.
    analysis_prior
        MEAN SD of the prior for the difference in the final analysis. Flat by default.
    design_sd
        The uncertainty of --difference: the standard deviation of the design prior.
    level
        The one-sided level.
    power
        The power to reach.
    """
    from trialpace.api.sample_size import sample_size

    result = sample_size(
        difference=difference,
        response=response,
        variance=variance,
        variance_df=variance_df,
        pilot=pilot,
        strategies=strategies,
        pilot_prior=pilot_prior,
        analysis_prior=analysis_prior,
        design_sd=design_sd,
        level=level,
        power=power,
    )
    print_result(result, json)
    return 0
