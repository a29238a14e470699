"""Names the statuses, severities and flags. A status also has a symbol, so none rests on color."""

from dataclasses import dataclass

from trialpace.records import wording
from trialpace.records.events import Milestone
from trialpace.reports.chart import Tone


@dataclass(frozen=True)
class Badge:
    label: str
    symbol: str
    tone: Tone


# In order of their need for attention.
BADGES = {
    "failed": Badge("Run failed", "!", "bad"),
    "quarantined": Badge("Data problem", "!", "bad"),
    "withdrawn": Badge("Correction", "!", "bad"),
    "off_track": Badge("Off track", "\N{MULTIPLICATION X}", "bad"),
    "at_risk": Badge("At risk", "\N{BLACK UP-POINTING TRIANGLE}", "warn"),
    "milestone_at_risk": Badge("Milestone at risk", "\N{BLACK UP-POINTING TRIANGLE}", "warn"),
    "stale": Badge("No new data", "?", "warn"),
    "held": Badge("Held for review", "?", "warn"),
    "on_hold": Badge("On hold", "\N{DOUBLE VERTICAL LINE}", "warn"),
    "planned": Badge("Planned", "\N{WHITE DIAMOND}", "muted"),
    "waiting": Badge("Waiting for data", "\N{HORIZONTAL ELLIPSIS}", "muted"),
    "too_early": Badge("Too early to say", "\N{WHITE CIRCLE}", "muted"),
    "no_deadline": Badge("No deadline", "\N{BLACK CIRCLE}", "accent"),
    "on_track": Badge("On track", "\N{CHECK MARK}", "good"),
    "follow_up": Badge("In follow-up", "\N{BLACK CIRCLE}", "muted"),
    "complete": Badge("Complete", "\N{BLACK STAR}", "good"),
    "closed": Badge("Closed", "\N{BLACK SQUARE}", "muted"),
    "terminated": Badge("Terminated", "\N{BLACK SQUARE}", "muted"),
}

SEVERITIES = {"error": "Error", "warning": "Warning", "info": "Note"}
TESTS = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "poisson_gamma": "Poisson-gamma",
    "stratified": "Stratified",
}
FLAGS = {"quiet": "Gone quiet", "late": "Late to open", "slow": "Unusually slow", "fast": "Unusually fast"}
RULES = {
    "never_enrolled": "Never enrolled",
    "silent": "Gone quiet",
    "slumped": "Far below its own pace",
    "overdue": "Late to open",
    "far_below": "Far below expected",
    "behind": "Behind its target",
    "unseen": "Follow-up overdue",
}


def milestone_name(name: str, milestone: Milestone) -> str:
    """Names a milestone with its target: "Interim (150 events)"."""
    if milestone.events is None:
        return "Last visit"
    return f"{wording.one_line(wording.sentence(name), 60)} ({wording.plural(milestone.events, 'event')})"
