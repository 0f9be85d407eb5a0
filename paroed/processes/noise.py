"""The noise as a covariance operator, with the readings scaled so that its variance is about 1."""

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.models.domain import Domain
from paroed.operators.base import CovarianceOperator
from paroed.operators.composite import Kronecker, Scaled, Sum
from paroed.operators.decompositions import semidefinite_root
from paroed.operators.diagonal import BlockDiagonal
from paroed.operators.explicit import from_covariance
from paroed.parallel import Team, memory
from paroed.problem import NoiseKernel, Problem, SiteCovariance
from paroed.processes.kernels import kernel_covariance
from paroed.processes.whitening import Noise

LEAST_NUGGET = 1e-10
"""The least share of independent noise, without which a smooth kernel's matrix is singular."""

MAX_SPECTRUM = 800
"""Up to this many sites, the noise's smallest eigenvalue is computed, to tighten the bounds."""


def correlated(problem: Problem) -> bool:
    """Tell whether the noise is correlated between sites."""
    return isinstance(problem.noise, NoiseKernel | SiteCovariance)


class ReadingNoise:
    """The noise of a problem whose sites have `depth` readings.

    Attributes:
        scale: The factor that scales the readings: one number, or one for each local site.
        matrix: The covariance of the scaled noise.
        white: A lower bound on the eigenvalues of `matrix`.
        plain: Whether `matrix` is the identity.
    """

    def __init__(self, problem: Problem, team: Team, depth: int) -> None:
        noise = Noise(problem, team)
        self.count = problem.model.site_count
        self.team, self.depth = team, depth
        self.least = noise.least
        unit = float(noise.least**-0.5)
        self.scale: Floats | float = unit if noise.relative is None else unit * noise.relative
        noise.check(depth)
        own = np.eye(depth) if noise.root is None else noise.root @ noise.root.T
        self.matrix: CovarianceOperator = BlockDiagonal(team, self.count, own)
        self.white = 1.0
        self.plain = bool((own == np.eye(depth)).all())
        self.warnings: list[str] = []
        if isinstance(problem.noise, NoiseKernel | SiteCovariance):
            between = self._between_sites(problem, problem.noise)
            self.matrix = between if depth == 1 else Kronecker(between, depth)
            self.plain = False

    def scaled(self, matrix: CovarianceOperator) -> Scaled:
        """Convert a covariance of the readings to the covariance of the scaled readings."""
        return Scaled(matrix, self.scale)

    def scales(self, sites: Ints) -> Floats:
        """Return to all ranks the scale of each reading of `sites`."""
        return self.scaled(self.matrix).scales(sites)

    def true_block(self, sites: Ints) -> Floats:
        """Return to all ranks the covariance of the noise of `sites`, in its true units."""
        scales = self.scales(sites)
        return self.matrix.block(sites) / np.outer(scales, scales)

    def coloured(self, sites: Ints, white: Floats) -> Floats:
        """Turn standard normals, (readings, any), into the noise of `sites`, in its true units."""
        if self.plain:
            return (white.T / self.scales(sites)).T
        memory.require(self.team, 32.0 * len(white) ** 2, f"the noise of {len(white):,} readings")
        block = self.true_block(sites)
        root = self.team.on_root(lambda: semidefinite_root(block)) if len(block) else block
        return np.asarray(root @ white[: root.shape[1]])

    def scaled_rows(self, rows: Floats) -> Floats:
        """Apply the readings' scale to the local `rows`, (sites, depth, any)."""
        return rows * np.reshape(self.scale, (-1, 1, 1))

    def _between_sites(
        self, problem: Problem, given: NoiseKernel | SiteCovariance
    ) -> CovarianceOperator:
        """Return the scaled noise's covariance between sites, and update the bound `white`."""
        team, count = self.team, self.count
        between: CovarianceOperator
        if isinstance(given, SiteCovariance):
            matrix = from_covariance(team, "noise.site_covariance", given.matrix, definite=True)
            between, self.white = Scaled(matrix, self.scale), 0.0
        elif problem.model.sites is None:
            raise InputError("noise.kernel needs the sites' coordinates; give them as `sites`")
        else:
            sites = Domain(team, problem.model.sites, "sites")
            self.white = max(given.nugget, LEAST_NUGGET)
            shared = kernel_covariance(sites, given, 1 - self.white)
            between = Sum(shared, BlockDiagonal(team, count, np.array([[self.white]])))
        if count <= MAX_SPECTRUM:
            whole = between.block(np.arange(count))
            values = team.on_root(lambda: np.linalg.eigvalsh(whole))
            self.white = max(self.white, float(values[0] - 1e-14 * values[-1]))
        smooth = isinstance(given, NoiseKernel) and given.correlation.smooth
        if self.white < 10 * LEAST_NUGGET and (smooth or count <= MAX_SPECTRUM):
            self.warnings.append(
                "the noise is so alike at nearby sites that their differences are almost free of "
                "it, and the layout may rest on that; real sensors have a noise.nugget above 0"
            )
        return between
