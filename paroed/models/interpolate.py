"""A kernel's Chebyshev interpolant: choosing the nodes, building it and checking it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from paroed.arrays import Floats, Ints, blocks
from paroed.errors import InputError
from paroed.factors import ChebyshevFactor, Factor, RowFactor
from paroed.factors.polynomials import basis as polynomials
from paroed.factors.polynomials.degree import paper_size, resolving_size
from paroed.factors.polynomials.mesh import mesh_of
from paroed.geometry import Grid
from paroed.models.base import Accuracy, Chebyshev, LowRank, Nodal, interpolation_warnings
from paroed.models.domain import Domain, Span, chebyshev_points, polynomial_span
from paroed.models.kernel_matrix import MAX_KEPT_FOR_CHECK, KernelMatrix
from paroed.models.products import unit_rows
from paroed.models.row_space import row_space
from paroed.parallel import memory

MAX_NODES = 8000
"""The most nodes for the sites, or for the field. Every rank holds a square matrix this size."""

CHECK_SHAPES = ((192, 192), (2048, 6), (6, 2048))
"""The shapes, (sites, unknowns), of the random blocks on which the interpolant is checked.

The long, thin blocks catch an error that affects only a few sites or a few unknowns.
"""

TRUNCATION_RATIO = 1.7
"""Truncating the row space may add this multiple of the interpolation's target error.

That target is a fifth of the tolerance, so the two errors together stay well within it.
"""

ROW_SPACE_SHARE = 0.15
"""The fraction of `Accuracy.negligible` spent on the row space. A later truncation uses more."""

PROOF_SHARE = 0.01
"""For a certified bound, a site's error relative to its noise is this fraction of the tolerance."""

CHEAP_RANK = 2000
"""With at most this many rows or columns, direct compression also uses the certifying accuracy."""

T = TypeVar("T")

Sizes = Sequence[int] | None
"""The number of nodes on each axis of one side, or None to use that side's own points."""


class Interpolation:
    """The tensor-product Chebyshev interpolant of a kernel, F ≈ C_xᵀ·F̃·C_y.

    F̃ is the kernel at the nodes, and C_x and C_y hold the Lagrange polynomials at the sites and at
    the field's points. These are the two "sides". A side is not interpolated if it has few points,
    or if the kernel is rough along it.

    With `certify`, the error is measured at every site and every point of the field, and is made
    small enough for a proof of optimality to hold for the true kernel.
    """

    def __init__(
        self, matrix: KernelMatrix, options: Chebyshev, accuracy: Accuracy, certify: bool
    ) -> None:
        self.matrix, self.kernel, self.certify = matrix, matrix.kernel, certify
        self.sites, self.field = matrix.site_points, matrix.field
        self.options, self.accuracy, self.team = options, accuracy, matrix.team
        self.samples = [self._sample(seed, *shape) for seed, shape in enumerate(CHECK_SHAPES)]
        mean_square = np.mean([np.mean(np.square(values)) for *_, values in self.samples])
        self.square_norm = self.team.broadcast(float(mean_square)) * matrix.entries
        signal = accuracy.strength * self.square_norm / self.sites.count if self.square_norm else 0
        self.fine = max(PROOF_SHARE * options.tolerance / math.sqrt(max(signal, 1.0)), 1e-14)

    @property
    def compression_tolerance(self) -> float:
        """The relative error to allow if F is compressed as it is."""
        most = min(self.sites.count * self.kernel.depth, self.field.count)
        return self.fine if self.certify and most <= CHEAP_RANK else self.options.tolerance

    def run(self) -> LowRank | None:
        """Return the checked interpolant, or None if it does not converge or saves no work."""
        if self.options.fixed:
            each = self.options.nodes or paper_size(
                self.options.c or 1.0, self.sites.count, self.sites.dimension
            )
            x, y = ([each if a < b else 1 for a, b in s.box] for s in (self.sites, self.field))
            if (most := max(math.prod(x), math.prod(y))) > MAX_NODES:
                raise InputError(
                    f"{each} nodes an axis are {most} in all; the limit is {MAX_NODES}"
                )
            fixed = self._build(x, y, negligible=1e-13, cut=0.0)
            fixed = self.matrix.with_measured_error(fixed) if self.certify else fixed
            return replace(fixed, warnings=interpolation_warnings(fixed.error))
        tolerance = self.accuracy.tighten(self.options.tolerance, self.square_norm)
        negligible = min(self.accuracy.negligible, 0.1 * self.options.tolerance)
        aims = [tolerance / 5, tolerance / 50]
        if self.certify:
            negligible = 0.0  # Dropping a negligible gain would make the measured error too large.
            aims = [self.fine, *aims] if self.fine < aims[0] else aims
        choose = cache(lambda aim: self._try_at_nodes(self._choose_sizes, max(aim, 4e-15)))
        attempt = None
        for aim in aims:
            if choose(tolerance / 5) is None or (sizes := choose(aim)) is None:
                continue
            candidate = self._try_at_nodes(self._build, *sizes, negligible, TRUNCATION_RATIO * aim)
            attempt = attempt or (sizes, TRUNCATION_RATIO * aim)
            if candidate is not None and candidate.error <= tolerance:
                if (
                    not self.certify
                    or (candidate := self.matrix.with_measured_error(candidate)).error <= tolerance
                ):
                    return candidate
                break  # More nodes would not fix an error that the samples missed.
        return self._interpolate_one_side(*attempt, tolerance) if self.certify and attempt else None

    def _interpolate_one_side(
        self, sizes: tuple[Sizes, Sizes], cut: float, tolerance: float
    ) -> LowRank | None:
        """Interpolate only one side, for a kernel that is smooth except at a few points."""
        self.matrix.keep(MAX_KEPT_FOR_CHECK)
        if not self.matrix.evaluated or None in sizes:  # then compressing F is as cheap
            return None
        choices: list[tuple[Sizes, Sizes]] = [(None, sizes[1])]
        if self.field.count <= MAX_NODES:
            choices.append((sizes[0], None))
        for exact in choices:
            other = self._try_at_nodes(self._build, *exact, 0.0, cut)
            if (
                other is not None
                and (other := self.matrix.with_measured_error(other)).error <= tolerance
            ):
                return other
        return None

    @staticmethod
    def _try_at_nodes(work: Callable[..., T], *arguments: Any) -> T | None:
        """Return `work(*arguments)`, or None if the kernel fails at the nodes.

        A kernel need not be defined at the nodes. If it also fails at the real points, the error is
        raised when F is compressed directly.
        """
        try:
            return work(*arguments)
        except InputError:
            return None

    def _sample(self, seed: int, count: int, unknowns: int) -> tuple[Ints, Ints, Floats, Floats]:
        """Evaluate the kernel on a random block: its sites, unknowns, site positions and values."""
        rows = self.sites.spread_sample(count, seed)
        columns = self.field.spread_sample(unknowns, seed + len(CHECK_SHAPES))
        x = self.sites.anywhere(rows)
        if count == unknowns and self.sites.dimension == self.field.dimension:
            columns = np.union1d(columns, self.field.nearest(x[::2]))  # where spikes and kinks are
        y = self.field.anywhere(columns)
        with self.team.together():
            return rows, columns, x, self.kernel(x, y) * self.matrix.volumes[columns]

    def _choose_sizes(self, tolerance: float) -> tuple[Sizes, Sizes] | None:
        """Return the numbers of nodes for the sites and the field, or None if they save no work."""
        _, columns, x, _ = self.samples[0]
        y = self.field.anywhere(columns)
        swapped = lambda at, other: self.kernel(other, at).transpose(2, 1, 0)  # noqa: E731
        x_sizes = self.team.on_root(
            lambda: _axis_sizes(self.kernel, self.sites.box, x, y, tolerance)
        )
        x_sizes = _sizes_if_fewer(x_sizes, self.sites)
        # If all of F will be evaluated anyway, interpolating the field alone saves nothing.
        if x_sizes is None and self.matrix.entries < (MAX_KEPT_FOR_CHECK if self.certify else 1e6):
            return None
        y_sizes = self.team.on_root(lambda: _axis_sizes(swapped, self.field.box, y, x, tolerance))
        if y_sizes is not None and isinstance(self.field.geometry, Grid):
            y_sizes = np.minimum(y_sizes, self.field.geometry.shape).tolist()
        y_sizes = _sizes_if_fewer(y_sizes, self.field)
        if y_sizes is None and (x_sizes is None or self.field.count > MAX_NODES):
            return None
        return x_sizes, y_sizes

    def _build(self, x_sizes: Sizes, y_sizes: Sizes, negligible: float, cut: float) -> LowRank:
        """Build the interpolant, dropping directions worth a `negligible` gain or error `cut`."""
        spans = self._field_spans(y_sizes)
        y = polynomials.product_points([span.nodes for span in spans])
        depth, widths = self.kernel.depth, [len(span.project) for span in spans]

        volume = self.field.cell_volume if self.field.volumes is None else 1.0
        projections = [spans[0].project * volume, *(s.project for s in spans[1:])]

        def projected(x: Floats) -> Floats:
            rows = np.empty((len(x), depth, math.prod(widths)))
            for part in blocks(len(x), depth * len(y), least=16 if len(spans) > 1 else 256):
                rows[part] = polynomials.along_axes(projections, self.kernel(x[part], y), axis=2)
            return rows

        basis = partial(self._basis, spans)
        factor: Factor
        count = len(self.sites.share) if x_sizes is None else math.prod(x_sizes)
        square = math.prod(widths) ** 2 + (0 if x_sizes is None else count**2)
        memory.require(self.team, 24.0 * (count * depth * len(y) + square), "the interpolant")
        if x_sizes is None:
            with self.team.together():
                rows = projected(self.sites.local(np.arange(count)))
            factor = RowFactor(self.team, rows)
            model = LowRank(factor, basis, self.field.count, depth, self._error(factor, basis))
            if self.sites.count * depth > factor.rank:
                return model
            # There are fewer rows than nodes, so the rank can be reduced.
            own = slice(self.sites.share.start, self.sites.share.stop)
            return self._truncate(
                model, self.team.join(rows), lambda new: RowFactor(self.team, new[own]), negligible
            )

        mine = self.team.share(count)
        with self.team.together():
            values = projected(chebyshev_points(self.sites.box, x_sizes)[mine.start : mine.stop])
        analyses = [polynomials.analysis(size) for size in x_sizes]
        core = polynomials.along_axes(analyses, self.team.join(values))
        mesh = mesh_of(self.sites.geometry, self.sites.share, self.sites.box)
        on_mesh = partial(ChebyshevFactor, self.team, mesh, x_sizes)
        full = on_mesh(core)
        model = LowRank(full, basis, self.field.count, depth, self._error(full, basis))
        model = self._truncate(model, core, on_mesh, negligible, cut)
        return replace(
            model,
            nodes=list(x_sizes),
            nodal=lambda sizes: Nodal(*model.factor.at_nodes(sizes or x_sizes)),
        )

    def _basis(self, spans: list[Span], numbers: Ints, kept: Floats | None = None) -> Floats:
        """Return the numbered unknowns' rows of the field's basis, times `kept` if given."""
        if len(spans) == 1:
            return spans[0].rows(numbers) if kept is None else spans[0].rows(numbers) @ kept
        shape = self.field.geometry.shape  # type: ignore[union-attr]
        cells = np.unravel_index(numbers, shape)
        *tables, last = (span.rows(at).T for span, at in zip(spans, cells, strict=True))
        if kept is None:
            return polynomials.column_products([*tables, last], len(numbers)).T

        def head(some: Ints) -> Floats:
            return polynomials.column_products([table[:, some] for table in tables], len(some))

        return polynomials.along_lines(numbers // shape[-1], head, last.T, kept)

    def _truncate(
        self,
        model: LowRank,
        rows: Floats,
        make: Callable[[Floats], Factor],
        negligible: float,
        cut: float = 0.0,
    ) -> LowRank:
        """Truncate the basis of `model` to the numerical row space of `rows`.

        `rows` must span the rows of all sites. `make` builds the factor from their coordinates in
        the new basis.
        """
        signal = self.accuracy.strength * self.square_norm if self.square_norm else 0.0
        lost = max(ROW_SPACE_SHARE * negligible / max(signal, 1.0), cut**2)
        space, whole = self.team.on_root(partial(row_space, rows, lost)), model.basis

        def basis(numbers: Ints) -> Floats:
            return whole(numbers, space.basis)  # type: ignore[call-arg]

        error = math.hypot(model.error, cut)
        return replace(model, factor=make(space.coordinates), basis=basis, error=error)

    def _field_spans(self, sizes: Sizes) -> list[Span]:
        """Return the field's orthonormal bases: one for each axis of a grid, or one in all."""
        field, team, grid = self.field, self.team, self.field.geometry
        if sizes is None:
            span = _exact_span(field.anywhere(np.arange(field.count)))
            volumes = 1.0 if field.volumes is None else field.volumes
            return [replace(span, project=span.project * volumes)]
        if not isinstance(grid, Grid):
            first = field.share.start
            points = lambda numbers: field.local(numbers - first)  # noqa: E731
            return [polynomial_span(team, points, field.count, field.box, sizes, field.volumes)]
        spans = []
        for axis, (size, cells) in enumerate(zip(sizes, grid.shape, strict=True)):
            if size == cells and not self.options.fixed:
                spans.append(_exact_span(grid.midpoints(axis)[:, None]))
            else:
                along = lambda at, axis=axis: grid.midpoints(axis, at)[:, None]  # noqa: E731
                spans.append(polynomial_span(team, along, cells, field.box[[axis]], [size]))
        return spans

    def _error(self, factor: Factor, basis: Callable[..., Floats]) -> float:
        """Return the largest relative root-mean-square error over the samples."""
        team, sites, field, worst = self.team, self.sites, self.field, 0.0
        for rows, columns, _, true in self.samples:
            own = team.own(columns, field.count) + field.share.start
            local = team.own(rows, sites.count)
            if len(rows) > len(columns):  # only the thin side crosses ranks
                approximate = factor.transformed(team.join(basis(own)).T).rows(local)
                wrong = approximate - true[np.isin(rows, local + sites.share.start)]
            else:
                thin = team.join(factor.rows(local)).reshape(-1, factor.rank)
                wrong = basis(own, thin.T).T - true.reshape(len(thin), -1)[:, np.isin(columns, own)]
            missed = team.sum(np.square(wrong).sum()) / true.size
            typical = self.square_norm / sites.count / field.count / factor.depth
            worst = max(worst, math.sqrt(missed / typical) if typical else float(missed > 0))
        return worst


def _sizes_if_fewer(sizes: Sizes, side: Domain) -> Sizes:
    """Return `sizes`, or None if the nodes are no fewer than the side's points or `MAX_NODES`."""
    return None if sizes is None or math.prod(sizes) >= min(side.count, MAX_NODES) else sizes


def _axis_sizes(
    function: Callable[[Floats, Floats], Floats],
    box: Floats,
    points: Floats,
    others: Floats,
    tolerance: float,
) -> Sizes:
    """Return the nodes that `function` needs on each axis of `box`, or None if it is too rough.

    It is sampled on lines that are parallel to each axis and pass through some of `points`.
    """
    through, others = (a[:: max(len(a) // count, 1)] for a, count in ((points, 6), (others, 48)))

    def along(axis: int, unit: Floats) -> Floats:
        lines = np.repeat(through[None], len(unit), axis=0)
        lines[:, :, axis] = polynomials.from_unit(unit, box[axis])[:, None]
        return function(lines.reshape(-1, len(box)), others)

    sizes = []
    for axis in range(len(box)):
        if (size := resolving_size(partial(along, axis), tolerance)) is None:
            return None
        sizes.append(size)
    return sizes


def _exact_span(points: Floats) -> Span:
    return Span(points, np.eye(len(points)), unit_rows(len(points)))
