"""The names of sites and unknowns. Files and Python are both joined here, and only here."""

from paroed.names.join import (
    SAMPLE,
    Axis,
    name_titles,
    order_of,
    site_axis,
    site_names,
    stations_among,
    unknown_axis,
    unknown_names,
)
from paroed.names.lookup import note_lookalikes, site_numbers
from paroed.names.spelling import (
    as_typed,
    folded,
    is_count,
    listed,
    loose,
    note_respelled,
    same_names,
    spelled,
    suggest,
    unused_name,
)

__all__ = [
    "SAMPLE",
    "Axis",
    "as_typed",
    "folded",
    "is_count",
    "listed",
    "loose",
    "name_titles",
    "note_lookalikes",
    "note_respelled",
    "order_of",
    "same_names",
    "site_axis",
    "site_names",
    "site_numbers",
    "spelled",
    "stations_among",
    "suggest",
    "unknown_axis",
    "unknown_names",
    "unused_name",
]
