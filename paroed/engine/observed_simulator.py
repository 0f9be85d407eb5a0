"""The posterior of a simulator's field, from one adjoint solve for each reading."""

from functools import cached_property, partial

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, normal_rows
from paroed.engine.moments import Moments, Observed
from paroed.formulation.simulators.basis import Basis
from paroed.formulation.simulators.reduced import Reducer
from paroed.operators.decompositions import whitener
from paroed.operators.indexing import readings_of
from paroed.processes.noise import ReadingNoise


class BySimulator(Observed):
    """The posterior of a simulator's field.

    The field is written as W·ξ + r, where ξ is standard normal and r is independent of it. The
    readings depend on ξ alone, so only ξ is conditioned, by an SVD of the whitened rows.
    """

    def __init__(self, reducer: Reducer, sites: Ints) -> None:
        self.reducer, self.prior, self.team = reducer, reducer.prior, reducer.team
        self.sites = sites
        self.depth = reducer.simulator.depth
        self.size = self.prior.split.size
        self.noise = ReadingNoise(reducer.problem, self.team, self.depth)
        self.warnings = self.prior.warnings
        self.warnings += self.noise.warnings

    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        """See `Observed.moments`."""
        basis, rows = self._basis_and_rows
        values = np.zeros((1, len(read))) if values is None else values
        noise = self.noise.true_block(self.sites)[np.ix_(read, read)]

        def condition() -> tuple[Floats, Floats]:
            if not read.any() or not basis.rank:
                return np.zeros((len(values), basis.rank)), np.eye(basis.rank)
            whiten = whitener(noise)[0]
            left, sizes, axes = np.linalg.svd(whiten @ rows[read])
            along = values[:, read] @ whiten.T @ left[:, : len(sizes)] * (sizes / (1 + sizes**2))
            shrink = np.pad((1 + sizes**2) ** -0.5, (0, len(axes) - len(sizes)), constant_values=1)
            return along @ axes[: len(sizes)], axes * shrink[:, None]

        centres, root = self.team.on_root(condition)
        means, variance = basis.fields(centres), basis.variance(root) + self._unobserved_variance
        draw = partial(self._deviations, root)
        return Moments(
            self._select_unknowns(means, numbers), self._select_unknowns(variance, numbers), draw
        )

    def prior_variance(self, numbers: Ints) -> Floats | None:
        """See `Observed.prior_variance`."""
        basis = self._basis_and_rows[0]
        return self._select_unknowns(
            basis.variance(np.eye(basis.rank)) + self._unobserved_variance, numbers
        )

    def readings(self, truth: Floats) -> Floats:
        """See `Observed.readings`."""
        image = self.reducer.solves.image(self.prior.split.part_of(checks.finite("field", truth)))
        return image[readings_of(self.sites, self.depth)].reshape(len(self.sites), self.depth)

    def coloured(self, white: Floats) -> Floats:
        """See `Observed.coloured`."""
        return self.noise.coloured(self.sites, white.ravel()).reshape(white.shape)

    @cached_property
    def _basis_and_rows(self) -> tuple[Basis, Floats]:
        """The basis W of the subspace that the sites observe, and the readings' rows in it."""
        return self.reducer.layout_basis(self.sites)

    @cached_property
    def _unobserved_variance(self) -> Floats:
        """The prior's pointwise variance outside the observed subspace."""
        return self.prior.variance_outside(self._basis_and_rows[0])

    def _deviations(self, root: Floats, count: int, seed: int) -> Floats:
        """Draw posterior samples less their mean: prior draws with ξ drawn from its posterior."""
        basis, fields = self._basis_and_rows[0], self.prior.draw(count, 2 * seed + 1)
        drawn = [fields @ basis.functional(number) for number in range(basis.rank)]
        inner = root.T @ normal_rows(range(len(root)), count, 2 * seed)
        inner -= self.team.sum(np.reshape(drawn, inner.shape))
        return self.prior.split.moved(fields + basis.fields(inner.T), self.prior.even)

    def _select_unknowns(self, values: Floats, numbers: Ints) -> Floats:
        """Pick `numbers` out of values whose last axis is split as the simulator splits it."""
        even = self.prior.even
        return self.prior.split.moved(values, even)[..., numbers - even.own.start]
