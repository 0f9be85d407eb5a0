"""The rank-aware bound on criterion A, the trace. docs/method.md derives it.

Let Z be a square root of the prior covariance of the quantities of interest, and a each reading's
whitened row. For any matrix Y, no layout of k readings gains more than Σ ‖a·Y‖² over its readings,
plus the k largest eigenvalues of (Z − Y)(Z − Y)ᵀ. The best Y is (X + P)⁻¹PZ, where X is the
information matrix at some weights, and 0 ⪯ P ⪯ I has trace k. Each call of `tangent` updates P.
"""

import numpy as np
from scipy import linalg

from paroed.arrays import Floats, factored
from paroed.factors import RowFactor
from paroed.formulation.covariances.base import Modes
from paroed.parallel import Team
from paroed.proofs.bound import TangentBound, eigen_cost
from paroed.proofs.determinant import least_eigenvalue
from paroed.proofs.knapsack import filled

MODES = 7
"""Y is restricted to this many of the prior's leading modes for each reading of a layout."""

MAX_MODES = 750
"""The most modes over all sites, since a step of the bound costs their number cubed."""

MANY_READINGS = 250
"""Above this many readings in a layout, the bound uses only about one mode for each reading."""

NOISE_SHARE = 0.99
"""This share of K's least eigenvalue is taken as noise. All of it would make Z infinite."""

RIDGE = 0.03
"""This multiple of I is added to P at first. Without it, the range of P could never change."""

RIDGE_DECAY = 0.92
"""The factor by which the ridge shrinks at each step."""

MIN_RIDGE = 1e-4
"""The ridge shrinks no further than this."""


class TraceBound:
    """Bounds the gain of up to `sensors` sites, whose noise is at least `white`·I."""

    power = 0.5

    def __init__(self, team: Team, modes: Modes, white: float, sensors: int) -> None:
        self.team, self.rest = team, modes.rest
        self.factor = RowFactor(team, modes.loadings / np.sqrt(white or np.inf))
        self.deviations, self.rank = np.sqrt(modes.variances), sensors * self.factor.depth
        self.ceiling, self.no_white_noise = self._sum_of_largest(modes.variances), not white
        self.ridge = RIDGE
        self.projector = self._best_projector(np.diag(modes.variances))
        size, count = len(self.deviations), team.sum(self.factor.count)
        self.share = min(sensors / count, 1.0) / 2
        self.cost = 5e6 + 2 * eigen_cost(size) + 4.0 * count * self.factor.depth * size**2

    @classmethod
    def of(cls, readings: Floats, judged: Floats, depth: int, sensors: int) -> "TraceBound":
        """Return the bound for whole matrices K and G."""
        white = NOISE_SHARE * least_eigenvalue(readings)
        signal = readings - white * np.eye(len(readings))
        values, vectors = linalg.eigh(judged, signal, check_finite=False)
        values, count = values[::-1].clip(0), min(MODES * sensors * depth + 20, len(values))
        loadings = (signal @ vectors[:, ::-1][:, :count]).reshape(-1, depth, count)
        rest = float(values[count:].max(initial=0.0))
        return cls(Team(), Modes(values[:count], loadings, rest), white, sensors)

    def tangent(self, weights: Floats) -> TangentBound:
        """See `RankBound.tangent`."""
        if self.no_white_noise or not len(self.deviations):
            return TangentBound(self.ceiling, np.zeros(len(weights)))
        self.ridge = max(self.ridge * RIDGE_DECAY, MIN_RIDGE)
        information = self.factor.information(weights + self.ridge * self.share)
        constant, split = self.team.on_root(lambda: self._best_split(information))
        return TangentBound(
            constant, self.factor.scores(split), slack=(self.ridge - MIN_RIDGE) * self.ceiling
        )

    def _best_split(self, information: Floats) -> tuple[float, Floats]:
        """Return the bound's constant term and Y for this `information` matrix, and update P."""
        # Any Y gives a bound, so a factorisation that round-off spoils only loosens it.
        split = factored(information + self.projector)(self.projector * self.deviations)
        left = np.diag(self.deviations) - split
        pulled = self.projector @ left
        self.projector = self._best_projector(pulled @ pulled.T)
        return self._sum_of_largest(np.linalg.eigvalsh(left @ left.T)), split

    def _sum_of_largest(self, values: Floats) -> float:
        """Sum the `rank` largest of `values`, where each omitted mode counts as `rest`."""
        return float(np.sort(np.append(values, np.full(self.rank, self.rest)))[-self.rank :].sum())

    def _best_projector(self, square: Floats) -> Floats:
        """Return the P that makes tr(P⁻¹·`square`) least. The modes left out compete for it."""
        values, vectors = np.linalg.eigh(square)
        sizes = np.sqrt(values.clip(0)) + 1e-300
        shares = filled(Team(), sizes, self.rank)
        if self.rest > 0:
            shares = np.minimum(shares, sizes / np.sqrt(self.rest))
        return np.asarray((vectors * (shares + self.ridge)) @ vectors.T)
