"""From a snapshot to its forecast: `prepare`, `check_pace`, then `refit`."""

from trialpace.tasks.project.homogeneity import check_pace
from trialpace.tasks.project.preparation import prepare
from trialpace.tasks.project.study import Study
from trialpace.tasks.project.summary import refit

__all__ = ["Study", "check_pace", "prepare", "refit"]
