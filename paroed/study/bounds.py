"""Checks the paper's two error bounds numerically.

Let φ be the objective with the exact kernel f, and φ_s the objective with its interpolant f_s on N
nodes. First, |f − f_s| ≤ ε implies |φ − φ_s| ≤ C·N·ε for all weights. Second, at the minimiser of
φ_s, φ exceeds its minimum by at most twice the largest |φ − φ_s|.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from paroed.arrays import Floats
from paroed.engine.evaluation import evaluator
from paroed.models import Lidar
from paroed.present.tables import Table
from paroed.report.canvas import BLUE, GREEN, GREY, ORANGE, add_legend, canvas, style_chart
from paroed.solution import Solution
from paroed.study.lab import ExperimentOutput, Lab, dense_rows, gain_of, relaxed_of, sized, varying

CRITERIA = ("A", "D")

RANDOM_WEIGHTS = 20
"""The number of random weight vectors at which the two objectives are compared."""

TOLERANCE = 1e-10
"""The gap to which both optima are found, so that small losses can be seen."""


@dataclass(frozen=True)
class Check:
    """One interpolant against the exact kernel.

    Attributes:
        nodes: The nodes on an axis; N is their square.
        error: ε, the largest |f − f_s| over all readings and unknowns.
        difference: The largest |φ − φ_s| at both optima, equal weights and random weights.
        bound: The paper's bound on that, with the constants of its proof.
        loss: φ at the minimiser of φ_s, less the minimum of φ.
        slack: How much of the loss the solver's own gap could explain.
    """

    criterion: str
    nodes: int
    error: float
    difference: float
    bound: float
    loss: float
    slack: float

    @property
    def holds(self) -> bool:
        """Whether both of the paper's inequalities are met."""
        return self.difference <= self.bound and self.loss <= 2 * self.difference + self.slack


def check_bounds(lab: Lab) -> list[Check]:
    """Compare each of the lab's numbers of nodes with the exact kernel, for A and for D."""
    fixed = {**sized(lab.sizes.checked), "solver.tolerance": TOLERANCE, "design.rounding": "none"}
    values = varying("design.criterion", CRITERIA)
    exact = dict(zip(CRITERIA, lab.sweep("bounds-exact", values, fixed), strict=True))
    points = [{**keys, "chebyshev.nodes": nodes} for keys in values for nodes in lab.sizes.nodes]
    results = lab.sweep("bounds", points, fixed)
    return [_check(exact[result.problem.criterion], result) for result in results]


def error_bounds(lab: Lab) -> ExperimentOutput:
    """Check the bounds, and draw each side of them against the nodes."""
    found = check_bounds(lab)
    header = ["criterion", "nodes an axis", "ε", "largest |φ − φ_s|", "the paper's bound", "loss"]
    rows = [(*astuple(check)[: len(header)], check.holds) for check in found]
    words = (
        f"The default problem at size {lab.sizes.checked}, with the kernel interpolated ever more "
        "finely. ε is its largest pointwise error. The difference of the objectives is the largest "
        f"at both optima, at equal weights and at {RANDOM_WEIGHTS} random weights. The loss, of "
        "the interpolant's optimum under the exact kernel, should be under twice that."
    )
    return ExperimentOutput(words, _plot(found), Table([*header, "both hold"], rows))


def _check(exact: Solution, interpolated: Solution) -> Check:
    model, nodes = cast(Lidar, exact.problem.model), max(interpolated.approximation.nodes or [0])
    cell = float(model.field.steps.prod())
    kernel, other = (dense_rows(result.problem.model) / cell for result in (exact, interpolated))
    error = float(np.abs(kernel - other).max())
    # The proof takes α = 1 and a square F. In general ‖F‖²/α ≤ κ²·max f², and its constants
    # become c = 3κ²·max|f| and c̃ = 2κ²·max|f| in the bound (c̃ + 2cN)·ε.
    kappa_squared = kernel.size * cell**2 / cast(float, exact.problem.noise)
    peak = max(np.abs(kernel).max(), np.abs(other).max())
    bound = float(kappa_squared * peak * (2 + 6 * nodes**2) * error)

    true, interpolant = evaluator(exact.problem), evaluator(interpolated.problem)
    tried = [exact.weights, interpolated.weights, *_trial_weights(model.sectors, exact.budget)]
    difference = max(abs(gain_of(true(weights=w)) - gain_of(interpolant(weights=w))) for w in tried)
    loss = gain_of(exact.relaxed) - gain_of(true(weights=interpolated.weights))
    slack = relaxed_of(interpolated).gap * interpolated.scale
    return Check(exact.problem.criterion, nodes, error, difference, bound, loss, slack)


def _trial_weights(count: int, budget: float) -> list[Floats]:
    """Return equal weights, and random ones between those and a layout of whole sensors."""
    generator, equal = np.random.default_rng(0), np.full(count, budget / count)
    layout = np.arange(count) < math.floor(budget)
    shares = np.linspace(0, 1, RANDOM_WEIGHTS + 1)
    return [(1 - share) * equal + share * generator.permutation(layout) for share in shares]


def _plot(found: Sequence[Check]) -> Figure:
    figure = canvas(9.5, 4.4)
    panels = figure.subplots(1, len(CRITERIA), sharey=True, subplot_kw={"yscale": "log"})
    for axes, criterion in zip(panels, CRITERIA, strict=True):
        own = [check for check in found if check.criterion == criterion]
        nodes = [check.nodes for check in own]
        for name, label, style, colour in (
            ("bound", "the paper's bound", ":", GREY),
            ("error", "interpolation error ε", "s--", GREEN),
            ("difference", r"largest $|\varphi - \varphi_s|$", "o-", BLUE),
            ("loss", f"loss (drawn no lower than {TOLERANCE:g})", "^-", ORANGE),
        ):
            floor = TOLERANCE if name == "loss" else 0.0
            values = [max(getattr(check, name), floor) for check in own]
            axes.plot(nodes, values, style, color=colour, label=label)
        axes.set(title=f"criterion {criterion}", xticks=nodes)
        style_chart(axes, "Chebyshev nodes on an axis", "error" if criterion == CRITERIA[0] else "")
    add_legend(figure, panels[0])
    return figure
