"""The linear Gaussian model: a low-rank F with its noise and its prior."""

import math

from paroed.models.base import Accuracy, LowRank
from paroed.parallel import Team
from paroed.priors import Isotropic, prior_of
from paroed.problem import Problem
from paroed.processes.whitening import Noise

NEGLIGIBLE, MANY_SITES = (0.05, 0.02), 1e6
"""The share of the tolerance that dropped directions may take: the second from that many sites.
There a few more axes cost little beside the passes, and would be much of the design gap."""


class LinearGaussianModel:
    """A problem's model, noise and prior, as this rank holds them.

    `negligible` is the share of the gain that compression may cost.

    Attributes:
        informed: Whether every unknown has a prior.
        flat_rest: Whether there are directions outside the model's basis that have none.
    """

    def __init__(self, problem: Problem, team: Team, negligible: float) -> None:
        self.noise, self.prior = Noise(problem, team), prior_of(problem, team)
        accuracy = Accuracy(self.prior.largest / self.noise.least, negligible)
        self.low_rank: LowRank = problem.model.low_rank(team, accuracy)
        self.noise.check(self.low_rank)
        self.subspace = self.prior.subspace(self.low_rank)
        self.informed = self.prior.largest < math.inf
        no_prior = not self.informed and isinstance(self.prior, Isotropic)
        self.flat_rest = no_prior and not self.subspace.complete
        self.whiten = self.subspace.whiten / math.sqrt(self.noise.least)
        self.problem, self.negligible = problem, negligible
        self.team, self.share = team, team.share(problem.model.site_count)


def negligible_share(problem: Problem) -> float:
    """Return the share of the gain that weak directions may take with them when dropped.

    Their effect is of second order only for A and D on the whole field, under a plain prior.
    """
    plain = problem.prior is None or isinstance(problem.prior, float | int)
    second_order = plain and problem.goal is None and problem.criterion != "E"
    share = NEGLIGIBLE[problem.model.site_count >= MANY_SITES]
    return share * min(problem.solver.tolerance, 1e-6) if second_order else 0.0
