"""A study's settings, with the plans that its amendments name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trialpace.records.settings import StudySettings
from trialpace.tasks.plan.naming import parse_study_settings


def study_settings(values: Mapping[str, Any], folder: Path, source: str) -> StudySettings:
    """An amendment's plan, like the study's, gives the target and the deadline that are left out."""

    def with_plan(amendment: Any) -> Any:
        if not isinstance(amendment, Mapping) or amendment.get("plan") is None:
            return amendment
        own = parse_study_settings({"plan": amendment["plan"]}, folder, f"{source}, [[amendments]]")
        return {"target": own.target, "deadline": own.deadline, **amendment, "plan": own.plan}

    if isinstance(amendments := values.get("amendments"), list | tuple):
        values = {**values, "amendments": list(map(with_plan, amendments))}
    return parse_study_settings(values, folder, source)
