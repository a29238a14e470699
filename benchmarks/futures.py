"""What the futures cost under caps and cohorts, and how far the likely finish moves between seeds.

python -m benchmarks.futures [cost | seeds]

The studies are simulated, 400 days old and halfway to their target. A cost is the CPU time of one whole
report, from a DataFrame to JSON. Memory is the process's peak so far, so the cases run from small to large.
"""

import datetime as dt
import resource
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import trialpace
from trialpace.api.forecast import forecast_inputs
from trialpace.tasks.analysis import Analysis

START, DAYS, SEEDS = pd.Timestamp("2025-01-01"), 400, 10
AS_OF = (START + pd.Timedelta(DAYS - 1, "D")).date()
COUNTRIES = (
    *("DEU", "ESP", "FRA", "ITA", "POL", "USA", "CAN", "GBR", "NLD", "BEL"),
    *("SWE", "NOR", "DNK", "FIN", "CZE", "HUN", "AUT", "CHE", "PRT", "GRC"),
)


def study(sites: int, cohorts: int = 0, room: int = 0, each: int = 10, **keys: Any) -> dict[str, Any]:
    """Makes the arguments of a forecast. A site has about `each` subjects, and with `room` also a cap."""
    rng = np.random.default_rng(1)
    opens = rng.integers(0, DAYS // 2, sites)
    counts = rng.poisson(rng.gamma(1.5, each / 300 / 1.5, sites) * (DAYS - opens))
    site, names = np.repeat(np.arange(sites), counts), np.array([f"S{at}" for at in range(sites)])
    subjects = pd.DataFrame(
        {
            "subject_id": [f"P{at}" for at in range(len(site))],
            "site_id": names[site],
            "enrolled_on": START + pd.to_timedelta(rng.integers(opens[site], DAYS), "D"),
        }
    )
    site_list = pd.DataFrame({"site_id": names, "country": np.resize(COUNTRIES, sites)})
    site_list["activated_on"] = START + pd.to_timedelta(opens, "D")
    keys |= {"target": 2 * len(site), "deadline": AS_OF + dt.timedelta(300)}
    if room:
        site_list["cap"] = counts + room
    if cohorts:
        subjects["cohort"] = [f"C{at}" for at in rng.integers(0, cohorts, len(site))]
        size = keys["target"] // cohorts
        keys["cohorts"] = {f"C{at}": {"target": size, "cap": size} for at in range(cohorts)}
        keys |= {"target": size * cohorts, "export": {"cohort": "cohort"}}
    return {"enrollments": subjects, "sites": site_list, "as_of": AS_OF, **keys}


def report_cost(arguments: dict[str, Any]) -> str:
    """Times a report, or its refusal."""
    started, outcome = time.process_time(), "report"
    try:
        trialpace.forecast(**arguments).to_dict()
    except trialpace.InputError:
        outcome = "refusal"
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return f"{outcome} in {time.process_time() - started:.1f} s, {megabytes} MB"


def movement(enrollments: pd.DataFrame, sites: pd.DataFrame, as_of: dt.date, **keys: Any) -> str:
    """Gives the sd and the range of the days to the likely finish over the seeds, as shares of their mean."""
    inputs, days = forecast_inputs(enrollments, sites, as_of, None, keys), []
    for seed in range(SEEDS):
        settings = inputs.settings.model_copy(update={"seed": seed})
        prediction = Analysis(replace(inputs, settings=settings)).predict()
        days.append(np.median(prediction.finish_days(settings.target)))
    mean = np.mean(days)
    return f"{mean:.0f} days to go, sd {np.std(days, ddof=1) / mean:.1%}, range {np.ptp(days) / mean:.1%}"


def cost() -> None:
    report_cost(study(20))
    for name, arguments in {
        "200 sites": study(200),
        "1,000 sites": study(1000),
        "1,000 sites with caps": study(1000, room=30),
        "200 sites and 50 cohorts with caps": study(200, cohorts=50),
        "20,000 sites": study(20_000, each=2),
    }.items():
        print(f"{name:36}", report_cost(arguments), flush=True)


def seeds() -> None:
    for name, arguments in {
        "5 sites, few subjects": study(5, each=3),
        "40 sites": study(40),
        "40 sites, and 40 to come": study(40, planned_sites=80),
        "40 sites on hold": study(40, pauses=[{"start": AS_OF + dt.timedelta(10)}]),
        "40 sites with caps": study(40, room=20),
        "40 sites and 4 cohorts with caps": study(40, cohorts=4),
        "2,000 sites": study(2000, each=2),
    }.items():
        print(f"{name:36}", movement(**arguments), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, seeds)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
