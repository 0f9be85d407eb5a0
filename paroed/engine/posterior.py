"""From readings to the field: its mean, its pointwise variance, and samples."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of, upper_factor
from paroed.engine.ranks import working
from paroed.errors import InputError
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.prepare.linear_model import LinearGaussianModel
from paroed.problem import Problem


@dataclass(frozen=True, eq=False)
class Posterior:
    """What is known of the field after some readings.

    Attributes:
        mean: In the field's units and order, for the unknowns in `unknown_range`: all of them on
            one rank. Where snapshots have no values, it is NaN.
        variance: The same for the pointwise variance.
        size: The number of unknowns on all ranks.
    """

    mean: Floats
    variance: Floats
    size: int
    warnings: list[str]
    team: Team = field(repr=False)
    _deviations: Callable[[int, int], Floats] = field(repr=False)

    @property
    def unknown_range(self) -> range:
        """The unknowns that this rank holds."""
        return self.team.share(self.size)

    def samples(self, count: int, seed: int = 0) -> Floats:
        """Draw `count` fields, (count, local unknowns). Every rank must call this."""
        count, seed = checks.whole("count", count), checks.whole("seed", seed, 0)
        return self.mean + self._deviations(count, seed).T


def infer(problem: Problem, sites: Any, readings: Any = None, comm: Any = None) -> Posterior:
    """Return the posterior of the field, given `readings` at the numbered `sites`.

    `readings` is (sites, rows a site), in the order of `sites`. NaN marks a missing one. With
    None, the variance is that of any readings, and the mean is the prior's. All ranks of `comm`
    pass the same arguments.
    """
    with working(problem, comm) as team:
        seen = _Observed(problem, sites, team)
        depth, size = seen.depth, seen.whiten.shape[1]
        values: Floats = np.zeros((len(seen.local), depth))
        warnings = list(seen.low_rank.warnings)
        if readings is not None:
            table = _table(readings, len(seen.sites), depth)
            values = table[seen.mine] - seen.offsets()
            if missing := int(np.isnan(table).sum()):
                warnings.append(f"{missing} of {table.size} readings are missing and are left out")
        parts = blocks(len(values), depth * size, -(-4 * size // depth))
        rows = (seen.whitened(part, values[part]) for part in parts)
        upper = np.vstack([tall_qr(team, rows, size + 1), np.eye(size, size + 1) * seen.informed])
        spread, centre = team.on_root(lambda: _solved(upper, seen.informed))
        mean, variance = seen.moments(spread, centre)
        sampler = partial(seen.deviations, spread)
        return Posterior(mean, variance, seen.low_rank.unknowns, warnings, team, sampler)


def simulate(
    problem: Problem, sites: Any, field: Any, comm: Any = None, *, seed: int | None = None
) -> Floats:
    """Return what the numbered `sites` read, (sites, rows a site), if the truth is `field`.

    `field` has one value for each unknown. A known source is included. With a `seed`, so is noise.
    """
    with working(problem, comm) as team:
        seen = _Observed(problem, sites, team)
        model, truth = seen.low_rank, checks.real("field", field).reshape(-1)
        if len(truth) != model.unknowns:
            raise InputError(
                f"field has {len(truth)} values, but there are {model.unknowns} unknowns"
            )
        own, readings = truth[numbers_of(seen.unknowns)], np.zeros((len(seen.sites), seen.depth))
        if model.prior is not None:  # each sensor reads the field at its site
            readings[seen.mine, 0] = own[seen.local]
        else:
            checks.finite("field", truth)
            inner = seen.coordinates(own[:, None])[:, 0]
            readings[seen.mine] = model.factor.rows(seen.local) @ inner + seen.offsets()
        if seed is not None:
            random = np.random.default_rng(checks.whole("seed", seed, 0))
            white = random.standard_normal(readings.shape)[seen.mine]
            readings[seen.mine] += seen.noise.coloured(white, seen.local)
        return np.asarray(team.sum(readings))


class _Observed(LinearGaussianModel):
    """A model with the `sites` that were read. `mine` marks this rank's, known here as `local`."""

    def __init__(self, problem: Problem, sites: Any, team: Team) -> None:
        self.sites = checks.distinct_sites("the list of sites", sites, problem.model.site_count)
        super().__init__(problem, team, 0.0)
        self.mine = (self.sites >= self.share.start) & (self.sites < self.share.stop)
        self.local: Ints = self.sites[self.mine] - self.share.start
        self.require_usable("the list of sites", self.local)
        self.depth, self.unknowns = self.low_rank.factor.depth, team.share(self.low_rank.unknowns)

    def offsets(self) -> Floats | float:
        """Return what the local sites read at the prior's mean."""
        model = self.low_rank
        if model.prior is not None:
            return model.prior[1][self.local, None]
        with self.team.together():
            return 0.0 if model.known is None else model.known(self.local)

    def whitened(self, part: slice, values: Floats) -> Floats:
        """Return some sites' rows with their readings as a last column, with unit noise."""
        rows = self.low_rank.factor.rows(self.local[part]) @ self.subspace.whiten
        return self.noise.whitened(np.dstack([rows, values]), self.local[part])

    def moments(self, spread: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """Return the local mean and variance, given those of the whitened unknowns."""
        model, subspace, share = self.low_rank, self.subspace, self.unknowns
        if not self.informed and not subspace.complete:
            raise InputError(
                f"with no prior, the sites must determine all {model.unknowns} unknowns, "
                f"but F has rank {len(centre)}"
            )
        mean, variance = np.empty(len(share)), np.empty(len(share))
        for part in blocks(len(share), len(centre), least=256):
            lifted = subspace.lift(numbers := numbers_of(share[part]))
            mean[part], variance[part] = lifted @ centre, np.square(lifted @ spread).sum(axis=1)
            if not subspace.complete:
                unseen = self.prior.variance(numbers) - np.square(lifted).sum(axis=1)
                variance[part] += np.maximum(unseen, 0)
        if model.prior is not None:
            mean += model.prior[1]
            variance[np.isnan(mean)] = np.nan
        return mean, variance

    def deviations(self, spread: Floats, count: int, seed: int) -> Floats:
        """Draw fields with mean 0: the prior's, with the seen part drawn anew."""
        subspace, share = self.subspace, self.unknowns
        inner = spread @ normal_rows(range(len(spread)), count, 2 * seed)
        fields: Floats = np.zeros((len(share), count))
        if not subspace.complete:
            fields = self.prior.draw(share, count, 2 * seed + 1)
            inner -= subspace.readout.T @ self.coordinates(fields)
        for part in blocks(len(share), len(spread), least=256):
            fields[part] += subspace.lift(numbers_of(share[part])) @ inner
        return fields

    def coordinates(self, fields: Floats) -> Floats:
        """Return the coordinates in the model's basis, (width, some), of local `fields`."""
        total = np.zeros((self.low_rank.factor.rank, fields.shape[1]))
        for part in blocks(len(self.unknowns), len(total), least=256):
            total += self.low_rank.basis(numbers_of(self.unknowns[part])).T @ fields[part]
        return np.asarray(self.team.sum(total))


def _table(readings: Any, count: int, depth: int) -> Floats:
    table = checks.real("readings", readings)
    if table.size != count * depth or (table.ndim > 1 and len(table) != count):
        raise InputError(
            f"readings have shape {table.shape}, but {count} sites with {depth} row(s) each "
            f"need ({count}, {depth})"
        )
    table = table.reshape(count, depth)
    checks.finite("readings", np.where(np.isnan(table), 0.0, table))
    return table


def _solved(rows: Floats, informed: bool) -> tuple[Floats, Floats]:
    """Return a square root of the covariance, and the mean, of a least-squares problem [A | b]."""
    size = rows.shape[1] - 1
    upper = upper_factor(rows)[:size]
    norms = np.linalg.norm(rows[:, :size], axis=0)
    open_count = np.count_nonzero(np.abs(np.diag(upper)) <= 1e-13 * norms)
    if open_count and not informed:
        raise InputError(
            f"with no prior, these readings leave {open_count} of the {size} unknowns undetermined"
        )
    spread = solve_triangular(upper[:, :size], np.eye(size))
    return spread, spread @ upper[:, size]
