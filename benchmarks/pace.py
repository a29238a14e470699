"""The verdict on the pace, the published models and the late-entry correction, on simulated studies.

python -m benchmarks.pace [level power nightly detection models late corrected]
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from tests.support.pace_studies import (
    STEADY,
    Accuracy,
    Simulated,
    curve_of_section_five,
    draws,
    evenly,
    section_five,
    simulate,
    step,
)
from trialpace.core.pace.change import judge_pace
from trialpace.core.recruitment import Recruitment, plain_exposure
from trialpace.core.simulation import observed
from trialpace.records.homogeneity import Homogeneity

LEVEL, WINDOW_DAYS = 0.1, 90


def row(name: str, *figures: float) -> None:
    print(f"{name:36}", *(f"{figure:8.3f}" for figure in figures), flush=True)


def fires(paces: Sequence[Homogeneity], test: int) -> float:
    """At the verdict's level, shared between the two directions."""
    return float(
        np.mean([min(one.tests[test].p_upper, one.tests[test].p_lower) <= LEVEL / 2 for one in paces])
    )


def looks_slower(paces: Sequence[Homogeneity]) -> float:
    """Returns the share whose first look has a p-value of LEVEL or less. Verdicts are too rare to count."""
    return float(np.mean([bool(one.looks) and one.looks[0].p <= LEVEL for one in paces]))


def level() -> None:
    print("Steady studies, 100 each: the verdict's first look, the binomial test, the stratified test")
    for name, one in STEADY.items():
        paces = draws(100, one)
        row(name, looks_slower(paces), fires(paces, 0), fires(paces, 3))


def power() -> None:
    print("26 sites that slowed 90 days ago, 300 each: caught, the interval covers, days off in its start")
    for ratio in (0.7, 0.5):
        changes = draws(
            300,
            lambda rng, to=ratio: judge_pace(_record(rng, step(270, 180, to), 26, cv=0), WINDOW_DAYS, LEVEL),
        )
        low, high = np.transpose([change.comparison.ratio_interval for change in changes])
        off = [abs(change.change_day - 180) for change in changes if change.verdict == "slowing"]
        row(f"to {ratio}", len(off) / 300, np.mean((low <= ratio) & (ratio <= high)), np.median(off))


def _record(rng: np.random.Generator, pace: np.ndarray, sites: int = 60, cv: float = 1.2) -> Recruitment:
    study = simulate(rng, sites, pace, cv=cv)
    return observed(study.site, study.day, plain_exposure(study.opens, len(pace)))


def _plain_z(record: Recruitment, nights: np.ndarray) -> np.ndarray:
    """Returns the z of the later window, and of its last third against the rest and the third before it."""
    total = np.append(0, np.cumsum(np.bincount(record.event_day, minlength=record.days)))
    start, middle, before, late, end = total[nights - WINDOW_DAYS * np.array([[6], [3], [2], [1], [0]]) // 3]
    surplus = [start + end - 2 * middle, (6 * (end - late) - (end - start)) / np.sqrt(5)]
    return np.vstack(
        [surplus / np.sqrt(end - start), (before + end - 2 * late) / np.sqrt(end - before + 1e-9)]
    )


def _nightly_verdicts(record: Recruitment, nights: np.ndarray) -> Iterator[tuple[int, str]]:
    """Judges the nights on which a plain z comes near its bound, since no other can have a verdict."""
    main, *sudden = _plain_z(record, nights)
    for days in nights[(np.abs(main) > 2.3) | (np.minimum(*sudden) < -2.8)]:
        yield days, judge_pace(record.under(record.exposure.calendars[:, :days]), WINDOW_DAYS, LEVEL).verdict


def nightly() -> None:
    print("300 steady studies of 60 sites, on each of the 365 nights from day 181: ever slowing, ever rising")

    def alarms(rng: np.random.Generator) -> list[bool]:
        record = _record(rng, step(545))
        verdicts = {verdict for _, verdict in _nightly_verdicts(record, np.arange(181, 546))}
        return ["slowing" in verdicts, "rising" in verdicts]

    row("steady", *np.mean(draws(300, alarms), axis=0))


def detection() -> None:
    print("100 studies of 60 sites that slow: the share caught within 120 days, and the median days to that;")
    print("the same for bounds that hold for one night only: 0.08, and 0.004 for a sudden fall")

    def delays(rng: np.random.Generator, ratio: float) -> list[float]:
        record = _record(rng, step(320, 200, ratio))
        nights = np.arange(201, 321)
        ours = (days for days, verdict in _nightly_verdicts(record, nights) if verdict == "slowing")
        main, sudden, _ = _plain_z(record, nights)
        plain = iter(nights[(main < -1.405) | (sudden < -2.652)])
        return [next(found, np.inf) - 200 for found in (ours, plain)]

    for ratio in (0.0, 0.5, 0.7):
        days = np.transpose(draws(100, lambda rng, to=ratio: delays(rng, to)))
        row(f"to {ratio}", *(figure for own in days for figure in (np.isfinite(own).mean(), np.median(own))))


def accuracy(name: str, count: int, one: Callable[[np.random.Generator], np.ndarray]) -> None:
    found = Accuracy.of(draws(count, one))
    row(f"{name} ({count})", found.coverage, found.bias, found.error)


def models() -> None:
    print(
        "Days 201-400 from day 200: coverage of the 90% interval; mean and mean absolute error of the median"
    )

    def measure(name: str, count: int, world: Callable[[np.random.Generator], Simulated], **settings) -> None:
        accuracy(name, count, lambda rng: world(rng).further(200, 400, **settings))

    for sites in (200, 20, 3):

        def steady(rng: np.random.Generator, sites: int = sites) -> Simulated:
            return simulate(rng, sites, step(400), 0.02 if sites > 3 else 0.2, opens=evenly(sites, 120))

        measure(f"steady {sites}: constant", 400, steady, model="constant")
    measure("section 5: constant", 100, section_five, model="constant")
    measure("section 5: window of 60", 100, section_five, model="window", window_days=60)
    measure("section 5: procedure, 60", 100, section_five, model="procedure", window_days=60)
    measure("section 5: trend", 100, section_five, model="trend")
    measure("section 5: given curve", 100, section_five, model="trend", rate_curves=curve_of_section_five())
    measure("section 5: linear trend", 100, section_five, model="trend", trend_form="linear")


def delayed(rng: np.random.Generator, pace: np.ndarray) -> Simulated:
    study = simulate(rng, 60, pace)
    return study.entered_late(rng.exponential(10, len(study.day)), rng)


def late() -> None:
    print("100 steady studies of 60 sites, entered 10 days late: the verdict's first look")
    studies = draws(100, lambda rng: delayed(rng, step(400)))
    cases = {
        "uncorrected": lambda study: study.pace(400),
        "stated": lambda study: study.pace(400, entry_delay_days=10),
    }
    for count, apart in ((2, 1), (30, 1), (4, 30)):
        exports = range(399 - apart * (count - 1), 400, apart)
        cases[f"learned from {count}, {apart} days apart"] = lambda study, days=exports: study.pace(
            400, exports=days
        )
    for name, one in cases.items():
        row(name, looks_slower([one(study) for study in studies]))


def corrected() -> None:
    print("`constant`, days 201-290 from day 200: coverage, mean and mean absolute error")
    corrections = {
        "uncorrected": {},
        "stated": {"entry_delay_days": 10},
        "learned": {"exports": range(140, 200)},
    }
    for name, how in corrections.items():
        accuracy(
            name, 100, lambda rng, how=how: delayed(rng, step(290)).further(200, 290, model="constant", **how)
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power, nightly, detection, models, late, corrected)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            started = time.process_time()
            parts[name]()
            print(f"{time.process_time() - started:.0f} s of CPU\n")
