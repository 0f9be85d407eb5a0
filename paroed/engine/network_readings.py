"""The readings of new sites, together with those that there are of the existing sensors."""

from typing import Any

import numpy as np

from paroed.engine.network import with_existing
from paroed.engine.readings import Given, given_readings, sites_of
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.notes import note
from paroed.problem import Problem


def network_readings(problem: Problem, sites: Any, readings: Any, times: Any) -> Given:
    """Join `readings` with `sites`, and with the existing sensors that they cover.

    Readings with names cover those that they name. An array covers all or none: it has the
    existing sensors' readings first if its shape has room for them, and does not fit `sites` alone.
    """
    if sites is None or not problem.existing_count:
        return given_readings(problem, sites, readings, times)
    own = sites_of(problem, sites)
    every = with_existing(problem, own)
    if readings is None:
        return given_readings(problem, every, None, times)
    try:
        named = given_readings(problem, None, readings, times).sites
    except InputError:
        shape = np.shape(readings)[:2]
        covered = every if len(every) in shape and len(own) not in shape else own
    else:
        held = every[: len(every) - len(own)]
        covered = np.concatenate([held[np.isin(held, named)], own])
    return given_readings(problem, covered, readings, times)


def with_survey(problem: Problem, given: Given) -> Given:
    """Add the values of the model's survey to readings of one time."""
    if (known := as_model(problem.model).known_readings) is None or given.values is None:
        return given
    table, times = given.table(1)
    if len(table) > 1:
        note(
            "the readings are of several times, each a field of its own, so the survey is left out"
        )
        return given
    absent = ~np.isin(known[0], given.sites)
    sites, values = np.append(known[0][absent], given.sites), np.append(known[1][absent], table)
    if times is None:
        return Given(sites, values, False)
    return Given(sites, values[None, :, None], True, times)


def unread_warnings(problem: Problem, given: Given) -> list[str]:
    """Warn of existing sensors that have no readings, and so do not enter the posterior."""
    if not (unread := len(np.setdiff1d(problem.existing_sites, given.sites))):
        return []
    return [
        f"there are no readings for {unread:,} of the {problem.existing_count:,} existing "
        "sensors, so the map and its error are without them"
    ]
