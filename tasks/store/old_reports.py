"""Gives today's keys to the JSON of a report that release 0.1.0 or 0.2.0 wrote, in a store or in a file."""

from typing import Any

_CHANGED_KEYS = {
    "advice.premises": "assumptions",
    "advice.standings": "site_performance",
    "advice.fix.promise": "safe_deadline",
    "options.promise": "safe_deadline",
    "advice.fix.most_sites_tried": None,
    "advice.fix.most_pace_tried": None,
    "advice.fix.sites.probability_with_one_fewer": None,
    "advice.fix.sites.countries": None,
    "advice.since_last.probability_on_time": None,
    "advice.since_month.probability_on_time": None,
    "advice.site_performance.sites.since": None,
    "advice.site_performance.countries.since": None,
}
"""Each old key by its path, with its new name, or None if it is gone."""


def with_current_keys(report: dict[str, Any]) -> dict[str, Any]:
    """Changes the report in place, and returns it. One of today is left as it is."""
    for path, name in _CHANGED_KEYS.items():
        _rename(report, path.split("."), name)
    return report


def _rename(value: object, path: list[str], name: str | None) -> None:
    key, *rest = path
    if isinstance(value, list):
        for item in value:
            _rename(item, path, name)
    elif isinstance(value, dict) and key in value:
        if rest:
            _rename(value[key], rest, name)
        elif name:
            value[name] = value.pop(key)
        else:
            del value[key]
