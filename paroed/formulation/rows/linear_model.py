"""The linear Gaussian model: a low-rank F with its noise and its prior."""

import math

from paroed.models.base import Accuracy, LowRank
from paroed.operators.diagonal import ScaledIdentity
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.prior import match_size, prior_covariance, prior_subspace
from paroed.processes.whitening import Noise

NEGLIGIBLE = 0.05
"""The share of the solver's tolerance that dropping weak directions may use up."""

NEGLIGIBLE_FOR_MANY = 0.02
"""The smaller share used from `MANY_SITES` on, where a few more axes add little to the cost."""

MANY_SITES = 1e6
"""With this many sites the design gap is so small that dropped directions would dominate it."""


class LinearGaussianModel:
    """This rank's part of a problem's model, noise and prior.

    `negligible` is the share of the gain that compression may cost.

    Attributes:
        informed: Whether every unknown has a prior.
        flat_rest: Whether there are directions outside the model's basis that have no prior.
    """

    def __init__(self, problem: Problem, team: Team, negligible: float) -> None:
        self.noise, prior = Noise(problem, team), prior_covariance(problem, team)
        accuracy = Accuracy(prior.largest / self.noise.least, negligible)
        self.low_rank: LowRank = problem.model.low_rank(team, accuracy)
        self.noise.check(self.low_rank)
        self.prior = match_size(problem, prior, self.low_rank.unknowns)
        self.subspace = prior_subspace(self.prior, self.low_rank)
        if self.prior.estimated:  # the first call is collective, so make it on all ranks now
            self.prior.variance()
        self.informed = self.prior.largest < math.inf
        no_prior = not self.informed and isinstance(self.prior, ScaledIdentity)
        self.flat_rest = no_prior and not self.subspace.complete
        self.whiten = self.subspace.whiten / math.sqrt(self.noise.least)
        self.problem, self.negligible = problem, negligible
        self.team, self.share = team, team.share(problem.model.site_count)


def negligible_share(problem: Problem) -> float:
    """Return the fraction of the gain that may be lost by dropping weak directions.

    It is 0 unless their effect is of second order, which holds only for some criteria, on the whole
    field, with a scalar prior.
    """
    plain = problem.prior is None or isinstance(problem.prior, float | int)
    second_order = plain and problem.goal is None and problem.criterion_kind.allows_truncation
    second_order &= not problem.existing_count  # what is added may be a small part of the gain
    share = NEGLIGIBLE_FOR_MANY if problem.model.site_count >= MANY_SITES else NEGLIGIBLE
    return share * min(problem.solver.tolerance, 1e-6) if second_order else 0.0
