"""The bound on A that knows the rank. docs/method.md has the mathematics.

For any Y, no layout of k readings gains more than Σ ‖a·Y‖² over them plus the k largest
eigenvalues of (Z − Y)(Z − Y)ᵀ. The best Y is (X + P)⁻¹PZ for some weights X and some 0 ⪯ P ⪯ I of
trace k, and P is updated as the weights are.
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
"""Y lives in this many of the leading modes for each reading of a layout."""

MAX_MODES = 750
"""The most modes over all sites, since a step of the bound costs their number cubed."""

MANY_READINGS = 250
"""With more readings, that many modes would add little to one for each reading."""

SHIFT = 0.99
"""This share of K's least eigenvalue is taken as noise. All of it would make Z infinite."""

BLUR, FADE = 0.03, 0.92
"""This multiple of I, fading at each step, is added to P. Without it P's range could not turn."""


class TraceBound:
    """Bounds the gain of up to `sensors` sites, whose noise is at least `white`·I."""

    power = 0.5

    def __init__(self, team: Team, modes: Modes, white: float, sensors: int) -> None:
        self.team, self.rest = team, modes.rest
        self.factor = RowFactor(team, modes.loadings / np.sqrt(white or np.inf))
        self.deviations, self.rank = np.sqrt(modes.variances), sensors * self.factor.depth
        self.ceiling, self.blind = self._top(modes.variances), not white
        self.blur = BLUR
        self.projector = self._projector(np.diag(modes.variances))
        size, count = len(self.deviations), team.sum(self.factor.count)
        self.share = min(sensors / count, 1.0) / 2
        self.cost = 5e6 + 2 * eigen_cost(size) + 4.0 * count * self.factor.depth * size**2

    @classmethod
    def of(cls, readings: Floats, judged: Floats, depth: int, sensors: int) -> "TraceBound":
        """Return the bound for whole matrices K and G."""
        white = SHIFT * least_eigenvalue(readings)
        signal = readings - white * np.eye(len(readings))
        values, vectors = linalg.eigh(judged, signal, check_finite=False)
        values, count = values[::-1].clip(0), min(MODES * sensors * depth + 20, len(values))
        loadings = (signal @ vectors[:, ::-1][:, :count]).reshape(-1, depth, count)
        rest = float(values[count:].max(initial=0.0))
        return cls(Team(), Modes(values[:count], loadings, rest), white, sensors)

    def tangent(self, weights: Floats) -> TangentBound:
        """See `RankBound.tangent`."""
        if self.blind or not len(self.deviations):
            return TangentBound(self.ceiling, np.zeros(len(weights)))
        self.blur = max(self.blur * FADE, 1e-4)
        information = self.factor.information(weights + self.blur * self.share)
        constant, split = self.team.on_root(lambda: self._split(information))
        return TangentBound(
            constant, self.factor.scores(split), slack=(self.blur - 1e-4) * self.ceiling
        )

    def _split(self, information: Floats) -> tuple[float, Floats]:
        # Any Y gives a bound, so a factorisation that round-off spoils only loosens it.
        split = factored(information + self.projector)(self.projector * self.deviations)
        left = np.diag(self.deviations) - split
        pulled = self.projector @ left
        self.projector = self._projector(pulled @ pulled.T)
        return self._top(np.linalg.eigvalsh(left @ left.T)), split

    def _top(self, values: Floats) -> float:
        """Add the `rank` largest of `values`, and of the modes left out."""
        return float(np.sort(np.append(values, np.full(self.rank, self.rest)))[-self.rank :].sum())

    def _projector(self, square: Floats) -> Floats:
        """Return the P that makes tr(P⁻¹·`square`) least. The modes left out compete for it."""
        values, vectors = np.linalg.eigh(square)
        sizes = np.sqrt(values.clip(0)) + 1e-300
        shares = filled(Team(), sizes, self.rank)
        if self.rest > 0:
            shares = np.minimum(shares, sizes / np.sqrt(self.rest))
        return np.asarray((vectors * (shares + self.blur)) @ vectors.T)
