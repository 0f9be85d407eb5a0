"""A prior given as a matrix. Every rank holds its square root, as it holds the matrix."""

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats, Ints, normal_rows, numbers_of, upper_factor
from paroed.errors import InputError
from paroed.models.base import LowRank
from paroed.parallel import Team, memory
from paroed.priors.base import Prior, PriorSubspace, reach
from paroed.problem import Covariance, Precision

PRINTED = 1e-6
"""A covariance saved in single precision, or to 7 digits, has eigenvalues down to minus this."""


class Dense(Prior):
    """C = root·rootᵀ, from a precision or a covariance, which may be semidefinite.

    Attributes:
        root: (unknowns, C's rank); triangular if that is full.
    """

    def __init__(self, team: Team, given: Covariance | Precision) -> None:
        inverse = isinstance(given, Precision)
        self.team, self.name = team, "prior.precision" if inverse else "prior.covariance"
        size = checks.array(self.name, given.matrix, [2]).shape[0]
        memory.require(team, 40.0 * size * size, f"factoring {self.name}")
        with team.together():
            if inverse:
                lower = checks.cholesky(self.name, given.matrix)
                self.root = lapack.dtrtri(lower, lower=True)[0].T
            else:
                matrix = checks.symmetric(self.name, given.matrix)
        if not inverse:
            self.root = team.on_root(lambda: covariance_root(self.name, matrix))
        self.share = team.share(size)
        self.largest = team.broadcast(float(np.vdot(self.root, self.root)))

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        size, rank = self.root.shape
        if size != model.unknowns:
            raise InputError(
                f"{self.name} has shape {(size, size)}, but there are {model.unknowns} unknowns"
            )
        basis = self.team.join(model.basis(numbers_of(self.share)))

        def split() -> tuple[Floats, Floats, Floats]:
            image = self.root.T @ basis
            if rank == size:
                axes, triangle = np.linalg.qr(image)
                return axes, triangle.T, lapack.dtrtri(triangle)[0]
            if rank <= basis.shape[1]:
                return np.eye(rank), image.T, np.zeros(image.T.shape)
            return reach(image, np.sqrt(self.variance(np.arange(size)) @ np.square(basis)))

        axes, whiten, readout = self.team.on_root(split)
        complete = axes.shape[1] == rank
        return PriorSubspace(whiten, readout, lambda numbers: self.root[numbers] @ axes, complete)

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.square(self.root[numbers]).sum(axis=1)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`."""
        own = self.root[self.share.start : self.share.stop]
        return np.asarray(own @ self.team.sum(own.T @ columns))

    def log_determinant(self, model: LowRank) -> float:
        """See `Prior.log_determinant`."""
        square = len(self.root) == self.root.shape[1]
        triangle = self.root if square else upper_factor(self.root)
        return self.team.broadcast(2 * float(np.log(np.abs(np.diag(triangle))).sum()))

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`."""
        white = normal_rows(range(self.root.shape[1]), count, seed)
        return self.root[unknowns.start : unknowns.stop] @ white


def covariance_root(name: str, matrix: Floats) -> Floats:
    """Return L, (size, rank), with L·Lᵀ = `matrix`; Cholesky's if it is definite beyond doubt."""
    variances = np.diag(matrix)
    if not matrix.any():
        raise InputError(f"{name} is all zeros, so there is nothing for sensors to learn")
    # On correlations, the unknowns' units do not decide the rank.
    scales = np.sqrt(np.where(variances != 0, np.abs(variances), np.abs(matrix).max()))
    correlation = matrix / np.outer(scales, scales)
    lower, failed = lapack.dpotrf(correlation, lower=True)
    if not failed and lapack.dpocon(lower, np.abs(correlation).sum(axis=0).max(), "L")[0] > 1e-15:
        return np.asarray(lower * scales[:, None])
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -PRINTED * values[-1]:
        raise InputError(
            f"{name} is not positive definite, nor semidefinite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}"
        )
    # Whatever made an eigenvalue negative can make one positive by as much.
    kept = values > max(-2 * values[0], 1e-15 * values[-1])
    root = vectors[:, kept] * np.sqrt(values[kept]) * (scales * (variances != 0))[:, None]
    return upper_factor(root.T).T if kept.all() else np.asarray(root)
