"""Answers the questions that are a record's fields: the power of the rate tests, and the size of a SMART."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from trialpace.api.frames import power_frames
from trialpace.api.results import Result
from trialpace.records.base import Record
from trialpace.records.power import RatePower
from trialpace.records.sample_size import SizeQuestion, SmartSize
from trialpace.records.settings.power import PowerQuestion
from trialpace.reports.power import power_text
from trialpace.reports.sample_size import sample_size_text
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.load.pilot import read_pilot
from trialpace.tasks.plan.power import rate_power
from trialpace.tasks.plan.sample_size import smart_size

Keywords = ParamSpec("Keywords")
Question = TypeVar("Question", bound=Record)
Answer = TypeVar("Answer")


def with_keywords_of(
    question: Callable[Keywords, Question],
) -> Callable[[Callable[[Question], Answer]], Callable[Keywords, Answer]]:
    """Turns a function of a record into one of its keywords, also for `help` and for type checkers."""
    record = cast(type[Question], question)

    def decorate(answer: Callable[[Question], Answer]) -> Callable[Keywords, Answer]:
        @wraps(answer)
        def ask(**keys: Any) -> Answer:
            return answer(parse_settings(keys, record, answer.__name__.replace("_", " ")))

        record.model_rebuild()  # A record has no signature until it is built.
        keywords = inspect.signature(record).parameters.values()
        vars(ask)["__signature__"] = inspect.Signature(
            [one.replace(annotation=one.empty) for one in keywords]
        )
        return cast(Callable[Keywords, Answer], ask)

    return decorate


@with_keywords_of(PowerQuestion)
def power(question: PowerQuestion) -> Result[RatePower]:
    """Computes the power of the four rate tests when every site's rate changes by `ratio` between windows.

    It also finds the sites and window that each test needs to reach `power`. Bad input raises InputError.
    """
    return Result(rate_power(question), power_text, None, power_frames)


@with_keywords_of(SizeQuestion)
def sample_size(question: SizeQuestion) -> Result[SmartSize]:
    """Computes the frequentist and the Bayesian size of a two-stage SMART that compares two strategies.

    The variance comes from one of `response` (then `difference` is in standard deviations), `variance` and
    `pilot`. `strategies` reads like (("A", "AC"), ("B", "BE")). Bad input raises InputError.
    """
    estimates = None
    if question.pilot is not None and question.strategies:
        estimates = read_pilot(Path(question.pilot), question.strategies)
    return Result(smart_size(question, estimates), sample_size_text)
