"""Defines what all records share."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from trialpace.records.errors import InputError
from trialpace.records.version import JSON_SCHEMA

EARLIEST_DAY, LATEST_DAY = dt.date(1950, 1, 1), dt.date(2200, 12, 31)

Day = Annotated[dt.date, Field(ge=EARLIEST_DAY, le=LATEST_DAY)]
"""A date that a user sets. Data systems write 9999-12-31 for "none", and no arithmetic survives that."""
Target = Annotated[int, Field(gt=0, le=100_000_000)]
DERIVED = "derived"
"""Marks a setting that is worked out from the others. It is stored, but no user can give it."""


class Record(BaseModel):
    """A frozen, validated value that turns into JSON and back without loss."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Answer(Record):
    """The record of a command's whole result."""

    def to_dict(self) -> dict[str, Any]:
        """Returns what `--json` prints."""
        return {"schema": JSON_SCHEMA, **self.model_dump(mode="json")}


def as_date(value: object, name: str) -> dt.date:
    """Reads a date, a timestamp, or text such as 2026-03-31. `name` is what an error calls it."""
    # pandas' NaT passes for a date, but does not equal itself.
    if isinstance(value, dt.date) and value == value:
        day = value.date() if isinstance(value, dt.datetime) else value
    else:
        try:
            day = dt.datetime.fromisoformat(str(value)[:19]).date()
        except ValueError:
            raise InputError(f'{name} is "{value}", which is not a date. Write it as YYYY-MM-DD.') from None
    if not EARLIEST_DAY <= day <= LATEST_DAY:
        raise InputError(
            f'{name} is "{day}", but must lie in the years {EARLIEST_DAY.year} to {LATEST_DAY.year}. '
            "Correct the year or, if it stands for no date, leave it out."
        )
    return day


def optional_date(value: object, name: str) -> dt.date | None:
    return None if value is None else as_date(value, name)


def one_or_more(value: object) -> object:
    """Takes a lone text or path in the settings for a list of one."""
    return [value] if isinstance(value, str | Path) else value
