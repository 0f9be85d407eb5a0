"""The default solver of the relaxation: Newton steps on the criterion itself, in rounds.

Each round improves the weights by the first of these stages that applies, and one pass over all
sites then certifies them:

1. `_whole` solves for all sites at once, where that is affordable;
2. `_round_on_nodes` updates many fractional weights by a quadratic model with a nodal Hessian;
3. `_round_on_sample` updates them without nodes, by solving for a weighted sample of the sites;
4. `_round_on_working_set` solves for the undecided sites, with all others fixed at 0 or 1.

Stages 2 and 3 narrow the band of fractional weights (see `band`) until it fits in a working set. If
steps with the interpolated Hessian fail, a more precise one replaces it. When rounds stall, the
working set doubles and the approximations (interpolation and the reduced-rank surrogate) are given
up, so that stage 1 takes over in the end, with exact derivatives.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.monitor import Monitor
from paroed.relaxation import working_set
from paroed.relaxation.band import Band, model_step
from paroed.relaxation.certificate import (
    SMOOTHING,
    Certificate,
    certify,
    is_feasible,
    line_search,
    shared_derivatives,
    smoothing_for,
)
from paroed.relaxation.interior import MAX_FAILED_STEPS, ConvexObjective, Iterate, best_iterate
from paroed.relaxation.nodal import ROUGH
from paroed.relaxation.polytope import Polytope, feasible_set, interior_start
from paroed.relaxation.restricted import Objectives, RestrictedCriterion
from paroed.relaxation.woodbury import DENSE
from paroed.solution import Checkpoint

SIZE = 2000
"""The most sites in a working set at first. It doubles when rounds stall."""

PROGRESS = 0.7
"""A round makes progress if it brings the gap under this share of the best so far."""

PATIENCE = 4
"""Rounds in a row without progress that count as a stall."""

DOUBLINGS = 3
"""Stalls that only double the working set. Further ones also switch to exact derivatives."""

RESTART_BLENDS = (0.1, 0.3, 0.9)
"""For each attempt on all sites, the share by which its start moves towards even weights.

The solver gives up after the last attempt.
"""

BLEND = {"exact": 0.2, "sampled": 0.3}
"""The share by which the start on a working set or a sample moves towards even weights.

It is far enough from the bounds for long steps, yet near the last solution.
"""

LEAST_NARROWING = 4.0
"""The usual factor by which the band of fractional weights narrows in a round."""

MOST_NARROWING = 8.0
"""The largest factor by which the band narrows in a round, used when it has many sites."""

LEAST_SITES_PER_NODE = 2
"""The band needs this many sites per node, or its dual is not smooth enough for Newton steps."""

AMPLE_SITES_PER_NODE = 20
"""The band narrows by more than `LEAST_NARROWING` only if this many sites per node remain."""

HAND_OVER = 1e-3
"""The relative gap at which the undecided sites are known, so that a working set can finish."""

FINISH = 0.5
"""The share of the tolerance that a working set aims for."""

FINISH_SMALL = 0.003
"""The share of the tolerance that a small working set aims for.

More digits are cheap there, and they keep round-off from deciding the layout.
"""

FORCING = 0.01
"""Far from the optimum, a working set aims only for this share of the current gap."""

NARROWEST = 0.05
"""The band narrows no further once its regularisation costs this share of the tolerance."""


class Newton:
    """One relaxed solve, from a feasible `state` and the values `memory` that a checkpoint saved.

    Attributes:
        state: The best weights so far, with their certificate.
        regularisation: The range of scores over which weights go from 0 to 1. It is 0 after a round
            on a working set.
        many_sensors: Whether the sensors are too many for the first working set.
        band_failed: Whether the last quadratic model over the band failed to converge.
        failed_steps: How many steps have failed.
        stalls: How often the rounds have stopped making progress.
        attempts: How often all sites have been solved for at once.
        reached: The relative gap that the last solve reached on its own sites.
    """

    def __init__(
        self,
        objectives: Objectives,
        monitor: Monitor,
        state: Certificate,
        memory: Mapping[str, Floats],
    ) -> None:
        self.objectives, self.monitor, self.state = objectives, monitor, state
        self.whitened = whitened = objectives.whitened
        self.team, self.constraints = whitened.team, whitened.constraints
        self.rounds, self.stalls = int(memory.get("rounds", 0)), int(memory.get("failures", 0))
        self.regularisation = float(memory.get("softness", 0.0))
        self.multipliers = memory.get("prices", state.multipliers)
        self.attempts = 0
        self.band_failed = False
        self.failed_steps = 0
        self.reached = 0.0
        self.tolerance = monitor.options.tolerance
        count = whitened.free_count
        self.many_sensors = whitened.even_weight * count > SIZE / 3 and count > 1.5 * SIZE
        if self.stalls > DOUBLINGS:
            objectives.drop_shortcuts()

    def run(self) -> Certificate:
        """Return the best weights found."""
        monitor, best, stalled_rounds = self.monitor, np.inf, 0
        while self.state.gap > self.tolerance and self.attempts < len(RESTART_BLENDS):
            if monitor.exhausted():
                break
            # Improve the weights, and keep them if their certificate is better.
            kept = self._keep(self._stage()())
            if monitor.interrupted:
                break
            self.rounds += 1
            gap = self.state.gap

            # After a stall, take larger sets, and exact derivatives if the steps were at fault.
            best, stalled_rounds = (gap, 0) if gap < PROGRESS * best else (best, stalled_rounds + 1)
            if not kept or stalled_rounds >= PATIENCE:
                self.stalls, stalled_rounds = self.stalls + 1, 0
                if self.stalls > DOUBLINGS or self.failed_steps > MAX_FAILED_STEPS:
                    self.objectives.drop_shortcuts()
        return self.state

    def checkpoint(self, weights: Floats | None = None, smoothing: float = 0.0) -> Checkpoint:
        """Return what a later run needs to go on from here, or from other `weights`."""
        memory = {
            "iterations": self.monitor.iterations,
            "rounds": self.rounds,
            "failures": self.stalls,
            "softness": self.regularisation,
            "prices": self.multipliers,
            "smoothing": smoothing or self.state.smoothing,
        }
        weights = self.state.weights if weights is None else weights
        weights = self.whitened.constraints.per_site(weights)
        return Checkpoint(weights, {key: np.asarray(v, float) for key, v in memory.items()})

    @property
    def size(self) -> int:
        """The most sites in a working set. It doubles with each stall.

        With many sensors, the set may grow until solving it costs as much as a round's passes over
        all sites.
        """
        factor, count = self.whitened.factor, self.whitened.free_count
        pass_cost = count * factor.cost
        solve_cost_per_site = 100 * factor.depth * factor.rank * (factor.rank + 400)
        affordable = pass_cost / solve_cost_per_site
        initial = int(np.clip(affordable, SIZE, 16 * SIZE)) if self.many_sensors else SIZE
        return initial << min(self.stalls, 40)

    @property
    def width(self) -> float:
        """The range of scores over which the present weights go from 0 to 1."""
        return self.regularisation or 2 * self.state.scale / self.team.sum(self.state.weights.sum())

    def _stage(self) -> Callable[[], Certificate | None]:
        """Return the method that carries out the next round."""
        nodal, state = self.objectives.nodal, self.state
        few = nodal.affordable if nodal and self.many_sensors else 1.5 * self.size
        if self.whitened.free_count <= few and (self.stalls or not self.rounds):
            return self._whole
        if self.regularisation or (self.many_sensors and self.rounds <= self.stalls):
            band = working_set.count_fractional(self.team, state.weights)
            if (
                nodal
                and not self.band_failed
                and band > LEAST_SITES_PER_NODE * math.prod(nodal.sizes)
            ):
                return self._round_on_nodes
            if not nodal and working_set.count_undecided(self.whitened, state) > 2 * self.size:
                return self._round_on_sample
        return self._round_on_working_set

    def _keep(self, found: Certificate | None) -> bool:
        """Accept `found` if it lowers the loss or the gap, and tell whether it was accepted."""
        if found is None or not (found.loss < self.state.loss or found.gap < self.state.gap):
            return False
        self.state = found
        self.monitor.record(found.gap)
        self.monitor.report("relax")
        return True

    def _count_failed_step(self) -> None:
        """Count a failed step, and switch to the precise Hessian after `MAX_FAILED_STEPS`."""
        self.failed_steps += 1
        if self.failed_steps == MAX_FAILED_STEPS:
            self.band_failed = False
            self.objectives.make_precise()

    def _whole(self) -> Certificate | None:
        """Solve for all free sites at once by the interior-point method."""
        whitened, sites = self.whitened, np.flatnonzero(self.whitened.free)
        if self.attempts:  # the set cannot grow, so the approximations must have caused the failure
            self.objectives.drop_shortcuts()
        # Weights that are already interior are used as they are, unless they have stalled.
        interior = not self.team.any((self.state.weights[sites] % 1 == 0).any())
        blend = 0.0 if interior and self.attempts == 0 else RESTART_BLENDS[self.attempts]
        goal = FINISH * self.tolerance
        large = whitened.free_count > DENSE and not self.objectives.interpolates(
            whitened.free_count
        )
        if large and whitened.criterion.smooth and not self.stalls:
            goal = max(goal, HAND_OVER)
        self.attempts += 1
        return self._solve_for(sites, self.constraints.required, blend, goal, whole=True)

    def _round_on_nodes(self) -> Certificate | None:
        """Narrow the band by one regularised Newton step with the interpolated Hessian."""
        whitened, state, nodal = self.whitened, self.state, self.objectives.nodal
        assert nodal is not None
        # A weight in the band adds 1/24 of the regularisation to the excess, on average.
        width, band = self.width, working_set.count_fractional(self.team, state.weights)
        excess = width * band / 24
        # Narrowing by a factor divides both the width and the number of sites by it.
        wanted = math.sqrt(excess / (NARROWEST * self.tolerance * state.scale))
        filled = band / (AMPLE_SITES_PER_NODE * math.prod(nodal.sizes))
        allowed = np.clip(filled, LEAST_NARROWING, MOST_NARROWING)
        regularisation = width / max(min(wanted, allowed), 1)
        weights, multipliers, converged = model_step(
            self.constraints,
            state,
            nodal.columns(state.information),
            self.multipliers,
            regularisation,
            rough=nodal.resolution is ROUGH,
        )
        self.band_failed = not converged
        self.monitor.iterations += 1
        found = None
        if is_feasible(whitened, weights):
            found = line_search(whitened, state, weights, multipliers)
        if found is not None and found.weights is weights:
            self.regularisation, self.multipliers = regularisation, multipliers
        else:
            self._count_failed_step()
            if found is not None:  # the model held for only part of the step, so narrow no further
                self.regularisation, self.multipliers = width, found.multipliers
        self.monitor.keep(self.checkpoint)
        return found

    def _round_on_sample(self) -> Certificate | None:
        """Narrow the band by solving the regularised problem on an importance sample."""
        # Solve the regularised problem on a sample, as a correction to the present weights.
        whitened, state, constraints = self.whitened, self.state, self.constraints
        regularisation = self.width / LEAST_NARROWING
        seed = self.monitor.iterations
        sites, copies = working_set.importance_sample(whitened, state, self.width, self.size, seed)
        before, band = state.weights[sites], working_set.count_fractional(self.team, state.weights)
        slack = constraints.bounds - constraints.usage(state.weights)
        slack += self.team.sum(constraints.columns(sites) @ (copies * before))
        blend = BLEND["sampled"] * self.team.min(copies.min(initial=np.inf)) / copies
        goal = min(FINISH_SMALL * regularisation * band / state.scale, FORCING * state.gap)
        objective, exact = self.objectives.on_sample(state, sites, copies, regularisation)
        polytope = feasible_set(constraints, sites, slack, copies)
        found = self._minimise(objective, polytope, before, blend, state.multipliers, goal)
        if found is None:
            return None

        # Give every site the weight that its score at the sample's answer calls for.
        information = exact.information(found.x)
        derivatives = shared_derivatives(
            self.team, whitened.criterion, information, found.smoothing
        )
        if derivatives is None:
            return None
        factor = whitened.factor
        scores = factor.scores(derivatives.root)
        weights, multipliers = Band(
            constraints, scores, found.multipliers, regularisation
        ).balanced()
        del scores
        if not is_feasible(whitened, weights):
            return None
        change = weights - state.weights  # zero outside the band, which makes these passes short
        more, less = factor.information(change.clip(0)), factor.information(-change.clip(None, 0))
        del change
        information = state.information + more - less
        after = certify(whitened, weights, multipliers, found.smoothing, information)
        # If the gap does not fall, the sampling error is as large as the band is wide.
        if after is None or after.gap > PROGRESS * state.gap:
            return None
        self.regularisation, self.multipliers = regularisation, multipliers
        return after

    def _round_on_working_set(self) -> Certificate | None:
        """Choose a working set, and solve for its weights without regularisation."""
        whitened, state, seed = self.whitened, self.state, self.monitor.iterations
        if fresh := self.rounds <= self.stalls and not self.regularisation:
            sites, held = working_set.initial_set(whitened, state, self.size, seed)
        else:
            size = self.size * (5 if self.regularisation else 1)
            reached = self.reached if self.regularisation or not self.stalls else None
            # With an interpolated Hessian a large set is cheap, so it keeps every undecided site.
            if self.objectives.nodal and self.regularisation:
                size, reached = max(3 * working_set.count_undecided(whitened, state), SIZE), None
            elif self.objectives.nodal:
                size = max(size, working_set.count_fractional(self.team, state.weights) * 2 // 3)
            sites, held = working_set.next_set(
                whitened, state, self.multipliers, size, seed, reached
            )
        small = whitened.criterion.smooth and self.team.sum(len(sites)) <= 2 * DENSE
        goal = (FINISH_SMALL if small else FINISH) * self.tolerance
        if state.gap > max(HAND_OVER, self.tolerance) and not self.regularisation:
            goal = max(goal, FORCING * min(state.gap, 1.0))
        self.regularisation = 0.0
        return self._solve_for(sites, held, 1.0 if fresh else BLEND["exact"], goal, whole=False)

    def _solve_for(
        self, sites: Ints, held: Bools, blend: float, goal: float, whole: bool
    ) -> Certificate | None:
        """Solve for `sites`, with the `held` ones at 1 and all others at 0."""

        def spread(x: Floats) -> Floats:
            weights = held.astype(float)
            weights[sites] = x
            return weights

        constraints, state, nodal = self.constraints, self.state, self.objectives.nodal
        objective = self.objectives.on_set(state, sites, held, renew=goal < self.tolerance)
        polytope = feasible_set(constraints, sites, constraints.bounds - constraints.usage(held))
        start = state.weights[sites]
        to_all_sites = spread if whole else None
        known = self.multipliers if self.monitor.iterations and blend < 1 else None
        found = self._minimise(objective, polytope, start, blend, known, goal, to_all_sites)
        if self.objectives.nodal is not nodal and not self.monitor.exhausted():
            return self._solve_for(sites, held, blend, goal, whole)  # with the precise Hessian
        if found is None:
            return None
        self.multipliers, self.reached = found.multipliers, found.gap
        weights, information = spread(found.x), None
        if isinstance(objective, RestrictedCriterion):
            information = objective.information(found.x)
        return certify(self.whitened, weights, found.multipliers, found.smoothing, information)

    def _minimise(
        self,
        objective: ConvexObjective,
        polytope: Polytope | None,
        start: Floats,
        blend: Floats | float,
        multipliers: Floats | None,
        goal: float,
        spread: Callable[[Floats], Floats] | None = None,
    ) -> Iterate | None:
        """Take steps from `start`, moved by `blend`, until the set's gap meets `goal`.

        `spread` maps the set's weights to those of all sites. Pass it only if the set's gap is the
        whole problem's, since the iterates are then recorded and saved in checkpoints.
        """
        if polytope is None:
            return None
        monitor, x = self.monitor, interior_start(polytope, start, blend)
        if isinstance(objective, RestrictedCriterion) and not objective.criterion.smooth:
            # A start that was moved towards even weights needs more smoothing than the last answer.
            push = self.team.max(np.max(blend, initial=0))
            share = SMOOTHING * min(max(self.state.gap, push), 1.0) if push > 0 else 0.0
            wanted = smoothing_for(self.whitened, objective.information(x), share)
            objective.smoothing = max(objective.smoothing, wanted)

        nodal = self.objectives.nodal

        def record_step(step: Iterate, best: Iterate | None) -> None:
            monitor.iterations += 1
            if step.failed:
                self._count_failed_step()
            if spread is not None and step is best:
                monitor.record(step.gap)
                self.multipliers = step.multipliers
            monitor.report("relax")
            if spread is None or best is None:
                monitor.keep(self.checkpoint)
            else:
                monitor.keep(lambda: self.checkpoint(spread(best.x), best.smoothing))

        def stop() -> bool:
            return monitor.exhausted() or self.objectives.nodal is not nodal

        return best_iterate(objective, polytope, x, multipliers, goal, stop, record_step)
