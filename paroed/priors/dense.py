"""A prior given as a matrix. Every rank holds its square root, as it holds the matrix."""

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats, Ints, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.models.base import LowRank
from paroed.parallel import Team, memory
from paroed.priors.base import Prior, PriorSubspace
from paroed.problem import Covariance, Precision


class Dense(Prior):
    """C = root·rootᵀ, from a covariance or a precision."""

    def __init__(self, team: Team, given: Covariance | Precision) -> None:
        inverse = isinstance(given, Precision)
        self.team, self.name = team, "prior.precision" if inverse else "prior.covariance"
        size = checks.array(self.name, given.matrix, [2]).shape[0]
        memory.require(team, 40.0 * size * size, f"factoring {self.name}")
        with team.together():
            lower = checks.cholesky(self.name, given.matrix)
        self.root = lapack.dtrtri(lower, lower=True)[0].T if inverse else lower
        self.share = team.share(size)
        self.largest = team.broadcast(float(np.vdot(self.root, self.root)))

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        if len(self.root) != model.unknowns:
            raise InputError(
                f"{self.name} has shape {self.root.shape}, but there are {model.unknowns} unknowns"
            )
        basis = self.team.join(model.basis(numbers_of(self.share)))
        axes, triangle = self.team.on_root(lambda: np.linalg.qr(self.root.T @ basis))
        return PriorSubspace(
            triangle.T,
            lapack.dtrtri(triangle)[0],
            lambda numbers: self.root[numbers] @ axes,
            len(triangle) == model.unknowns,
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.square(self.root[numbers]).sum(axis=1)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`."""
        own = self.root[self.share.start : self.share.stop]
        return np.asarray(own @ self.team.sum(own.T @ columns))

    def log_determinant(self, model: LowRank) -> float:
        """See `Prior.log_determinant`."""
        return 2 * float(np.log(np.diag(self.root)).sum())

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`."""
        white = normal_rows(range(len(self.root)), count, seed)
        return self.root[unknowns.start : unknowns.stop] @ white
