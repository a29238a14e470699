"""Holds the one policy for trying again: for servers, mail, the store's lock and Prefect's tasks."""

from collections.abc import Callable
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from trialpace.records.errors import InputError

PAUSE_SECONDS = [1.0, 6.0]
"""Before the second try, and before the third."""
LONGEST_PAUSE_SECONDS = 60
"""A server that asks for a longer one is left until the next run."""

T = TypeVar("T")


class TryAgain(InputError):
    """A failure that may pass by itself, such as a server that is down or busy."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds
        """How long the server has asked to be left alone."""


def retried(work: Callable[[], T]) -> T:
    """Calls `work`, and again after a pause if it raises TryAgain. The last failure is raised as it is."""
    return Retrying(
        retry=retry_if_exception_type(TryAgain),
        wait=_pause,
        stop=_gives_up,
        reraise=True,
    )(work)


def _pause(state: RetryCallState) -> float:
    failure = state.outcome and state.outcome.exception()
    assert isinstance(failure, TryAgain)
    return max(failure.wait_seconds, PAUSE_SECONDS[min(state.attempt_number, len(PAUSE_SECONDS)) - 1])


def _gives_up(state: RetryCallState) -> bool:
    return state.attempt_number > len(PAUSE_SECONDS) or state.upcoming_sleep > LONGEST_PAUSE_SECONDS
