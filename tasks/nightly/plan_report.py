"""Publishes the report of a study that has a plan and no export yet."""

from collections.abc import Sequence
from functools import partial

from trialpace.records.outcome import Trouble
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.plan import LONGEST_DAYS
from trialpace.reports.plan import plan_mail, plan_page
from trialpace.tasks.advise.levers import plan_levers
from trialpace.tasks.deliver.queueing import queue_notice
from trialpace.tasks.files import key_of, write_json, write_page
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.plan.forecast import plan_forecast
from trialpace.tasks.store.mails import Mail


def publish_plan(run: StudyRun, trouble: Trouble | None, recipients: Sequence[str]) -> list[Mail]:
    """Writes the study's latest report from its plan, and queues one mail for each version of the plan."""
    study, settings = run.study, settings_on(run.settings, run.today)
    if settings.plan is None:
        return []
    has_deadline = settings.deadline is not None and 0 < settings.plan.day(settings.deadline) <= LONGEST_DAYS
    plan = settings.plan.model_copy(
        update={
            "title": settings.title or settings.plan.title or study.id,
            "target": settings.target,
            "deadline": settings.deadline if has_deadline else None,
            "checkpoints": tuple(
                one for one in settings.own_or_planned_checkpoints if one.by >= settings.plan.start
            ),
        }
    )
    # The run's plan has the history folded into its rates, but the report must show where they came from.
    written = study.settings().plan or plan
    shown, trials = plan.model_copy(update={"sites": written.sites}), read_history(written.history)
    forecast = plan_forecast(shown, trials)
    values = {**forecast.to_dict(), "study": study.id, "as_of": None, "enrolled": 0, "trouble": trouble}
    write_page(
        study.reports / "latest.html",
        plan_page(forecast, plan_levers(shown, trials, forecast.cost), waiting=True),
    )
    write_json(study.reports / "latest.json", values)
    key = key_of(plan.model_dump(mode="json", exclude_defaults=True, exclude={"supply"}))
    content = partial(plan_mail, forecast, study.id)
    mail = queue_notice(run.store, study.id, "plan", key, content, recipients, run.now)
    return [mail] if mail else []
