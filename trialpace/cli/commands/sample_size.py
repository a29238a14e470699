"""The frequentist and the Bayesian size of a two-stage SMART. Give --response, --variance or --pilot."""

from trialpace.cli.flags import flags_of, given
from trialpace.cli.output import print_result
from trialpace.cli.parameters import Json
from trialpace.records.sample_size import SizeQuestion


@flags_of(SizeQuestion)
class Question:
    pass


def command(*, question: Question, json: Json = False) -> int:
    from trialpace.api.sample_size import sample_size

    print_result(sample_size(**given(question)), json)
    return 0
