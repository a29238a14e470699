"""Forecasts the recruitment of multicenter clinical trials. Only the names in `__all__` are public."""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Trial data are confidential, so no dependency may call home. Every entry point passes through
# this module before it can import Prefect or Great Expectations.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
os.environ.setdefault("PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS", "false")
os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")

# In a checkout, `core` and the other layers stand beside this package, and are linked into it. Git on Windows
# makes no links.
if not Path(__file__).with_name("core").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

if TYPE_CHECKING:
    from trialpace.api.backtest import backtest
    from trialpace.api.compare import compare
    from trialpace.api.forecast import Forecast, forecast
    from trialpace.api.plan import plan, supply
    from trialpace.api.questions import power, sample_size
    from trialpace.records.errors import InputError

__all__ = [
    "Forecast",
    "InputError",
    "backtest",
    "compare",
    "forecast",
    "plan",
    "power",
    "sample_size",
    "supply",
]

_HOMES = {
    "Forecast": "api.forecast",
    "InputError": "records.errors",
    "power": "api.questions",
    "sample_size": "api.questions",
    "supply": "api.plan",
}
"""Every other name has a module of its own in `api`."""


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'trialpace' has no attribute {name!r}")
    return getattr(import_module("trialpace." + _HOMES.get(name, f"api.{name}")), name)


def __dir__() -> list[str]:
    return sorted(__all__)
