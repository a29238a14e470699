"""Gives the versions that results are stamped with."""

from functools import cache

JSON_SCHEMA = 1


@cache
def product_version() -> str:
    from importlib.metadata import version

    return version("trialpace")
