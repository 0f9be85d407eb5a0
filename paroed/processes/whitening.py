"""The noise on the readings, and how to whiten it."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.factors import Factor, RowFactor, ScaledFactor
from paroed.models.base import LowRank
from paroed.operators.validation import definite_root, symmetric
from paroed.parallel import Team
from paroed.problem import Covariance, NoiseKernel, Problem, SiteCovariance


class Noise:
    """The noise at each site alone: one variance, one a site, or a covariance over its times.

    Correlation between sites is left to `noise.ReadingNoise`.

    Attributes:
        least: The smallest eigenvalue of the noise covariance of any site.
        relative: √(least / variance) for each local site, or None if all have one variance.
        root: The lower Cholesky factor of the covariance between times divided by `least`, or None.
    """

    def __init__(self, problem: Problem, team: Team) -> None:
        given: Any = problem.noise
        name = "noise.variance"
        if isinstance(given, NoiseKernel):
            given = given.variance
        elif isinstance(given, SiteCovariance):
            matrix, name = given.matrix, "the diagonal of noise.site_covariance"
            given = (matrix if hasattr(matrix, "diagonal") else matrix[:]).diagonal()
        self.relative: Floats | None = None
        self.root: Floats | None = None
        if isinstance(given, Covariance):
            name = "noise.covariance"
            root = team.on_root(lambda: definite_root(name, symmetric(name, given.matrix)))
            self.least = team.on_root(lambda: float(np.linalg.norm(root, -2)) ** 2)
            self.root = root / np.sqrt(self.least)
        elif checks.is_number(given):
            self.least = float(given)
        else:
            with team.together():
                share = team.share(problem.model.site_count)
                variances = checks.positive_rows(name, given, share)
            self.least = float(team.min(variances.min(initial=np.inf)))
            self.relative = np.sqrt(self.least / variances)

    def check(self, times: int | LowRank) -> None:
        """Refuse a covariance that does not fit the model's times."""
        times = times if isinstance(times, int) else times.times
        if self.root is not None and len(self.root) != times:
            raise InputError(
                f"noise.covariance has shape {self.root.shape}, "
                f"but a site gives {times} reading(s) in time"
            )

    def decorrelated(self, rows: Floats) -> Floats:
        """Undo the correlation in time of `rows`, (sites, depth, any)."""
        if self.root is None:
            return rows
        inverse = lapack.dtrtri(self.root, lower=True)[0]
        series = rows.reshape(-1, len(inverse), rows.shape[2])
        return np.asarray(inverse @ series).reshape(rows.shape)

    def whitened(self, rows: Floats, sites: Ints) -> Floats:
        """Whiten the `rows`, (sites, depth, any), of local `sites`, and stack them as (readings,
        any).

        A row whose last entry is NaN was not read. It is left out, as are its row and column of the
        noise covariance.
        """
        rows = rows / self._deviations(sites)[:, None, None]
        root = np.ones((1, 1)) if self.root is None else self.root
        series = rows.reshape(-1, len(root), rows.shape[2])
        patterns, which = np.unique(~np.isnan(series[..., -1]), axis=0, return_inverse=True)
        parts = [np.zeros((0, rows.shape[2]))]
        for number, read in enumerate(patterns):
            inverse = np.linalg.inv(np.linalg.cholesky(root[read] @ root[read].T))
            alike = series[which.ravel() == number][:, read]
            parts.append((inverse @ alike).reshape(-1, rows.shape[2]))
        return np.concatenate(parts)

    def coloured(self, white: Floats, sites: Ints) -> Floats:
        """Turn standard normals, (sites, depth), into the noise of local `sites`."""
        if self.root is not None:
            white = (white.reshape(-1, len(self.root)) @ self.root.T).reshape(white.shape)
        return white * self._deviations(sites)[:, None]

    def standardise_factor(self, factor: Factor) -> Factor:
        """Return the factor whose readings are independent, all with the variance `least`."""
        needs_copy = isinstance(factor, RowFactor) and (
            factor.depth > factor.rank or not isinstance(factor.values, np.ndarray)
        )
        if needs_copy or self.root is not None:
            factor = factor.remade(self.decorrelated)
        return factor if self.relative is None else ScaledFactor(factor, self.relative)

    def _deviations(self, sites: Ints) -> Floats:
        relative = np.ones(len(sites)) if self.relative is None else self.relative[sites]
        return np.asarray(np.sqrt(self.least) / relative)
