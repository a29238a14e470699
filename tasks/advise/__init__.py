"""From a forecast to what its report advises. `reports_to_recall` says which past reports it needs."""

from trialpace.tasks.advise.advice import advise
from trialpace.tasks.advise.track_record import reports_to_recall

__all__ = ["advise", "reports_to_recall"]
