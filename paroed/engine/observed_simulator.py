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
    """The field as W·ξ + rest, where the readings depend on the white ξ alone."""

    def __init__(self, reducer: Reducer, sites: Ints) -> None:
        self.reducer, self.prior, self.team = reducer, reducer.prior, reducer.team
        self.sites, self.depth, self.size = sites, reducer.simulator.depth, self.prior.split.size
        self.noise = ReadingNoise(reducer.problem, self.team, self.depth)
        self.warnings = self.prior.warnings
        self.warnings += self.noise.warnings

    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        """See `Observed.moments`."""
        basis, rows = self._seen
        values = np.zeros((1, len(read))) if values is None else values
        noise = self.noise.true_block(self.sites)[np.ix_(read, read)]

        def conditioned() -> tuple[Floats, Floats]:
            if not read.any() or not basis.rank:
                return np.zeros((len(values), basis.rank)), np.eye(basis.rank)
            whiten = whitener(noise)[0]
            left, sizes, axes = np.linalg.svd(whiten @ rows[read])
            along = values[:, read] @ whiten.T @ left[:, : len(sizes)] * (sizes / (1 + sizes**2))
            shrink = np.pad((1 + sizes**2) ** -0.5, (0, len(axes) - len(sizes)), constant_values=1)
            return along @ axes[: len(sizes)], axes * shrink[:, None]

        centres, root = self.team.on_root(conditioned)
        means, variance = basis.fields(centres), basis.variance(root) + self._unseen
        draw = partial(self._deviations, root)
        return Moments(self._at(means, numbers), self._at(variance, numbers), draw)

    def prior_variance(self, numbers: Ints) -> Floats | None:
        """See `Observed.prior_variance`."""
        basis = self._seen[0]
        return self._at(basis.variance(np.eye(basis.rank)) + self._unseen, numbers)

    def readings(self, truth: Floats) -> Floats:
        """See `Observed.readings`."""
        image = self.reducer.solves.image(self.prior.split.part_of(checks.finite("field", truth)))
        return image[readings_of(self.sites, self.depth)].reshape(len(self.sites), self.depth)

    def coloured(self, white: Floats) -> Floats:
        """See `Observed.coloured`."""
        return self.noise.coloured(self.sites, white.ravel()).reshape(white.shape)

    @cached_property
    def _seen(self) -> tuple[Basis, Floats]:
        return self.reducer.layout_basis(self.sites)

    @cached_property
    def _unseen(self) -> Floats:
        return self.prior.variance_outside(self._seen[0])

    def _deviations(self, root: Floats, count: int, seed: int) -> Floats:
        """Draw fields with mean 0: the prior's, with the seen part drawn anew."""
        basis, fields = self._seen[0], self.prior.draw(count, 2 * seed + 1)
        drawn = [fields @ basis.functional(number) for number in range(basis.rank)]
        inner = root.T @ normal_rows(range(len(root)), count, 2 * seed)
        inner -= self.team.sum(np.reshape(drawn, inner.shape))
        return self.prior.split.moved(fields + basis.fields(inner.T), self.prior.even)

    def _at(self, values: Floats, numbers: Ints) -> Floats:
        """Pick `numbers` out of values whose last axis is split as the simulator splits it."""
        even = self.prior.even
        return self.prior.split.moved(values, even)[..., numbers - even.own.start]
