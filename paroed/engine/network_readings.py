"""Combine the readings of new sites with those of existing sensors and of a survey."""

from typing import Any

import numpy as np

from paroed.engine.network import with_existing
from paroed.engine.readings import SiteReadings, match_readings, sites_of
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.notes import note
from paroed.problem import Problem


def network_readings(problem: Problem, sites: Any, readings: Any, times: Any) -> SiteReadings:
    """Match `readings` to `sites`, and to the existing sensors that they include.

    Labelled readings include the existing sensors that they name. An array includes all or none: it
    is taken to begin with the existing sensors' readings if its shape fits all the sensors, and
    does not fit `sites` alone.
    """
    if sites is None or not problem.existing_count:
        return match_readings(problem, sites, readings, times)
    new = sites_of(problem, sites)
    every = with_existing(problem, new)
    if readings is None:
        return match_readings(problem, every, None, times)
    try:
        named = match_readings(problem, None, readings, times).sites
    except InputError:
        shape = np.shape(readings)[:2]
        covered = every if len(every) in shape and len(new) not in shape else new
    else:
        existing = every[: len(every) - len(new)]
        covered = np.concatenate([existing[np.isin(existing, named)], new])
    return match_readings(problem, covered, readings, times)


def with_survey(problem: Problem, matched: SiteReadings) -> SiteReadings:
    """Add the values of the model's survey to readings of one time."""
    if (known := as_model(problem.model).known_readings) is None or matched.values is None:
        return matched
    table, times = matched.table(1)
    if len(table) > 1:
        note(
            "the readings are of several times, each a field of its own, so the survey is left out"
        )
        return matched
    absent = ~np.isin(known[0], matched.sites)
    sites, values = np.append(known[0][absent], matched.sites), np.append(known[1][absent], table)
    if times is None:
        return SiteReadings(sites, values, False)
    return SiteReadings(sites, values[None, :, None], True, times)


def unread_warnings(problem: Problem, matched: SiteReadings) -> list[str]:
    """Warn of existing sensors that have no readings, and so do not enter the posterior."""
    if not (unread := len(np.setdiff1d(problem.existing_sites, matched.sites))):
        return []
    return [
        f"there are no readings for {unread:,} of the {problem.existing_count:,} existing "
        "sensors, so the map and its error are without them"
    ]
