"""A kernel's matrix F, evaluated in blocks, and the measured error of its approximations."""

import math
from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.models.base import LowRank, Residual
from paroed.models.domain import Domain
from paroed.models.kernel_functions import CheckedKernel
from paroed.models.products import TILE, Tiled
from paroed.parallel import memory
from paroed.stopping import check_stop

MAX_KEPT = 1e8
"""The most entries of a kernel that a rank computes once and keeps."""

MAX_CHECKED = 1e8
"""The most entries at which a low-rank form is compared with the kernel: a few seconds."""

MAX_KEPT_FOR_CHECK = 1.6e7
"""With at most this many entries, F is stored during the check, in case the interpolant fails."""

SAMPLED_ENTRIES = 1e7
"""Above `MAX_CHECKED`, about this many entries check the sites, and as many check the field."""

SAMPLE_SIZES = (4, 64)
"""The fewest and the most sampled entries for each site, and for each point of the field."""

MARGIN = 4.0
"""The safety factor on a squared error that is estimated from a sample."""


class KernelMatrix(Tiled):
    """F(i, j) = f(x_i, y_j)·Δy_j, evaluated block by block unless it has been kept. Collective.

    Attributes:
        volumes: Δy, (unknowns,).
        entries: The number of entries on all ranks together.
    """

    evaluated = True

    def __init__(self, kernel: CheckedKernel, sites: Domain, field: Domain) -> None:
        first = [side.anywhere(np.zeros(1, int)) for side in (sites, field)]
        with sites.team.together():
            kernel(*first)  # The first call sets `kernel.depth`.
        shape = sites.count, kernel.depth, field.count
        super().__init__(sites.team, kernel.name, shape, self._tile)
        del self.tile  # Use the method below: a reference cycle would keep F in memory.
        self.kernel, self.site_points, self.field = kernel, sites, field
        volumes = field.cell_volume if field.volumes is None else field.volumes
        self.volumes: Floats = np.broadcast_to(volumes, field.count)
        self.entries = float(math.prod(shape))
        self._kept = np.zeros((0, 0))
        self.warnings = _volume_warnings(field)

    def _tile(self, sites: slice, columns: slice) -> Floats:
        if not self.evaluated:
            return self._kept[sites.start * self.depth : sites.stop * self.depth, columns]
        check_stop(f"evaluating {self.name}")
        x, y = (
            self.site_points.local(numbers_of(sites)),
            self.field.geometry.at(numbers_of(columns)),
        )
        return self.kernel(x, y).reshape(-1, len(y)) * self.volumes[columns]

    tile = _tile  # type: ignore[assignment]

    def keep(self, most: float = MAX_KEPT) -> None:
        """Evaluate and store F, if a rank's part has at most `most` entries and fits in memory."""
        own = self.entries / self.team.size
        if self.evaluated and own <= most and memory.fits(self.team, 16 * own):
            self._kept = np.asarray(self.explicit().values).reshape(-1, self.unknowns)
            self.evaluated = False

    def rows_of(self, sites: Ints) -> Floats:
        """Return the rows of any `sites`, (len(sites), depth, local unknowns)."""
        distinct, places = np.unique(sites, return_inverse=True)
        x, own = self.site_points.anywhere(distinct), self.field.share
        rows = np.empty((len(x), self.depth, len(own)))
        with self.team.together():
            for part in blocks(len(own), len(x) * self.depth, least=TILE):
                rows[..., part] = self.kernel(x, self.field.local(numbers_of(part)))
        rows *= self.volumes[own.start : own.stop]
        return rows if np.array_equal(distinct, sites) else rows[places]

    def with_measured_error(self, model: LowRank) -> LowRank:
        """Return `model` with its `error` and `residual` measured against the kernel."""
        self.keep(MAX_KEPT_FOR_CHECK)
        sampled = self.evaluated and self.entries > MAX_CHECKED
        team = self.team
        measure = self._estimate_errors if sampled else self._measure_errors
        errors, square_norm = measure(model)
        total, worst = float(team.sum(errors.sum())), float(team.max(errors.max(initial=0)))
        error = math.sqrt(total / square_norm) if square_norm else float(total > 0)
        margin = MARGIN if sampled else 1.0
        return replace(
            model, error=error, residual=Residual(margin * total, margin * worst, sampled)
        )

    def _measure_errors(self, model: LowRank) -> tuple[Floats, float]:
        """Return the square error of each local site, and the square norm of F."""
        errors, square_norm = np.zeros(len(self.share)), 0.0
        for owner, _, columns in self._column_blocks():
            own = model.basis(numbers_of(columns)) if owner == self.team.rank else np.zeros(0)
            basis = self.team.broadcast(own, owner)
            with self.team.together():
                for part in blocks(len(errors), self.depth * len(basis), least=128):
                    true = self._tile(part, columns)
                    wrong = model.factor.rows(numbers_of(part)).reshape(len(true), -1) @ basis.T
                    wrong -= true
                    errors[part] += np.square(wrong).reshape(part.stop - part.start, -1).sum(axis=1)
                    square_norm += float(np.einsum("ij,ij->", true, true))
        return errors, float(self.team.sum(square_norm))

    def _estimate_errors(self, model: LowRank) -> tuple[Floats, float]:
        """Estimate the squared error of each local site, and the squared norm of F.

        Every site is checked at a few points of the field, and every point at a few sites.
        """
        team, sites, field = self.team, self.site_points, self.field
        columns = field.spread_sample(self._sample_size(sites.count), seed=10)
        y, errors, square_norm = field.anywhere(columns), np.empty(len(self.share)), 0.0
        basis = team.join(model.basis(team.own(columns, field.count) + field.share.start))
        thin = model.factor.transformed(basis.T)
        with team.together():
            for part in blocks(len(errors), self.depth * len(y), least=4096):
                check_stop(f"checking {self.name}")
                true = self.kernel(sites.local(numbers_of(part)), y) * self.volumes[columns]
                errors[part] = np.square(thin.rows(numbers_of(part)) - true).sum(axis=(1, 2))
                square_norm += float(np.vdot(true, true))
        scale = field.count / len(columns)

        some = sites.spread_sample(self._sample_size(field.count), seed=11)
        local, x, missed = team.own(some, sites.count), sites.anywhere(some), 0.0
        rows = model.factor.rows(local) if len(local) else np.zeros((0, self.depth, basis.shape[1]))
        rows = team.join(rows).reshape(-1, basis.shape[1])
        with team.together():
            for part in blocks(len(field.share), len(rows) + basis.shape[1], least=TILE):
                check_stop(f"checking {self.name}")
                numbers = numbers_of(field.share[part])
                true = self.kernel(x, field.local(numbers_of(part))) * self.volumes[numbers]
                wrong = rows @ model.basis(numbers).T - true.reshape(len(rows), -1)
                missed += float(np.vdot(wrong, wrong))
        # A flaw at a few points of the field may touch every site.
        typical = float(team.sum(missed)) / len(some)
        return np.maximum(errors * scale, typical), float(team.sum(square_norm)) * scale

    def _sample_size(self, count: int) -> int:
        return int(np.clip(SAMPLED_ENTRIES / count / self.depth, *SAMPLE_SIZES))


def _volume_warnings(field: Domain) -> list[str]:
    """Return a warning that states the assumed Δy, if scattered points were given no volumes."""
    if field.is_grid or field.volumes is not None or field.count == 1:
        return []
    return [
        f"each of the field's {field.count:,} points was taken to stand for a volume of "
        f"{field.cell_volume:.4g}, that of the box around them over their number; "
        "give their own as field.volumes"
    ]
