"""The covariance operator of a problem's prior."""

import math

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Sliceable
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid
from paroed.models.base import MAX_RANK, LowRank, as_model
from paroed.models.domain import Domain
from paroed.operators.base import CovarianceOperator
from paroed.operators.diagonal import Diagonal, ScaledIdentity
from paroed.operators.explicit import from_covariance, from_precision
from paroed.operators.stationary import KernelCovariance
from paroed.operators.subspace import PriorSubspace, subspace_from_axes
from paroed.parallel import Team, memory
from paroed.problem import Covariance, Precision, PriorKernel, Problem
from paroed.processes.kernels import kernel_covariance

MAX_PAIRS = 2e10
"""The most pairs of scattered unknowns for one rank in one product. That many take minutes."""


def prior_covariance(problem: Problem, team: Team) -> CovarianceOperator:
    """Return the prior that `problem` asks for. Collective.

    Some models learn their number of unknowns only as they are built. Call `match_size` then.
    """
    given, model = problem.prior, as_model(problem.model)
    if model.own_prior and given is not None:
        raise InputError("snapshots bring their own prior; leave `prior` out")
    if isinstance(given, Covariance):
        return from_covariance(team, "prior.covariance", given.matrix, estimate=True)
    if isinstance(given, Precision):
        return from_precision(team, "prior.precision", given.matrix, estimate=True)
    if isinstance(given, PriorKernel):
        return _kernel_prior(team, given, model.field)
    if given is None or checks.is_number(given):
        return ScaledIdentity(team, model.unknowns, 1.0 if given is None else float(given))  # type: ignore[arg-type]
    count = given.shape[0]  # type: ignore[union-attr]
    own = per_unknown("prior.variance", given, team, count, infinite=True)  # type: ignore[arg-type]
    if (prior := Diagonal(team, count, own)).largest == 0:
        raise InputError("every prior.variance is 0, so there is nothing for sensors to learn")
    return prior


def match_size(problem: Problem, prior: CovarianceOperator, unknowns: int) -> CovarianceOperator:
    """Return the `prior` of a problem on this many `unknowns`, or refuse one of another size."""
    if isinstance(prior, ScaledIdentity):
        return ScaledIdentity(prior.team, unknowns, prior.largest)
    if prior.size == unknowns:
        return prior
    if isinstance(problem.prior, Covariance | Precision):
        key = "covariance" if isinstance(problem.prior, Covariance) else "precision"
        found = f"prior.{key} has shape {(prior.size, prior.size)}"
    elif isinstance(problem.prior, PriorKernel):
        found = f"the field of prior.kernel has {prior.size} points"
    else:
        found = f"prior.variance has {prior.size} values"
    raise InputError(f"{found}, but there are {unknowns} unknowns")


def prior_subspace(prior: CovarianceOperator, model: LowRank) -> PriorSubspace:
    """Split the field into the subspace that `model` observes and its complement.

    If the model has its own prior, that replaces an isotropic `prior`.
    """
    if model.prior is not None and isinstance(prior, ScaledIdentity):
        return subspace_from_axes(model.basis, model.prior[0])
    if (flat := prior.team.sum(len(prior.flat))) > MAX_RANK:
        raise InputError(f"prior.variance is infinite for {flat} unknowns; the limit is {MAX_RANK}")
    width = model.factor.rank
    if isinstance(prior, KernelCovariance):
        memory.require(prior.team, 8.0 * len(prior.share) * (4 * width + 8), "prior.kernel")
    return prior.subspace(model.basis, width)


def per_unknown(
    name: str, values: Sliceable, team: Team, unknowns: int, *, infinite: bool = False
) -> Floats:
    """Read this rank's part of a vector with a value of 0 or more for each unknown. Collective."""
    if values.shape[0] != unknowns:
        raise InputError(f"{name} has {values.shape[0]} values, but there are {unknowns} unknowns")
    share = team.share(unknowns)
    with team.together():
        own = checks.real(name, values[share.start : share.stop])
        good = (own >= 0) & ((own <= checks.LARGEST) | (infinite & (own == math.inf)))
        if len(bad := np.flatnonzero(~good)):
            allowed = f"from 0 to {checks.LARGEST:g}" + (", or inf" if infinite else "")
            raise InputError(
                f"{name} is {own[bad[0]]:g} for unknown {share[bad[0]]} (counted from 0); "
                f"it must be {allowed}"
            )
    return own


def _kernel_prior(team: Team, kernel: PriorKernel, field: Geometry | None) -> KernelCovariance:
    if field is None:
        raise InputError("prior.kernel needs the unknowns' coordinates; give them as `field`")
    domain = Domain(team, field, "field")
    if isinstance(field, Grid) and not field.geographic:
        memory.require(team, 32.0 * 2**field.dimension * field.count, "prior.kernel")
    elif float(field.count) ** 2 > MAX_PAIRS * team.size:
        raise InputError(
            f"prior.kernel on {field.count:,} scattered or geographic unknowns is too slow "
            f"on {team.size} rank(s); put the field on a plane grid, or use more ranks"
        )
    prior = kernel_covariance(domain, kernel, float(kernel.variance or 1.0))
    prior.stores = False  # A prior is applied too few times to be worth storing.
    # A loose bound would make the model needlessly accurate, so one product is spent on it.
    prior.largest = prior.largest_row_sum()
    return prior
