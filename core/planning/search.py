"""Finds the least whole number that is enough."""

from collections.abc import Callable


def least_whole(is_enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """Doubles from `low` and then bisects, so that large numbers are tried only when they are needed."""
    short, enough = low - 1, low
    while not is_enough(enough):
        if enough >= high:
            return None
        short, enough = enough, min(max(2 * enough, 1), high)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if is_enough(middle) else (middle, enough)
    return enough
