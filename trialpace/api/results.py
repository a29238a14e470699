"""Defines what the results of the API have in common."""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import pandas as pd

from trialpace.reports.rendering import framed


class Printable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


R = TypeVar("R", bound=Printable)


class Result(Generic[R]):
    """A record that shows as text, with its tables and its page where it has them.

    It has the record's attributes, which are the keys of `to_dict()`.
    """

    def __init__(
        self,
        record: R,
        text: Callable[[R], str],
        page: Callable[[R], str] | None = None,
        frames: Callable[[R], dict[str, pd.DataFrame]] | None = None,
    ) -> None:
        self._record, self._text, self._page, self._frames = record, text, page, frames

    def to_dict(self) -> dict[str, Any]:
        """Returns what the command's `--json` prints."""
        return self._record.to_dict()

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the tables, whose columns are named as in the JSON."""
        return self._frames(self._record) if self._frames else {}

    def to_html(self) -> str:
        """Returns the result as one self-contained page."""
        if self._page is None:
            raise AttributeError("This result has no page. Print it, or use to_dict().")
        return self._page(self._record)

    def _repr_html_(self) -> str | None:
        return framed(self.to_html()) if self._page else None

    def __repr__(self) -> str:
        return self._text(self._record)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and bool(self._record == other._record)

    def __hash__(self) -> int:
        return hash(type(self._record))  # A record may hold dicts, which have no hash.

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self._record)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._record, name)
