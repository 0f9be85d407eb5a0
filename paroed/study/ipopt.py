"""Solves the relaxed problem with Ipopt, through casadi, to the same certified gap as paroed."""

import importlib.util
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, blocks
from paroed.errors import InputError, ParoedError

HESSIANS = ("exact", "l-bfgs")

MAX_GRAM_ENTRIES = 1 << 26
"""The most entries in all the sites' information matrices together: 512 MiB."""


@dataclass(frozen=True, eq=False)
class IpoptRun:
    """Ipopt's best iterate.

    Attributes:
        weights: Feasible relaxed weights, (sites,).
        seconds: Wall time of Ipopt's iterations, without loading or setting up casadi.
        gap: The certified gap of `weights`, as paroed defines it.
        cut_off: Whether the time ran out, or Ipopt gave up, before the target gap. `seconds` is
            then only a lower bound.
        gain: width − tr M⁻¹ for A, log det M for D.
    """

    weights: Floats
    seconds: float
    gap: float
    cut_off: bool
    gain: float
    iterations: int


class LossDerivatives:
    """Minus the gain at `weights`, with its gradient and Hessian, from M = I + Σ w_k A_kᵀA_k."""

    def __init__(self, rows: Floats, criterion: str, weights: Floats) -> None:
        self.rows, self.trace, self.weights = rows, criterion == "A", weights
        scaled = (rows * np.sqrt(np.maximum(weights, 0))[:, None, None]).reshape(-1, rows.shape[2])
        strengths, self.axes = np.linalg.eigh(scaled.T @ scaled)
        self.inverse = 1 / (1 + strengths)
        self.value = -float(strengths @ self.inverse if self.trace else np.log1p(strengths).sum())

    @cached_property
    def _images(self) -> Floats:
        """The rows times a square root of M⁻¹, (sites, depth, width)."""
        flat = self.rows.reshape(-1, self.rows.shape[2])
        return (flat @ (self.axes * np.sqrt(self.inverse))).reshape(self.rows.shape)

    @cached_property
    def gradient(self) -> Floats:
        """The gradient of the loss with respect to the weights, (sites,)."""
        squares = np.einsum("kij,kij->kj", self._images, self._images)
        return -(squares @ self.inverse if self.trace else squares.sum(axis=1))

    def hessian(self) -> Floats:
        """Return the Hessian, (sites, sites), by the cheaper of two equal formulas."""
        images, (sites, depth, width) = self._images, self.rows.shape
        if width < depth**2 and sites * width**2 <= MAX_GRAM_ENTRIES:
            grams = images.mT @ images
            if self.trace:
                grams *= np.sqrt(np.add.outer(self.inverse, self.inverse))
            grams = grams.reshape(sites, -1)
            return grams @ grams.T
        flat, hessian = images.reshape(-1, width), np.empty((sites, sites))
        for part in blocks(sites, sites * depth**2, least=-(-256 // depth)):
            own = images[part].reshape(-1, width)
            product = own @ flat.T
            product *= (2 * self.inverse * own) @ flat.T if self.trace else product
            hessian[part] = product.reshape(-1, depth, sites, depth).sum(axis=(1, 3))
        return hessian

    def gap(self, budget: float) -> float:
        """Return the certified gap of the weights, which must be feasible."""
        vertex = np.clip(budget - np.arange(len(self.weights)), 0, 1)
        scale = -float(self.gradient @ self.weights)
        return max(-float(np.sort(self.gradient) @ vertex) / scale - 1, 0.0) if scale else 0.0


def ipopt_installed() -> bool:
    """Tell whether casadi, which bundles Ipopt, can be imported."""
    return importlib.util.find_spec("casadi") is not None


def solve_with_ipopt(
    rows: Floats,
    budget: float,
    criterion: str = "A",
    hessian: str = "exact",
    gap: float = 1e-6,
    time_limit: float = math.inf,
) -> IpoptRun:
    """Minimise tr M⁻¹ (A) or −log det M (D), M = I + Σ w_k A_kᵀA_k, over 0 ≤ w ≤ 1, Σ w ≤ budget.

    Args:
        rows: The whitened rows A_k, (sites, depth, width).
        budget: Above 0 and below the number of sites.
        criterion: "A" or "D".
        hessian: "exact" (analytic and dense) or "l-bfgs".
        gap: Stop at the first iterate with this certified gap.
        time_limit: In seconds. It is checked between iterations.
    """
    checks.one_of("criterion", criterion, ("A", "D"))
    checks.one_of("hessian", hessian, HESSIANS)
    checks.positive("gap", gap)
    rows = checks.finite("rows", checks.array("rows", rows, [3]))
    if not 0 < budget < len(rows):
        raise InputError(f"budget must lie between 0 and the {len(rows)} sites, not {budget}")
    if not ipopt_installed():
        raise ParoedError("Ipopt needs casadi: pip install casadi")
    iterates = _Iterates(rows, criterion, budget, gap, time_limit)
    solver, callbacks = _solver(iterates, hessian)
    iterates.started = time.perf_counter()
    solver(x0=iterates.best.weights, lbx=0, ubx=1, lbg=budget, ubg=budget)
    seconds = time.perf_counter() - iterates.started
    del solver, callbacks  # casadi does not keep the callbacks alive, so they were held till here
    reached, best = iterates.best.gap(budget), iterates.best
    return IpoptRun(best.weights, seconds, reached, reached > gap, -best.value, iterates.iterations)


class _Iterates:
    """Shares one factorisation among Ipopt's requests at a point, and keeps the best iterate."""

    def __init__(
        self, rows: Floats, criterion: str, budget: float, gap: float, time_limit: float
    ) -> None:
        self.rows, self.criterion, self.budget = rows, criterion, budget
        self.target, self.time_limit = gap, time_limit
        self.best = self.last = LossDerivatives(
            rows, criterion, np.full(len(rows), budget / len(rows))
        )
        self.started, self.iterations = 0.0, -1

    def at(self, weights: Floats) -> LossDerivatives:
        if not np.array_equal(weights, self.last.weights):
            self.last = LossDerivatives(self.rows, self.criterion, weights)
        return self.last

    def finished(self, weights: Floats) -> bool:
        self.iterations += 1
        feasible = weights.sum() <= self.budget * (1 + 1e-12)
        if feasible and self.at(weights).gap(self.budget) < self.best.gap(self.budget):
            self.best = self.last
        late = time.perf_counter() - self.started > self.time_limit
        return late or self.best.gap(self.budget) <= self.target


def _solver(iterates: _Iterates, hessian: str) -> tuple[Any, list[Any]]:
    """Return casadi's Ipopt, and the callbacks that it calls."""
    import casadi

    count, dense = len(iterates.rows), casadi.Sparsity.dense
    vector, scalar, nothing = dense(count), dense(1), dense(0)
    # Ipopt's barrier suits gradients near 1; unscaled, it stops early where the gain is small.
    scaling = 1 / (np.abs(iterates.best.gradient).mean() or 1.0)
    value = _callback("value", [vector], [scalar], lambda w: [iterates.at(w).value])
    gradient = _callback(
        "gradient",
        [vector, nothing],
        [scalar, vector],
        lambda w, _: [iterates.at(w).value, iterates.at(w).gradient],
    )
    monitor = _callback(
        "monitor",
        [vector, scalar, scalar, vector, scalar, nothing],
        [scalar],
        lambda w, *_: [float(iterates.finished(w))],
    )
    ipopt = {
        "hessian_approximation": "exact" if hessian == "exact" else "limited-memory",
        "obj_scaling_factor": scaling,
        "mu_strategy": "adaptive",
        "jac_c_constant": "yes",
        # Every iterate stays feasible, so that its certificate holds; only that ends the run.
        "bound_relax_factor": 0.0,
        "bound_push": 1e-10,
        "tol": 1e-14,
        "acceptable_iter": 0,
        "max_iter": 1_000_000,
        "print_level": 0,
        "sb": "yes",
    }
    options = {"ipopt": ipopt, "grad_f": gradient, "iteration_callback": monitor}
    callbacks = [value, gradient, monitor]
    if hessian == "exact":
        lower = np.tri(count, dtype=bool)  # by rows, this is casadi's upper triangle by columns
        options["hess_lag"] = _callback(
            "hessian",
            [vector, nothing, scalar, scalar],
            [casadi.Sparsity.upper(count)],
            lambda w, _, factor, __: [factor[0] * iterates.at(w).hessian()[lower]],
        )
        callbacks.append(options["hess_lag"])
    weights = casadi.MX.sym("weights", count)
    program = {"x": weights, "f": value(weights), "g": casadi.sum1(weights)}
    quiet = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
    return casadi.nlpsol("relaxed", "ipopt", program, options | quiet), callbacks


def _callback(
    name: str, inputs: Sequence[Any], outputs: Sequence[Any], work: Callable[..., list[Any]]
) -> Any:
    """Wrap `work` for casadi, given the sparsity of each argument and result."""
    import casadi

    class Callback(casadi.Callback):
        get_n_in, get_n_out = inputs.__len__, outputs.__len__
        get_sparsity_in: Any = inputs.__getitem__
        get_sparsity_out: Any = outputs.__getitem__

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, arguments: Any, results: Any) -> int:
            arrays = [np.frombuffer(part or b"", float).copy() for part in arguments]
            for buffer, values in zip(results, work(*arrays), strict=True):
                if buffer is not None:
                    np.frombuffer(buffer, float)[:] = values
            return 0

    callback = Callback()
    callback.construct(name, {})
    return callback
