"""Inference for a nonlinear model, by the Laplace approximation with a Gauss-Newton Hessian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from paroed import checks
from paroed.arrays import Floats, Ints, numbers_of
from paroed.errors import InputError
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.models import Matrix
from paroed.models.base import Linearisation, NonlinearModel
from paroed.models.function import linearise, without_noise
from paroed.models.function_calls import Call, Failure, UserFunction, shared_calls
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise, correlated
from paroed.processes.whitening import Noise

MAX_STEPS = 200
"""The most evaluations of the model's residual in one fit."""

STEP_TOLERANCE = 1e-2
"""A fit has converged if its next step is shorter than this, in posterior standard deviations."""

MISFIT_P_VALUE = 1e-4
"""The p-value of the chi-squared test below which a poor fit gives a warning."""


def infer_parameters(
    problem: Problem, sites: Ints, readings: Any, team: Team, infer: Callable[..., Any]
) -> Any:
    """Return the posterior of a `Function`'s parameters. Collective.

    Its mean is the most probable parameters (the MAP point), searched for from the model's guess.
    Its variance is that of the model linearised there. `infer` is the inference for linear models.
    """
    model = _nonlinear_model(problem)
    found, parameters = model.linearisation(team), np.array(model.guess)
    posterior = infer(
        _linearised_problem(problem, found), sites, readings, team
    )  # This checks the input.
    warnings = ["with no readings, the variance is that of the model linearised at the guess"]
    if readings is not None:
        table, shape = checks.real("readings", readings), (len(sites), found.readings.shape[1])
        if table.size != shape[0] * shape[1]:
            raise InputError("a nonlinear model takes one set of readings at a time")
        fit = (problem, model.bound(team), found, sites, table.reshape(shape))
        parameters, found, warnings = team.on_root(lambda: _Fit(*fit).most_probable())
        posterior = infer(_linearised_problem(problem, found), sites, readings, team)
    mean = parameters[numbers_of(team.share(len(parameters)))]
    return replace(posterior, mean=mean, warnings=[*posterior.warnings, *found.warnings, *warnings])


def simulate_readings(
    problem: Problem, sites: Ints, truth: Any, team: Team, simulate: Callable[..., Floats]
) -> Floats:
    """Return what `sites` read if a `Function`'s parameters are `truth`. Collective.

    `truth` has them in their order, or by name. The linear `simulate` adds the noise.
    """
    model = _nonlinear_model(problem)
    names = model.unknown_names
    if hasattr(truth, "keys"):
        if set(truth.keys()) != set(names):
            raise InputError(f"field must give a value for each of {', '.join(names)}, and no more")
        truth = [truth[name] for name in names]
    values = checks.finite("field", truth).reshape(-1)
    if len(values) != len(names):
        raise InputError(f"field has {len(values)} values, but there are {len(names)} parameters")
    (found,) = shared_calls(team, model.bound(team))([Call(tuple(values.tolist()))])
    if isinstance(found, Failure):
        raise InputError(found.message)
    # The readings are those of a linear model with one unknown, which is 1.
    linear = Matrix(found[:, :, None], sites=model.sites)
    plain = Problem(linear, 0, noise=problem.noise, max_per_site=problem.repeats)
    return simulate(plain, sites, [1.0], team)


def _nonlinear_model(problem: Problem) -> NonlinearModel:
    assert isinstance(problem.model, NonlinearModel)
    return problem.model


def _linearised_problem(problem: Problem, found: Linearisation) -> Problem:
    """Return the problem whose unknowns are the parameters' distances from the guess."""
    model = Matrix(without_noise(found.jacobian, found.error), sites=problem.model.sites)
    return replace(problem, model=model, scenarios=(), robust="mean")


class _Fit:
    """The nonlinear least-squares problem for the most probable parameters, on one rank.

    The unknowns ξ are whitened: parameters = guess + `lift`·ξ. The residual is the whitened misfit
    of the readings, followed by the components of ξ that have a prior.
    """

    def __init__(
        self, problem: Problem, user: UserFunction, first: Linearisation, sites: Ints, table: Floats
    ) -> None:
        self.problem = problem
        self.user = user
        self.sites = sites
        self.table = table
        self.guess = np.array(_nonlinear_model(problem).guess)
        self.known = {tuple(self.guess.tolist()): first}
        subspace = LinearGaussianModel(_linearised_problem(problem, first), Team(), 0.0).subspace
        self.lift = subspace.lift(np.arange(len(self.guess)))
        unit = np.eye(self.lift.shape[1])
        self.prior = unit if subspace.flat is None else unit[~subspace.flat]
        self.whitened = self._whitener()

    def most_probable(self) -> tuple[Floats, Linearisation, list[str]]:
        """Return the most probable parameters, the linearisation there, and any warnings."""
        from scipy.optimize import least_squares
        from scipy.special import chdtrc

        start = np.zeros(self.lift.shape[1])
        # The first trust region has a radius of 1, which must be enough to explain the misfit.
        size = float(np.linalg.norm(self._residual(start))) or 1.0
        end = least_squares(
            lambda unknowns: self._residual(unknowns) / size,
            start,
            lambda unknowns: self._jacobian(unknowns) / size,
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-12,
            gtol=None,
            max_nfev=MAX_STEPS,
        )
        residual = size * end.fun
        warnings = []
        parameters, found = self._parameters(end.x), self._linearise_at(end.x)
        distance = np.linalg.norm(np.linalg.qr(end.jac)[0].T @ residual)
        misfit = float(residual @ residual)
        freedom = len(residual) - len(start)
        if distance > STEP_TOLERANCE + found.error * misfit**0.5:
            warnings.append(
                f"the search for the most probable parameters stopped about {distance:.2g} "
                f"standard deviations short, at {self.user.spelled(parameters)}; the result is "
                "linearised there, so try another guess"
            )
        elif freedom > 0 and chdtrc(freedom, misfit) < MISFIT_P_VALUE:
            warnings.append(
                f"the best fit misses the readings and the prior by {np.sqrt(misfit / freedom):.3g}"
                " times their standard deviations, so the variances are too small; check the noise"
                " and the prior, and try another guess"
            )
        return np.array(parameters), found, warnings

    def _parameters(self, unknowns: Floats) -> tuple[float, ...]:
        return tuple((self.guess + self.lift @ unknowns).tolist())

    def _linearise_at(self, unknowns: Floats) -> Linearisation:
        if (parameters := self._parameters(unknowns)) not in self.known:
            found = linearise(self.user, parameters, shared_calls(Team(), self.user))
            self.known = {parameters: found}
        return self.known[parameters]

    def _residual(self, unknowns: Floats) -> Floats:
        """Return the residual. It is infinite where the function fails, to shorten the step."""
        found = self.user(Call(self._parameters(unknowns), rows=self.table.shape[1]))
        if isinstance(found, Failure):
            return np.full(np.count_nonzero(~np.isnan(self.table)) + len(self.prior), np.inf)
        misses = self.whitened((found[self.sites] - self.table)[:, :, None])[:, 0]
        return np.append(misses, self.prior @ unknowns)

    def _jacobian(self, unknowns: Floats) -> Floats:
        rows = self._linearise_at(unknowns).jacobian[self.sites] @ self.lift
        return np.vstack([self.whitened(np.dstack([rows, self.table]))[:, :-1], self.prior])

    def _whitener(self) -> Callable[[Floats], Floats]:
        """Return a function that whitens (sites, rows, columns) and drops the missing readings."""
        if not correlated(self.problem):
            independent = Noise(self.problem, Team())
            return lambda rows: independent.whitened(rows, self.sites)
        noise = ReadingNoise(self.problem, Team(), self.table.shape[1])
        read = ~np.isnan(self.table.ravel())
        lower = np.linalg.cholesky(noise.matrix.block(self.sites)[np.ix_(read, read)])
        scales = noise.scales(self.sites)[read, None]
        return lambda rows: solve_triangular(
            lower, rows.reshape(len(read), -1)[read] * scales, lower=True
        )
