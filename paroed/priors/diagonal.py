"""Independent unknowns, each with its own variance: 0 if it is known, infinite for no prior."""

import math

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, Sliceable, blocks, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.models.base import MAX_RANK, LowRank
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr
from paroed.priors.base import Prior, PriorSubspace, reach


class Diagonal(Prior):
    """C = diag(`variances`), of which a rank holds its own unknowns' entries.

    C leaves out the unknowns in `flat`, as if they were known. They enter through `subspace`.
    """

    def __init__(self, team: Team, variances: Sliceable) -> None:
        self.team, self.count = team, variances.shape[0]
        self.share = team.share(self.count)
        own = per_unknown("prior.variance", variances, team, self.count, infinite=True)
        self.largest = float(team.max(own.max(initial=0.0)))
        if self.largest == 0:
            raise InputError("every prior.variance is 0, so there is nothing for sensors to learn")
        self.flat = np.flatnonzero(own == math.inf) + self.share.start
        self.own = np.where(own == math.inf, 0.0, own)

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        if self.count != model.unknowns:
            raise InputError(_miscounted("prior.variance", self.count, model.unknowns))
        team, width, flat = self.team, model.factor.rank, self.team.join(self.flat)
        if len(flat) > MAX_RANK:
            raise InputError(
                f"prior.variance is infinite for {len(flat)} unknowns; the limit is {MAX_RANK}"
            )
        proper = np.flatnonzero(self.own) + self.share.start
        if team.sum(len(proper)) > width:
            return self._projected(model, proper, flat)
        # Each unknown that is not known is a coordinate of its own.
        mine = np.union1d(proper, self.flat)
        scales = np.sqrt(self.variance(mine)) + np.isin(mine, flat)
        memory.require(team, 24.0 * width * (width + len(flat)), "prior.variance")
        whiten = team.join(model.basis(mine) * scales[:, None]).T
        every, lengths = team.join(mine), team.join(scales)
        return PriorSubspace(
            whiten,
            np.zeros_like(whiten),
            lambda numbers: (numbers[:, None] == every) * lengths,
            True,
            lengths,
            np.isin(every, flat) if len(flat) else None,
        )

    def _projected(self, model: LowRank, proper: Ints, flat: Ints) -> PriorSubspace:
        """Keep what the model sees of the unknowns with a prior, then each one without."""
        team, width = self.team, model.factor.rank
        parts = (proper[part] for part in blocks(len(proper), width, 4 * width))
        rows = (model.basis(at) * np.sqrt(self.variance(at))[:, None] for at in parts)
        triangle = tall_qr(team, rows, width)
        _, whiten, readout = team.on_root(lambda: reach(triangle, np.linalg.norm(triangle, axis=0)))

        def lift(numbers: Ints) -> Floats:
            seen = self.variance(numbers)[:, None] * model.basis(numbers) @ readout
            return np.hstack([seen, numbers[:, None] == flat])

        return PriorSubspace(
            np.hstack([whiten, team.join(model.basis(self.flat)).T]),
            np.pad(readout, [(0, 0), (0, len(flat))]),
            lift,
            False,
            flat=np.repeat([False, True], [whiten.shape[1], len(flat)]) if len(flat) else None,
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return self.own[numbers - self.share.start]

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`."""
        return columns * self.own[:, None]

    def log_determinant(self, model: LowRank) -> float:
        """See `Prior.log_determinant`."""
        return float(self.team.sum(np.log(self.own[self.own > 0]).sum()))

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`."""
        deviations = np.sqrt(self.variance(numbers_of(unknowns)))
        return normal_rows(unknowns, count, seed) * deviations[:, None]


def per_unknown(
    name: str, values: Sliceable, team: Team, unknowns: int, *, infinite: bool = False
) -> Floats:
    """Read this rank's part of a vector with a value of 0 or more for each unknown. Collective."""
    if values.shape[0] != unknowns:
        raise InputError(_miscounted(name, values.shape[0], unknowns))
    share = team.share(unknowns)
    with team.together():
        own = checks.real(name, values[share.start : share.stop])
        good = (own >= 0) & ((own <= checks.LARGEST) | (infinite & (own == math.inf)))
        if len(bad := np.flatnonzero(~good)):
            raise InputError(
                f"{name} is {own[bad[0]]:g} for unknown {share[bad[0]]} (counted from 0); "
                f"it must be from 0 to {checks.LARGEST:g}{', or inf' * infinite}"
            )
    return own


def _miscounted(name: str, count: int, unknowns: int) -> str:
    return f"{name} has {count} values, but there are {unknowns} unknowns"
