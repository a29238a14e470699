"""The power of the four rate tests, and the sites or the window needed to detect a change."""

from trialpace.cli.flags import flags_of, given
from trialpace.cli.output import print_result
from trialpace.cli.parameters import Json
from trialpace.records.settings.power import PowerQuestion


@flags_of(PowerQuestion)
class Question:
    pass


def command(*, question: Question, json: Json = False) -> int:
    from trialpace.api.power import power

    print_result(power(**given(question)), json)
    return 0
