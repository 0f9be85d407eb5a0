"""Priors on the field, each seen through the few directions that a model observes."""

from paroed import checks
from paroed.errors import InputError
from paroed.models import Snapshots
from paroed.parallel import Team
from paroed.priors.base import Isotropic, Prior, PriorSubspace
from paroed.priors.dense import Dense
from paroed.priors.diagonal import Diagonal
from paroed.priors.stationary import Stationary
from paroed.problem import Covariance, Precision, PriorKernel, Problem

__all__ = ["Isotropic", "Prior", "PriorSubspace", "prior_of"]


def prior_of(problem: Problem, team: Team) -> Prior:
    """Return the prior that `problem` asks for."""
    given, model = problem.prior, problem.model
    if isinstance(model, Snapshots) and given is not None:
        raise InputError("snapshots bring their own prior; leave `prior` out")
    if isinstance(given, Covariance | Precision):
        return Dense(team, given)
    if isinstance(given, PriorKernel):
        if model.field is None:
            raise InputError("prior.kernel needs the unknowns' coordinates; give them as `field`")
        return Stationary(team, given, model.field)
    if given is None or checks.is_number(given):
        return Isotropic(team, 1.0 if given is None else float(given))  # type: ignore[arg-type]
    return Diagonal(team, given)  # type: ignore[arg-type]
