"""Sizes a two-stage SMART."""

from pathlib import Path

from trialpace.api.questions import with_keywords_of
from trialpace.records.sample_size import SizeQuestion, SmartSize
from trialpace.reports.sample_size import sample_size_text
from trialpace.tasks.load.pilot import read_pilot
from trialpace.tasks.plan.sample_size import smart_size


class SampleSizeResult(SmartSize):
    """The result of `trialpace.sample_size`. Its attributes are the keys that `--json` prints."""

    def __str__(self) -> str:
        return sample_size_text(self)

    __repr__ = __str__


@with_keywords_of(SizeQuestion)
def sample_size(question: SizeQuestion) -> SampleSizeResult:
    """Computes the frequentist and the Bayesian size of a two-stage SMART that compares two strategies.

    The variance comes from one of `response` (then `difference` is in standard deviations), `variance` and
    `pilot`. `strategies` reads like (("A", "AC"), ("B", "BE")). Bad input raises InputError.
    """
    estimates = None
    if question.pilot is not None and question.strategies:
        estimates = read_pilot(Path(question.pilot), question.strategies)
    return SampleSizeResult(**dict(smart_size(question, estimates)))
