"""Defines what the results of the API have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import pandas as pd

from trialpace.records.backtest import BacktestScores
from trialpace.records.report import Comparison, StudyReport
from trialpace.reports.rendering import framed

R = TypeVar("R", bound=StudyReport | Comparison | BacktestScores)


class WithPage(ABC):
    """A result whose page shows in a notebook."""

    @abstractmethod
    def to_html(self) -> str: ...

    def _repr_html_(self) -> str:
        return framed(self.to_html())


class Result(WithPage, Generic[R]):
    """A record, with the functions that turn it into text, a page and tables."""

    def __init__(
        self,
        record: R,
        text: Callable[[R], str],
        page: Callable[[R], str],
        frames: Callable[[R], dict[str, pd.DataFrame]],
    ) -> None:
        self._record, self._text, self._page, self._frames = record, text, page, frames

    def to_dict(self) -> dict[str, Any]:
        """Returns what the command's `--json` prints."""
        return self._record.to_dict()

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the tables, whose columns are named as in the JSON."""
        return self._frames(self._record)

    def to_html(self) -> str:
        """Returns the result as one self-contained page."""
        return self._page(self._record)

    def __repr__(self) -> str:
        return self._text(self._record)
