"""Reads exports and site lists as their systems and their users write them."""

from trialpace.tasks.ingest.as_of import as_of_in_name, resolve_as_of
from trialpace.tasks.ingest.columns import UnclearDate
from trialpace.tasks.ingest.dates import UnclearOrder
from trialpace.tasks.ingest.drops import IncompleteDrop, group_drops
from trialpace.tasks.ingest.exports import read_export, read_frame
from trialpace.tasks.ingest.increments import merge_increment
from trialpace.tasks.ingest.site_list import read_sites
from trialpace.tasks.ingest.site_matching import match_sites, with_listed_sites

__all__ = [
    "IncompleteDrop",
    "UnclearDate",
    "UnclearOrder",
    "as_of_in_name",
    "group_drops",
    "match_sites",
    "merge_increment",
    "read_export",
    "read_frame",
    "read_sites",
    "resolve_as_of",
    "with_listed_sites",
]
