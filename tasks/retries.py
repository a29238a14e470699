"""Holds the one policy for trying again: for servers, mail, the store's lock and Prefect's tasks."""

import time
from collections.abc import Callable
from threading import Event
from typing import TypeVar, cast

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from trialpace.records.errors import InputError

PAUSE_SECONDS = [1.0, 6.0, 20.0, 65.0]
"""Before the second try, the third, and so on. The last outlasts a limit that is counted by the minute."""
REPEAT_SECONDS, LONGEST_REPEAT_SECONDS = 30, 900

T = TypeVar("T")


class TryAgain(InputError):
    """A failure that may pass by itself, such as a server that is down or busy."""

    tries = 3
    longest_pause_seconds = 60
    """A server that asks for a longer one is left until the next run."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds
        """How long the server has asked to be left alone."""


class RateLimited(TryAgain):
    """The server is well, but wants fewer requests. That is sure to pass, so it is worth more patience."""

    tries = 5
    longest_pause_seconds = 600


def retried(work: Callable[[], T], sleep: Callable[[float], None] | None = None) -> T:
    """Calls `work`, and again after a pause if it raises TryAgain. The last failure is raised as it is."""
    again = retry_if_exception_type(TryAgain)
    return Retrying(sleep or time.sleep, retry=again, wait=_pause, stop=_gives_up, reraise=True)(work)


def repeat_until_stopped(attempt: Callable[[], bool], stop: Event) -> None:
    """Calls `attempt` after each pause, which doubles for as long as it fails. It never gives up."""
    pause = REPEAT_SECONDS
    while not stop.wait(pause):
        pause = REPEAT_SECONDS if attempt() else min(2 * pause, LONGEST_REPEAT_SECONDS)


def _failure(state: RetryCallState) -> TryAgain:
    return cast(TryAgain, state.outcome and state.outcome.exception())


def _pause(state: RetryCallState) -> float:
    return max(_failure(state).wait_seconds, PAUSE_SECONDS[: state.attempt_number][-1])


def _gives_up(state: RetryCallState) -> bool:
    failure = _failure(state)
    return state.attempt_number >= failure.tries or state.upcoming_sleep > failure.longest_pause_seconds
