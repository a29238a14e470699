"""Makes a stage of the pipeline a Prefect task that keeps subject data out of Prefect.

Prefect stores the text of every exception, and a library's exception may quote a subject. It stores neither
a task's arguments nor, with these options, its result.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import State, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run, task_run
from prefect.states import Completed
from prefect.utilities.annotations import quote

from trialpace.tasks.failures import describe_failure, may_pass
from trialpace.tasks.retries import PAUSE_SECONDS, TryAgain

P = ParamSpec("P")
R = TypeVar("R")


class StageFailed(Exception):
    """Stands in for a stage's exception while Prefect has it, in words that are fit to store."""

    def __init__(self, error: Exception) -> None:
        super().__init__(describe_failure(error))
        self.error = error


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, StageFailed) and may_pass(state.data.error)


TASK_OPTIONS: dict[str, Any] = {
    "cache_policy": NO_CACHE,
    "persist_result": False,
    "retries": TryAgain.tries - 1,
    "retry_delay_seconds": PAUSE_SECONDS,
    "retry_condition_fn": _may_pass,
}


def in_flow_run() -> bool:
    return flow_run.id is not None


def stage(name: str, owner: str) -> Callable[[Callable[P, State[R] | R]], Callable[P, R]]:
    """Works like `@task` in a flow run. Elsewhere the stage is a plain function, which needs no server.

    Its runs are called "owner: name", where `owner` is a template such as "{run.study.id}". A stage may
    return a state, and its caller then gets that state's data.
    """

    def decorate(function: Callable[P, State[R] | R]) -> Callable[P, R]:
        @task(name=name, task_run_name=f"{owner}: {name}", **TASK_OPTIONS)
        @wraps(function)
        def as_task(*args: Any, **kwargs: Any) -> Any:
            try:
                result = function(*args, **kwargs)
            except Exception as error:
                raise StageFailed(error) from None
            if result is None or isinstance(result, State):
                return result
            return Completed(message=task_run.name, data=result)  # The flow's log shows only the message.

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> Any:
            if not in_flow_run():
                result = function(*args, **kwargs)
                return result.data if isinstance(result, State) else result
            # Unquoted, every argument would be searched for futures, tables and all.
            state = as_task(*map(quote, args), **kwargs, return_state=True)
            if isinstance(result := state.result(raise_on_failure=False), StageFailed):
                raise result.error
            return result

        return call

    return decorate
