"""Finding and gathering the entries of sites that are split across ranks."""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.parallel import Team


def locate(share: range, sites: Ints) -> tuple[Ints, Ints]:
    """Return the indices into `sites` of those in this rank's `share`, and their local numbers."""
    places = np.flatnonzero((sites >= share.start) & (sites < share.stop))
    return places, sites[places] - share.start


def gather(team: Team, share: range, sites: Ints, fetch: Callable[[Ints], Floats]) -> Floats:
    """Give all ranks the entries of `sites`, which their owners `fetch` by local position."""
    places, local = locate(share, sites)
    own = fetch(local)
    if team.size == 1:
        return own
    whole = np.zeros((len(sites), *own.shape[1:]))
    whole[places] = own
    return np.asarray(team.sum(whole))


def flat(rows: Floats) -> Floats:
    """Return `rows`, (sites, depth, any), with a row for each reading."""
    return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


def readings_of(sites: Ints, depth: int) -> Ints:
    """Return the numbers of the readings of `sites`."""
    return sites if depth == 1 else (sites[:, None] * depth + np.arange(depth)).ravel()
