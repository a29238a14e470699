"""What the models assume before they see a study, with the reason for each constant."""

from dataclasses import dataclass, field

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.recruitment import Recruitment


@dataclass(frozen=True)
class PacePriors:
    """The constants of `auto`. Sizes are standard deviations of log rates; odds are against wandering."""

    level_sd: float = 0.25
    """Per root year: the lasting level of the pace usually moves by a quarter in a year."""
    level_years: float = 2.0
    """The wandering levels off: sites have only so many patients, and teams react to a slump."""
    spell_sds: tuple[float, ...] = (0.05, 0.3, 0.6, 1.15)
    """Good and bad spells that pass, from none to epidemic waves. The record chooses among them."""
    spell_days: float = 10.0
    """Longer spells forecast real trials about as well, but let one week move the finish further."""
    dispersion: float = 2.0
    dispersion_subjects: float = 100.0
    """The dispersion starts here, as if these many subjects had shown it. A young study cannot show its
    batches, and without them any two subjects in one week pass for news."""
    surprise_sd: float = 0.45
    """What no record foretells, at one site, as far ahead as the study is old: a quota, a final push."""
    future_scale: float = 1.3
    """Whatever is new in the future is this much larger than the record suggests, as real trials show."""
    taper: float = 0.3
    """A study of many sites fades by this much, as they run out of patients and fill their quotas.
    In `benchmarks.accuracy rolling`, more gains next to nothing, and it would cost steady studies."""
    many_sites: float = 20.0
    """With this many sites the odds below are halved, and with fewer they vanish: a few sites' own ups and
    downs mimic a trend or a step."""
    trend_odds: float = 0.3
    """Of a steady fall, and of a steady rise."""
    trend_size: float = 1.5
    """Such a trend's change over the study so far, give or take a third. A slighter one is wandering."""
    trend_years: float = 1.0
    """The trend fades, since one that is carried on in full overshoots."""
    step_odds: float = 0.2
    step_days: float = 90.0
    """How long ago a step was, on average. An older one has become the level."""
    jump_sd: float = 0.7
    """A step that the record shows may well halve or double the pace."""
    break_sd: float = 0.5
    """Most declared changes do less. Some do nothing, and some do the opposite of what was meant."""
    break_days: int = 28
    """A declared change takes effect at some time within these days, as sites take it up."""
    stop_odds: float = 0.005
    """That a gap between two subjects is a stop of the whole study which nobody declared."""
    age_mean: float = -0.07
    """With each doubling of its age a site slows a little, as its pool of known patients runs out."""
    age_sd: float = 0.12
    order_mean: float = -0.3
    """From the first site opened to the last: the most eager sites tend to open first."""
    order_sd: float = 0.3
    local_sd: float = 0.6
    """Per root year: how far one site wanders from the study."""


PLANNED_RATE_LOG_SD = 0.7
"""A planned rate is taken to be right within a factor of three, nine times in ten."""
UNPLANNED_RATE_LOG_SD = 2.5
SHAPE_PRIOR = (np.log(1.5), 1.5)
"""Mean and sd of log shape. It matters only with few sites, which cannot show their own spread."""


@dataclass(frozen=True)
class Priors:
    """What is known of a study apart from its enrollments."""

    planned_rate_per_day: float | None = None
    breaks: tuple[int, ...] = ()
    """The study's days, past or to come, from which the pace may be different."""
    sites_to_come: float = 0
    pace_changed: bool = False
    """Whether the rate tests found a change."""
    season_covariance: FloatArray = field(default_factory=lambda: np.zeros((12, 12)))
    """How far a learned season may be off, as `Season.covariance`."""
    pace: PacePriors = field(default_factory=PacePriors)

    def log_rate(self, recruitment: Recruitment) -> tuple[float, float]:
        """Returns the mean and sd of the log mean rate: the plan, else a wide range around the crude rate."""
        if self.planned_rate_per_day is not None:
            return float(np.log(self.planned_rate_per_day)), PLANNED_RATE_LOG_SD
        counts, exposure = recruitment.totals()
        return float(np.log(counts.sum() / exposure.sum())), UNPLANNED_RATE_LOG_SD
