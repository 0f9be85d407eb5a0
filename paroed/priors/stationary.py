"""A prior given by a correlation function, applied without forming its matrix."""

import math

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid
from paroed.models.base import LowRank
from paroed.models.domain import Domain
from paroed.operators.correlation import Convolution, Metric, at_offsets, between, waves
from paroed.parallel import Team, memory
from paroed.priors.base import Prior, PriorSubspace
from paroed.problem import PriorKernel

MAX_FACTORED = 5000
"""The most unknowns for which the matrix is formed, which only its determinant needs."""

MAX_PAIRS = 2e10
"""The most pairs of scattered unknowns that one rank visits in a product."""


class Stationary(Prior):
    """C(i, j) = variance·ρ(|y_i − y_j| / length): by FFT on a grid, else block by block."""

    def __init__(self, team: Team, kernel: PriorKernel, field: Geometry) -> None:
        self.team, self.field = team, Domain(team, field, "field")
        self.name, self.scale = kernel.name, float(kernel.variance or 1.0)
        self.metric = Metric(self.field, kernel.length, "prior.length")
        self.convolution = None
        if isinstance(field, Grid) and not field.geographic:
            needed = 32.0 * 2**field.dimension * field.count
            memory.require(team, needed, "prior.kernel")
            table = at_offsets(self.name, field.shape, field.steps / self.metric.lengths)
            self.convolution = Convolution(team, self.scale * table)
        elif float(field.count) ** 2 > MAX_PAIRS * team.size:
            raise InputError(
                f"prior.kernel on {field.count:,} scattered or geographic unknowns is too slow "
                f"on {team.size} rank(s); put the field on a plane grid, or use more ranks"
            )
        self._require(1)
        sums = self.times(np.ones((len(self.field.share), 1)))
        self.largest = float(team.max(sums.max(initial=0.0)))

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        share = self.field.share
        self._require(model.factor.rank)
        basis = model.basis(numbers_of(share))
        image = self.times(basis)
        seen = self.team.sum(basis.T @ image)
        values, vectors = self.team.on_root(lambda: np.linalg.eigh(seen))
        kept = values > 1e-15 * values[-1]
        deviations, vectors = np.sqrt(values[kept]), vectors[:, kept]
        readout = vectors / deviations
        return PriorSubspace(
            vectors * deviations,
            readout,
            lambda numbers: image[numbers - share.start] @ readout,
            len(values) == model.unknowns,
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.full(len(numbers), self.scale)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`. Scattered points are passed round the ranks in turn."""
        if self.convolution is not None:
            return self.convolution.times(columns.T).T
        own, result = self._points(), np.zeros(columns.shape)
        for owner in range(self.team.size):
            points, theirs = self.team.broadcast((own, columns), owner)
            for part in blocks(len(own), len(points), least=64):
                result[part] += between(self.name, own[part], points) @ theirs
        return result * self.scale

    def log_determinant(self, model: LowRank) -> float | None:
        """See `Prior.log_determinant`."""
        if self.field.count > MAX_FACTORED:
            return None
        points = self.team.join(self._points())

        def factored() -> float | None:
            upper, failed = lapack.dpotrf(self.scale * between(self.name, points, points))
            singular = failed or np.diag(upper).min() ** 2 < 1e-11 * self.scale
            return None if singular else 2 * float(np.log(np.diag(upper)).sum())

        return self.team.on_root(factored)

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`. Each sample sums waves drawn from the kernel's spectrum."""
        return math.sqrt(self.scale) * waves(self.name, self._points(), count, seed)

    def _points(self) -> Floats:
        return self.metric(self.field.local(np.arange(len(self.field.share))))

    def _require(self, width: int) -> None:
        needed = 8.0 * len(self.field.share) * (4 * width + 8)
        memory.require(self.team, needed, "prior.kernel")
