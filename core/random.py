"""The named streams of random numbers. Each use has its own, so that none disturbs another's draws."""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """The numbers decide the draws, so a stream keeps its number and a new one takes the next."""

    MODEL = 0
    """The fit of a study, or a simulation that is a command's whole work."""
    ARRIVALS = 1
    OPENINGS = 2
    PLANNED_SITES = 3
    ADDED_SITES = 4
    PASS_RATE = 5
    IN_SCREENING = 6
    RESTARTS = 7
    BEST_SITES = 8
    COUNTRIES = 10
    EVENTS = 11
    ADDED_ARRIVALS = 12
    COHORTS_PACE = 13


def random_stream(seed: int, stream: Stream, *parts: int) -> np.random.Generator:
    """Returns the generator of one stream. `parts` tell apart several of a kind, such as groups of sites."""
    return np.random.default_rng([seed, stream, *parts])
