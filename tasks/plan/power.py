"""Computes the power of each rate test against a given change."""

from dataclasses import replace

from trialpace.core.pace.power import MOST_SUBJECTS, Change, least_needed, p_value_distribution
from trialpace.core.pace.rate_tests import TestName
from trialpace.records.errors import InputError
from trialpace.records.power import RatePower, RateTestPower
from trialpace.records.settings.power import PowerQuestion

_SEARCH_KEYS = {"level", "power", "runs", "seed"}


def rate_power(question: PowerQuestion) -> RatePower:
    """Answers the question. Where it gives no number of sites, there are as many as the verdict needs."""
    change = Change(
        question.sites or 1, question.window_days, question.daily_rate, question.rate_cv, question.ratio
    )
    if change.subjects > MOST_SUBJECTS:
        raise InputError(
            f"power: these sites, rate and window make {change.subjects:,.0f} subjects, above the limit "
            f"of {MOST_SUBJECTS:,}. Check that the rate is that of one site."
        )
    if question.sites is None:
        sites = least_needed("sites", "binomial", change, **question.model_dump(include=_SEARCH_KEYS))
        if sites is None:
            raise InputError(
                f"power: no study of up to {MOST_SUBJECTS:,} subjects detects this change. Ask about a "
                'larger one, or give "sites" to see the power that they have.'
            )
        change, question = replace(change, sites=sites), question.model_copy(update={"sites": sites})
    binomial = _of_test("binomial", change, question)
    others = (_of_test("poisson", change, question), _of_test("poisson_gamma", change, question))
    return RatePower(
        question=question, tests=(binomial, *others, binomial.model_copy(update={"name": "stratified"}))
    )


def _of_test(name: TestName, change: Change, question: PowerQuestion) -> RateTestPower:
    level, runs, seed = question.level, question.runs, question.seed
    null, changed = (
        p_value_distribution(name, change, changed=flag, runs=runs, seed=seed) for flag in (False, True)
    )
    critical, search = null.critical_value(level), question.model_dump(include=_SEARCH_KEYS)
    return RateTestPower(
        name=name,
        power=changed.at_most(level),
        false_alarms=null.at_most(level),
        critical_value=critical,
        calibrated_power=changed.at_most(critical),
        mean_p_unchanged=null.mean,
        mean_p_changed=changed.mean,
        sites_needed=least_needed("sites", name, change, **search),
        window_days_needed=least_needed("window_days", name, change, **search),
    )
