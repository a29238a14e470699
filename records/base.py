"""What all records share."""

import datetime as dt
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

EARLIEST_DAY, LATEST_DAY = dt.date(1950, 1, 1), dt.date(2200, 12, 31)

Day = Annotated[dt.date, Field(ge=EARLIEST_DAY, le=LATEST_DAY)]
"""A date that a user sets. Data systems write 9999-12-31 for "none", and no arithmetic survives that."""
Target = Annotated[int, Field(gt=0, le=100_000_000)]


class Record(BaseModel):
    """A frozen, validated value that turns into JSON and back without loss."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
