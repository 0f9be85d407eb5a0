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
"""The most nodes on either side, in all. Every rank holds a square matrix of that size."""

CHECKS = ((192, 192), (2048, 6), (6, 2048))
"""The (sites, unknowns) at which the interpolant is compared with the kernel. The long, thin
samples catch a flaw that touches few sites or few unknowns."""

CUT = 1.7
"""The row space may lose this many times what the nodes miss. Together they are well within the
tolerance, of which the nodes aim for a fifth."""

ROW_SPACE = 0.15
"""The share of a negligible gain that the row space may cost. The principal axes cut again."""

FOR_PROOF = 0.01
"""The share of the tolerance that a site's error, against its noise, may be under a proof."""

CHEAP_RANK = 2000
"""Up to this many rows or columns, compression can afford that accuracy too."""

T = TypeVar("T")

Sizes = Sequence[int] | None
"""Nodes for each axis of one side, or None to take that side's own points."""


class Interpolation:
    """F ≈ C_xᵀ F̃ C_y. A side with few points, or that is rough, is kept exact.

    With `certify`, the interpolant is checked at every site and every point of the field, and is
    made fine enough for its error to leave a proof standing.
    """

    def __init__(
        self, matrix: KernelMatrix, options: Chebyshev, accuracy: Accuracy, certify: bool
    ) -> None:
        self.matrix, self.kernel, self.certify = matrix, matrix.kernel, certify
        self.sites, self.field = matrix.site_points, matrix.field
        self.options, self.accuracy, self.team = options, accuracy, matrix.team
        self.samples = [self._sample(seed, *shape) for seed, shape in enumerate(CHECKS)]
        mean_square = np.mean([np.mean(np.square(values)) for *_, values in self.samples])
        self.square_norm = self.team.broadcast(float(mean_square)) * matrix.entries
        signal = accuracy.strength * self.square_norm / self.sites.count if self.square_norm else 0
        self.fine = max(FOR_PROOF * options.tolerance / math.sqrt(max(signal, 1.0)), 1e-14)

    @property
    def compression_tolerance(self) -> float:
        """The relative error to allow if F is compressed as it is."""
        most = min(self.sites.count * self.kernel.depth, self.field.count)
        return self.fine if self.certify and most <= CHEAP_RANK else self.options.tolerance

    def run(self) -> LowRank | None:
        """Return the checked interpolant; None if it does not converge or does not pay."""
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
            fixed = self.matrix.checked(fixed) if self.certify else fixed
            return replace(fixed, warnings=interpolation_warnings(fixed.error))
        tolerance = self.accuracy.tightened(self.options.tolerance, self.square_norm)
        negligible = min(self.accuracy.negligible, 0.1 * self.options.tolerance)
        aims = [tolerance / 5, tolerance / 50]
        if self.certify:
            negligible = 0.0  # what a gain can spare is far more than a measured error may be
            aims = [self.fine, *aims] if self.fine < aims[0] else aims
        choose = cache(lambda aim: self._tried(self._choose, max(aim, 4e-15)))
        attempt = None
        for aim in aims:
            if choose(tolerance / 5) is None or (sizes := choose(aim)) is None:
                continue
            candidate = self._tried(self._build, *sizes, negligible, CUT * aim)
            attempt = attempt or (sizes, CUT * aim)
            if candidate is not None and candidate.error <= tolerance:
                if (
                    not self.certify
                    or (candidate := self.matrix.checked(candidate)).error <= tolerance
                ):
                    return candidate
                break  # more nodes would not mend a flaw that the samples missed
        return self._one_sided(*attempt, tolerance) if self.certify and attempt else None

    def _one_sided(
        self, sizes: tuple[Sizes, Sizes], cut: float, tolerance: float
    ) -> LowRank | None:
        """Keep each side exact in turn, for a kernel that is smooth but at a few places."""
        self.matrix.keep(MAX_KEPT_FOR_CHECK)
        if not self.matrix.evaluated or None in sizes:  # then compressing F is as cheap
            return None
        for exact in [(None, sizes[1])] + [(sizes[0], None)] * (self.field.count <= MAX_NODES):
            other = self._tried(self._build, *exact, 0.0, cut)
            if other is not None and (other := self.matrix.checked(other)).error <= tolerance:
                return other
        return None

    @staticmethod
    def _tried(work: Callable[..., T], *arguments: Any) -> T | None:
        """Return None if the kernel fails at nodes, where it need not be defined.

        A fault that is real comes back when the kernel is compressed as it is.
        """
        try:
            return work(*arguments)
        except InputError:
            return None

    def _sample(self, seed: int, count: int, unknowns: int) -> tuple[Ints, Ints, Floats, Floats]:
        """Evaluate the kernel on a random block: its sites, unknowns, site positions and values."""
        rows = self.sites.spread_sample(count, seed)
        columns = self.field.spread_sample(unknowns, seed + len(CHECKS))
        x = self.sites.anywhere(rows)
        if count == unknowns and self.sites.dimension == self.field.dimension:
            columns = np.union1d(columns, self.field.nearest(x[::2]))  # where spikes and kinks are
        y = self.field.anywhere(columns)
        with self.team.together():
            return rows, columns, x, self.kernel(x, y) * self.matrix.volumes[columns]

    def _choose(self, tolerance: float) -> tuple[Sizes, Sizes] | None:
        """Find the nodes that each side needs, and whether using them pays."""
        _, columns, x, _ = self.samples[0]
        y = self.field.anywhere(columns)
        swapped = lambda at, other: self.kernel(other, at).transpose(2, 1, 0)  # noqa: E731
        x_sizes = self.team.on_root(
            lambda: _axis_sizes(self.kernel, self.sites.box, x, y, tolerance)
        )
        x_sizes = _if_fewer(x_sizes, self.sites)
        # Where the check will keep all of F, nodes on the field's side alone save no evaluation.
        if x_sizes is None and self.matrix.entries < (MAX_KEPT_FOR_CHECK if self.certify else 1e6):
            return None
        y_sizes = self.team.on_root(lambda: _axis_sizes(swapped, self.field.box, y, x, tolerance))
        if y_sizes is not None and isinstance(self.field.geometry, Grid):
            y_sizes = np.minimum(y_sizes, self.field.geometry.shape).tolist()
        y_sizes = _if_fewer(y_sizes, self.field)
        if y_sizes is None and (x_sizes is None or self.field.count > MAX_NODES):
            return None
        return x_sizes, y_sizes

    def _build(self, x_sizes: Sizes, y_sizes: Sizes, negligible: float, cut: float) -> LowRank:
        """Interpolate, dropping what costs a `negligible` gain or a relative `cut` of F."""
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
            # Few sites see fewer directions than the field has nodes.
            own = slice(self.sites.share.start, self.sites.share.stop)
            return self._reduced(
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
        model = self._reduced(model, core, on_mesh, negligible, cut)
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

    def _reduced(
        self,
        model: LowRank,
        rows: Floats,
        make: Callable[[Floats], Factor],
        negligible: float,
        cut: float = 0.0,
    ) -> LowRank:
        """Drop the directions that `rows`, which span those of all sites, hardly have.

        `make` gives the factor of those rows, once they are in the new basis.
        """
        signal = self.accuracy.strength * self.square_norm if self.square_norm else 0.0
        lost = max(ROW_SPACE * negligible / max(signal, 1.0), cut**2)
        space, whole = self.team.on_root(partial(row_space, rows, lost)), model.basis

        def basis(numbers: Ints) -> Floats:
            return whole(numbers, space.basis)  # type: ignore[call-arg]

        error = math.hypot(model.error, cut)
        return replace(model, factor=make(space.coordinates), basis=basis, error=error)

    def _field_spans(self, sizes: Sizes) -> list[Span]:
        """Factor the field's side once: axis by axis on a grid, else as a whole."""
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


def _if_fewer(sizes: Sizes, side: Domain) -> Sizes:
    """Return the nodes of a `side`, unless its own points are as few or the nodes too many."""
    return None if sizes is None or math.prod(sizes) >= min(side.count, MAX_NODES) else sizes


def _axis_sizes(
    function: Callable[[Floats, Floats], Floats],
    box: Floats,
    points: Floats,
    others: Floats,
    tolerance: float,
) -> Sizes:
    """Probe `function` along each axis of `box`, on lines through some of `points`."""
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
