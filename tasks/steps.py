"""Named pieces of work, which the flows show as Prefect tasks."""

from collections.abc import Callable
from typing import Protocol, TypeVar

T = TypeVar("T")


class Step(Protocol):
    def __call__(self, name: str, work: Callable[[], T]) -> T: ...


def plain_step(name: str, work: Callable[[], T]) -> T:
    return work()
