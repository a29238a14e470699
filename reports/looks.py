"""How each status shows: always a word and a symbol, so that none rests on color."""

from dataclasses import dataclass

from trialpace.reports.chart import Tone


@dataclass(frozen=True)
class Look:
    label: str
    symbol: str
    tone: Tone


# In order of their need for attention.
LOOKS = {
    "failed": Look("Run failed", "!", "bad"),
    "quarantined": Look("Data problem", "!", "bad"),
    "off_track": Look("Off track", "\N{MULTIPLICATION X}", "bad"),
    "at_risk": Look("At risk", "\N{BLACK UP-POINTING TRIANGLE}", "warn"),
    "stale": Look("No new data", "?", "warn"),
    "held": Look("Held for review", "?", "warn"),
    "on_hold": Look("On hold", "\N{DOUBLE VERTICAL LINE}", "warn"),
    "planned": Look("Planned", "\N{WHITE DIAMOND}", "muted"),
    "waiting": Look("Waiting for data", "\N{HORIZONTAL ELLIPSIS}", "muted"),
    "too_early": Look("Too early to say", "\N{WHITE CIRCLE}", "muted"),
    "no_deadline": Look("No deadline", "\N{BLACK CIRCLE}", "accent"),
    "on_track": Look("On track", "\N{CHECK MARK}", "good"),
    "complete": Look("Complete", "\N{BLACK STAR}", "good"),
    "closed": Look("Closed", "\N{BLACK SQUARE}", "muted"),
    "terminated": Look("Terminated", "\N{BLACK SQUARE}", "muted"),
}

SEVERITIES = {"error": "Error", "warning": "Warning", "info": "Note"}
VERDICTS = {"steady": "Steady", "slowing": "Slowing", "rising": "Rising", "too_few_data": "Too little data"}
FLAGS = {"quiet": "Gone quiet", "late": "Late to open", "slow": "Unusually slow", "fast": "Unusually fast"}
