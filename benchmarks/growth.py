"""How the cost of event milestones, actions and rescue options grows with the size of a study.

python -m benchmarks.growth

Each is measured by itself, beside the forecast on which it builds, in a simulated study that is behind plan.
Time is the least CPU time of three runs. Memory is the peak of what one run allocates.
"""

import datetime as dt
import time
import tracemalloc
from collections.abc import Callable

from trialpace.api.forecast import forecast_inputs
from trialpace.records.advice import Advice
from trialpace.tasks.advise.actions import broken_rules, site_actions
from trialpace.tasks.advise.options import two_steps
from trialpace.tasks.advise.site_performance import site_performance
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.demo import EventDrivenStudy
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.forecaster import one_thread
from trialpace.tasks.forecast.milestones import Milestones

AS_OF, SITES = dt.date(2026, 6, 30), (100, 1000)


def jobs(sites: int) -> dict[str, Callable[[], object]]:
    """Makes the jobs for a study with about ten subjects at each site."""
    study = EventDrivenStudy("Simulated", target=20 * sites, days_left=300, sites=sites)
    subjects, site_list = study.tables(AS_OF, 0)
    keys = {
        "target": study.target,
        "deadline": AS_OF + dt.timedelta(study.days_left),
        "events": {
            "targets": {"interim": 5 * sites, "final": 10 * sites},
            "deadlines": {"final": AS_OF + dt.timedelta(500)},
        },
        "costs": {"site_opening": 25_000, "site_month": 1_500, "delay_month": 5_000 * sites},
    }
    inputs = forecast_inputs(study.export(subjects, AS_OF), site_list, AS_OF, None, keys)
    analysis = Analysis(inputs)
    forecast, baseline, settings = analysis.forecast, analysis.predict(), analysis.settings
    broken = broken_rules(analysis.study, site_performance(analysis.study), settings.calls)
    ranked = site_actions(analysis.study, forecast, baseline, broken, settings, may_close=True)

    def milestones() -> object:
        events = StudyEvents(analysis.study, inputs.snapshot.export, settings)
        dated = Milestones(events, baseline, settings.target)
        return dated.with_fixes(), dated.event_forecast()

    def actions() -> object:
        found = broken_rules(analysis.study, site_performance(analysis.study), settings.calls)
        return site_actions(analysis.study, forecast, baseline, found, settings, may_close=True)

    def options() -> Advice:
        return two_steps(analysis, forecast, settings, broken, ranked, Advice(status="off_track"))

    if not (ranked and milestones()[0]["final"].fix and options().options):
        raise SystemExit("The simulated study is not behind plan, so part of the work would be skipped.")
    return {
        "Tests and forecast (baseline)": lambda: Analysis(inputs).forecast,
        "Event milestones": milestones,
        "Actions": actions,
        "Rescue options": options,
    }


def cost(job: Callable[[], object]) -> tuple[float, float]:
    """Measures a job's CPU seconds and megabytes."""
    seconds = []
    for _ in range(3):
        started = time.process_time()
        job()
        seconds.append(time.process_time() - started)
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    with one_thread():
        usual, large = ({name: cost(job) for name, job in jobs(sites).items()} for sites in SITES)
    print(f"{'':30}", *(f"{sites:>12,} sites" for sites in SITES), "   Growth of time and of memory")
    for name in usual:
        costs = (f"{seconds:7.3f} s {megabytes:5.1f} MB" for seconds, megabytes in (usual[name], large[name]))
        growth = (f"{after / before:5.1f}" for before, after in zip(usual[name], large[name], strict=True))
        print(f"{name:30}", *costs, *growth)
