"""Lets a record's fields be the keywords of a function, so that they are declared once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from trialpace.records.base import Record
from trialpace.tasks.config.parsing import parse_settings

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
