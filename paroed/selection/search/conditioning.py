"""The covariances of all candidates, given the readings of a layout that changes site by site."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from paroed.arrays import Floats, Ints, blocks
from paroed.operators.base import SiteMatrix
from paroed.selection.candidates import Candidates

FLOOR = {"A": 1e-8, "D": 1e-12}
"""The search takes the noise to be at least this share of a reading's variance.

Below it, a gain would be round-off over round-off. A's is a ratio of squares, and goes first.
"""


class Residual(NamedTuple):
    """A layout's gain, and each local candidate's block of K and of G or R given its readings."""

    gain: float
    readings: Floats
    judged: Floats | None


def site_gains(criterion: str, readings: Floats, judged: Floats | None) -> Floats:
    """Return what sites would gain, from their conditional blocks, (..., depth, depth).

    A site's readings are taken one after another. A block that is used up gives a finite figure
    of no meaning.
    """
    variance = np.maximum(readings[..., 0, 0], 1e-100)
    if judged is None:
        gain = np.log(variance)
    elif criterion == "A":
        gain = np.maximum(judged[..., 0, 0], 0) / variance
    else:
        gain = np.log(variance / np.maximum(judged[..., 0, 0], 1e-100))
    if readings.shape[-1] == 1:
        return np.asarray(gain)
    with np.errstate(all="ignore"):
        rows = None if judged is None else judged[..., 0, :]
        first = np.zeros((*readings.shape[:-2], 1), int)
        changes = explained(criterion, readings[..., 0, :], rows, first)
        readings = (readings - changes[0])[..., 1:, 1:]
        judged = None if judged is None else (judged - changes[1])[..., 1:, 1:]
        return np.nan_to_num(gain + site_gains(criterion, readings, judged), posinf=0, neginf=0)


def explained(
    criterion: str, row: Floats, judged: Floats | None, at: Ints
) -> tuple[Floats, Floats | float]:
    """Return by how much one reading lowers K, and G or R, given its row of each, (..., size).

    `at` is the reading's own place in the rows, (..., 1).
    """
    along = row / np.take_along_axis(row, at, -1)
    change = along[..., None] * row[..., None, :]
    if judged is None:
        return change, 0.0
    corner = np.take_along_axis(judged, at, -1)
    if criterion == "D":
        return change, (judged / corner)[..., None] * judged[..., None, :]
    half = along[..., None] * (judged - along * corner / 2)[..., None, :]
    return change, half + half.mT


class Columns:
    """A matrix's columns at the layout's sites, and their square block."""

    def __init__(self, candidates: Candidates, matrix: SiteMatrix, most: int, floor: float) -> None:
        self.candidates, self.matrix, self.depth = candidates, matrix, candidates.objective.depth
        self.size, most = 0, most * self.depth
        own = matrix.diagonal()
        self.ridge = (floor * np.einsum("iaa->ia", own) - 0.5).clip(0)
        self.diagonal = own + self.ridge[:, :, None] * np.eye(self.depth)
        self._rows = np.empty((most, len(own) * self.depth))
        self._square = np.empty((most, most))
        self._unit = np.eye(most)
        self._lower: Floats | None = None

    @property
    def rows(self) -> Floats:
        """The columns as rows, (layout's readings, local readings)."""
        return self._rows[: self.size]

    @property
    def square(self) -> Floats:
        """Their block at the layout's own readings."""
        return self._square[: self.size, : self.size]

    @property
    def lower(self) -> Floats:
        """That block's Cholesky factor."""
        if self._lower is None:
            self._lower, failed = lapack.dpotrf(self.square, lower=True)
            for ridge in np.logspace(-12, 0, 7) if failed else ():
                ridged = self.square + np.diag(ridge * np.diag(self.square))
                self._lower, failed = lapack.dpotrf(ridged, lower=True)
                if not failed:
                    break
        return self._lower

    def solve(self, right: Floats) -> Floats:
        """Return the block's inverse times `right`, (layout's readings, any)."""
        return np.asarray(lapack.dpotrs(self.lower, right, lower=True)[0])

    def append(self, layout: Ints, count: int) -> None:
        """Fetch the columns of the last `count` sites of `layout`."""
        depth, new = self.depth, slice(self.size, self.size + count * self.depth)
        self._rows[new] = self.matrix.columns(layout[-count:])
        by_site = self._rows[new].reshape(count, depth, len(self.ridge), depth)
        for block, local in zip(by_site, layout[-count:] - self.candidates.first, strict=True):
            if 0 <= local < len(self.ridge):
                block[:, local] = self.diagonal[local]
        cross = self.candidates.gather(by_site.transpose(2, 3, 0, 1), layout).reshape(new.stop, -1)
        self._square[: new.stop, new], self._square[new, : new.stop] = cross, cross.T
        self.size, self._lower = new.stop, None

    def drop(self, position: int) -> None:
        """Put the last site in the place of the one at `position`."""
        hole = slice(position * self.depth, (position + 1) * self.depth)
        last, square = slice(self.size - self.depth, self.size), self.square
        self._rows[hole], square[hole] = self._rows[last], square[last]
        square[:, hole] = square[:, last]
        self.size, self._lower = last.start, None

    def innovation(self, position: int) -> tuple[Floats, float]:
        """Return what the site at `position` alone tells, and its log-determinant given the rest.

        That is `depth` combinations of the layout's readings, (readings, depth), of unit variance
        and uncorrelated with the other sites' readings.
        """
        own = slice(position * self.depth, (position + 1) * self.depth)
        dual = self.solve(self._unit[: self.size, own])
        if self.depth == 1:
            precision = max(dual.item(position), 1e-300)
            return dual * precision**-0.5, -math.log(precision)
        values, vectors = np.linalg.eigh(dual[own])
        values = np.maximum(values, 1e-16 * values[-1])
        return dual @ (vectors / np.sqrt(values)), -float(np.log(values).sum())


class Conditioning:
    """One scenario given a layout of up to `most` sites, in O(candidates × most) memory."""

    def __init__(
        self, candidates: Candidates, readings: SiteMatrix, judged: SiteMatrix | None, most: int
    ) -> None:
        self.criterion, self.depth = candidates.objective.criterion, candidates.objective.depth
        self.readings = Columns(candidates, readings, most, FLOOR[self.criterion])
        floor = FLOOR["D"] * (self.criterion == "D")
        self.judged = judged and Columns(candidates, judged, most, floor)
        self.both = [self.readings] + ([self.judged] if self.judged else [])
        self.refresh()

    def gains(self, residual: Residual) -> Floats:
        """Return the gain of the layout of `residual` with each local candidate added."""
        return residual.gain + site_gains(self.criterion, residual.readings, residual.judged)

    def without(self, position: int) -> Residual:
        """Return the residual of the layout less its site at `position`."""
        return self._shifted(position, 1.0)

    def drop(self, position: int, residual: Residual) -> None:
        """Remove the site at `position`, which leaves `residual`."""
        self.residual = residual
        for columns in self.both:
            columns.drop(position)

    def add(self, layout: Ints, count: int) -> None:
        """Add the last `count` sites of `layout`."""
        for columns in self.both:
            columns.append(layout, count)
        if count == 1:
            self.residual = self._shifted(len(layout) - 1, -1.0)
        else:
            self.refresh()

    def refresh(self) -> None:
        """Compute the residual afresh, without the round-off that updates have gathered."""
        readings, judged, depth = self.readings, self.judged, self.depth
        left = [columns.diagonal.copy() for columns in self.both]
        if not readings.size:
            self.residual = Residual(0.0, left[0], left[1] if judged else None)
            return

        def whitened(values: Floats, by: Columns) -> Floats:
            return np.asarray(blas.dtrsm(1.0, by.lower, values.T, side=1, lower=1, trans_a=1).T)

        trace = judged is not None and self.criterion == "A"
        if judged and trace:
            inner = whitened(whitened(judged.square, readings).T, readings)
            gain = np.trace(inner)
        else:
            halves = [np.log(np.diag(columns.lower)).sum() for columns in self.both]
            gain = 2 * (halves[0] - sum(halves[1:]))
        for sites in blocks(len(left[0]), depth * readings.size, least=256):
            part = slice(sites.start * depth, sites.stop * depth)
            seen = whitened(readings.rows[:, part], readings)
            left[0][sites] -= self._products(seen, seen)
            if judged and trace:
                cross = whitened(judged.rows[:, part], readings) - inner @ seen / 2
                left[1][sites] -= self._both_products(seen, cross)
            elif judged:
                seen = whitened(judged.rows[:, part], judged)
                left[1][sites] -= self._products(seen, seen)
        self.residual = Residual(float(gain), left[0], left[1] if judged else None)

    def _shifted(self, position: int, sign: float) -> Residual:
        """Give back (+1) or take away (−1) what the site at `position` alone explains."""
        readings, judged, (gain, variances, others) = self.readings, self.judged, self.residual
        dual, worth = readings.innovation(position)
        seen = dual.T @ readings.rows
        variances = variances + self._products(sign * seen, seen)
        if judged and others is not None and self.criterion == "A":
            image = judged.square @ dual
            inner = dual.T @ image
            cross = dual.T @ judged.rows
            cross -= (readings.solve(image) - dual @ inner / 2).T @ readings.rows
            others, worth = others + self._both_products(sign * seen, cross), inner.trace()
        elif judged and others is not None:
            dual, noise = judged.innovation(position)
            seen = dual.T @ judged.rows
            others, worth = others + self._products(sign * seen, seen), worth - noise
        return Residual(gain - sign * worth, variances, others)

    def _products(self, first: Floats, second: Floats) -> Floats:
        """Return each site's block of firstᵀ·second, for two arrays (any, local readings)."""
        if len(first) == 1 == self.depth:
            return (first * second).reshape(-1, 1, 1)
        shape = (len(first), first.shape[1] // self.depth, self.depth)
        return np.asarray(np.einsum("kia,kib->iab", first.reshape(shape), second.reshape(shape)))

    def _both_products(self, first: Floats, second: Floats) -> Floats:
        products = self._products(first, second)
        return products + (products if self.depth == 1 else products.mT)
