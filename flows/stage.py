"""Makes a stage of the pipeline a Prefect task inside a flow run, and leaves it a plain function outside.

Prefect stores and logs states with their messages, and a library's exception may quote a subject. So a
stage's result or exception passes Prefect in a box, and its state holds only words that are fit to show.
"""

import inspect
import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import State, Task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext, TaskRunContext
from prefect.runtime import task_run as this_task
from prefect.states import Completed, Failed
from prefect.utilities.annotations import quote

from trialpace.flows.runtime.internals import outside_transaction, result_of
from trialpace.records.finding import Finding, blocking
from trialpace.tasks.failures import StudyFailed, describe_failure, may_pass

P = ParamSpec("P")
R = TypeVar("R")

QUARANTINED = "Quarantined"
RETRY_SECONDS = [2.0, 10.0]
UNSTORED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}

stage_listener: ContextVar[Callable[[str], None]] = ContextVar("stage_listener", default=lambda name: None)
"""Is told the name of each stage that ends."""

_task_names = {"study"}


@dataclass(eq=False)
class _Box:
    content: list[Any] = field(repr=False)


def in_flow_run() -> bool:
    return bool(TaskRunContext.get() or FlowRunContext.get())


def stage(
    run_name: str,
    *,
    retry: bool = False,
    findings: Callable[[Any], Sequence[Finding]] | None = None,
    problem: Callable[[Any], str | None] = lambda result: None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Makes a function a stage. `run_name` is a template over its arguments, such as "{run.study.id}: load".

    With `retry`, Prefect tries again after a fault that may pass. `findings` picks the findings out of the
    stage's result, and an error among them ends the task in the state Quarantined. A `problem` in the
    result ends it as failed, and the pipeline goes on all the same.
    """
    name = run_name.rpartition(": ")[2]
    _task_names.add(name)

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def attempt(*args: P.args, **kwargs: P.kwargs) -> State[Any]:
            try:
                result = function(*args, **kwargs)
            except Exception as error:
                return Failed(message=describe_failure(error), data=_Box([error]))
            if errors := blocking(findings(result) if findings else ()):
                message = " ".join(error.message for error in errors)
                return Failed(name=QUARANTINED, message=message, data=_Box([result]))
            if cause := problem(result):
                return Failed(message=cause, data=_Box([result]))
            # The flow's log shows the message, and not the task's name.
            return Completed(message=this_task.name, data=_Box([result]))

        task = Task(
            attempt,
            name=name,
            description=inspect.getdoc(function),
            task_run_name=run_name,
            retries=len(RETRY_SECONDS) if retry else 0,
            retry_delay_seconds=RETRY_SECONDS,
            retry_condition_fn=_is_worth_retrying,
            **UNSTORED,
        )

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            result: R = _run(task, args, kwargs) if in_flow_run() else function(*args, **kwargs)
            stage_listener.get()(name)
            return result

        return call

    return decorate


def _run(task: Task[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    # Unquoted, every argument would be searched for futures, tables and all.
    with outside_transaction():
        state = task(*map(quote, args), **{key: quote(one) for key, one in kwargs.items()}, return_state=True)
    box = result_of(state)
    # The box is emptied, because Prefect keeps hold of it until the flow ends.
    content = box.content.pop() if isinstance(box, _Box) else box
    if isinstance(content, BaseException):
        raise content
    return content


def _is_worth_retrying(task: Task[..., Any], task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, _Box) and may_pass(state.data.content[0])


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drops the traceback that Prefect logs for any failed state of ours. The state's message is logged."""
    if not record.exc_info:
        return True
    error = record.exc_info[1]
    return not (
        isinstance(error, StudyFailed) or (not error and vars(record).get("task_name") in _task_names)
    )


for _logger in ("prefect.task_runs", "prefect.flow_runs", "prefect.engine"):
    logging.getLogger(_logger).addFilter(_is_worth_logging)
