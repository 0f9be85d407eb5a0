"""Tests reach the constants of effort through their record."""

from dataclasses import replace

from paroed import effort

GREEDY = {"exchange": 0, "search": 0, "descents": 0}
"""These leave the first layout as it is, which often is not the best."""


def tuned(**constants):
    """Return the name and the value that patch the record."""
    return "paroed.effort.DEFAULT", replace(effort.DEFAULT, **constants)
