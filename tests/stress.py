"""Solve over 10,000 seeded random problems, and check each by dense algebra or by enumeration.

python tests/stress.py [KIND [FIRST [LAST]]]

Under mpiexec, the ranks solve each problem together. Name a kind then.
"""

import faulthandler
import os
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

from support import random_designs as designs
from support import random_networks as networks
from support import random_places as places
from support import random_plans as plans
from support import random_problems as problems
from support import random_scenarios as scenarios
from support import random_searches as searches
from support import random_surveys as surveys
from support import random_targets as targets
from support import surveys as kernels
from support.random_largest import random_largest
from support.random_operators import CoarseOperators
from support.tuning import GREEDY, tuned
from threadpoolctl import threadpool_limits

import paroed
from paroed.notes import collect_notes

HANG_SECONDS = 180

COMM = None
if {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"} & set(os.environ):
    from mpi4py.MPI import COMM_WORLD as COMM


@dataclass(frozen=True)
class Kind:
    """How to draw a problem, to list a result's faults and a refusal's, and what to patch."""

    count: int
    draw: Callable
    faults: Callable
    refusal_faults: Callable
    patches: dict = field(default_factory=dict)


def with_bounds_alone(seed):
    return replace(searches.random_search(seed + 20_000), solver=paroed.Solver(max_nodes=0))


def with_required(seed):
    drawn = (with_bounds_alone(100 * seed + turn) for turn in range(100))
    return next(problem for problem in drawn if len(problem.required))


class Named:
    """Shuffled inputs, from files or from Python. The survey last drawn knows the answer."""

    def draw(self, seed):
        self.survey = surveys.Survey(surveys.KINDS[seed % 6], seed, surveys.NAMINGS[seed // 6 % 2])
        self.folder = tempfile.TemporaryDirectory()
        with collect_notes():
            if seed // 12 % 2:
                return self.survey.from_python()
            return self.survey.from_files(Path(self.folder.name))

    def faults(self, problem, result):
        return self.survey.faults(problem, result)


NAMED = Named()
OPERATORS = CoarseOperators()
SEARCH = searches.search_faults, searches.refusal_faults
PLACE = places.place_faults, places.place_refusal_faults
GOAL = targets.goal_faults, targets.goal_refusal_faults
DENSE_MODES = {
    f"paroed.formulation.covariances.conditioning.{name}": 0
    for name in ("MAX_EXTRA_MODES", "LOW_RANK")
}
NETWORK = networks.network_faults, networks.network_refusal_faults
UNRELAXED = {"paroed.formulation.choice.FEW_SITES": 0, "paroed.formulation.choice.HIGH_RANK": 0}
KINDS = {
    "factors": Kind(
        2400,
        problems.random_problem,
        partial(problems.faults, undecided=[]),
        problems.refusal_faults,
    ),
    "few-sensors": Kind(1200, searches.random_search, *SEARCH),
    # Small problems are pushed down the paths of large ones, from a layout that is often poor.
    "trees": Kind(
        1000,
        lambda seed: searches.random_search(seed + 10_000),
        *SEARCH,
        UNRELAXED | dict([tuned(**GREEDY)]),
    ),
    "rounded": Kind(
        1000,
        lambda seed: problems.random_problem(seed + 30_000),
        partial(problems.faults, undecided=[]),
        problems.refusal_faults,
        dict([tuned(listing=0)]),
    ),
    "limits": Kind(
        1000,
        designs.random_design,
        designs.design_faults,
        problems.refusal_faults,
        designs.TO_THE_TREE,
    ),
    "scenario-limits": Kind(
        400,
        lambda seed: scenarios.random_scenarios(seed + 40_000),
        partial(scenarios.scenario_faults, thorough=False),
        scenarios.scenario_refusal_faults,
        designs.TO_THE_TREE,
    ),
    "bounds": Kind(800, with_bounds_alone, *SEARCH, UNRELAXED | dict([tuned(pool_readings=1)])),
    "largest": Kind(500, random_largest, *SEARCH),
    "largest-unrelaxed": Kind(500, lambda seed: random_largest(seed + 500), *SEARCH, UNRELAXED),
    "covariates": Kind(500, kernels.random_problem, kernels.faults, lambda _, error: [str(error)]),
    "networks": Kind(500, networks.random_network, *NETWORK),
    "networks-unrelaxed": Kind(
        300, lambda seed: networks.random_network(seed + 500), *NETWORK, UNRELAXED
    ),
    "fields": Kind(100, plans.random_field, plans.field_faults, problems.refusal_faults),
    "names": Kind(500, NAMED.draw, NAMED.faults, lambda _, error: [str(error)]),
    "operators": Kind(500, OPERATORS.draw, OPERATORS.faults, lambda _, error: [str(error)]),
    "earth": Kind(500, places.on_earth, *PLACE),
    "partial-priors": Kind(700, places.partly_known, *PLACE),
    "repeats": Kind(700, places.with_repeats, *PLACE),
    "targets": Kind(400, plans.random_target, plans.target_faults, plans.target_refusal_faults),
    "goals": Kind(300, targets.random_goal, *GOAL),
    "unrelaxed-goals": Kind(300, lambda seed: targets.random_goal(seed + 1000), *GOAL, UNRELAXED),
    "conditioned": Kind(500, with_required, *SEARCH, UNRELAXED | dict([tuned(pool_readings=1)])),
    "conditioned-dense": Kind(
        300, with_required, *SEARCH, UNRELAXED | DENSE_MODES | dict([tuned(pool_readings=1)])
    ),
    "functions": Kind(
        500, plans.random_function, plans.function_faults, plans.function_refusal_faults
    ),
    "scenarios": Kind(
        1200,
        scenarios.random_scenarios,
        partial(scenarios.scenario_faults, thorough=False),
        scenarios.scenario_refusal_faults,
    ),
}


def outcome(kind, seed):
    """Return a verdict and its details."""
    problem = kind.draw(seed)
    try:
        with warnings.catch_warnings(action="error"), ExitStack() as stack:
            for name, value in kind.patches.items():
                stack.enter_context(patch(name, value))
            result = paroed.solve(problem, COMM)
    except paroed.InputError as error:
        wrong = kind.refusal_faults(problem, error)
        cause = re.sub(r"\d+", "N", str(error))[:36]
        return ("wrong", wrong) if wrong else (f"refused: {cause}", [])
    except Exception:
        return "crashed", traceback.format_exc().splitlines()[-5:]
    if wrong := kind.faults(problem, result):
        return "wrong", wrong
    if result.status == "not-certified":
        return result.status, [f"gap {result.relaxed.gap:.1e}"]
    if any("the last bits of F" in warning for warning in result.warnings):
        return "warned of the last bits of F", []
    return "proven" if result.design.proven_optimal else "bounded", []


def watched(name, seed):
    """Run one problem. A hang ends the process, with its traceback."""
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    started = time.process_time()
    with threadpool_limits(1):
        verdict, details = outcome(KINDS[name], seed)
    faulthandler.cancel_dump_traceback_later()
    if (took := time.process_time() - started) > 10 or details:
        print(f"{name} {seed} ({took:.1f} s): {verdict}", *details, flush=True)
    return verdict


def main(only=None, first=0, last=None):
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for name in [only] if only else KINDS:
            seeds, started = range(int(first), int(last or KINDS[name].count)), time.monotonic()
            each = partial(pool.map, chunksize=5) if COMM is None else map
            counts[name].update(each(partial(watched, name), seeds))
            print(f"{name}, {time.monotonic() - started:.0f} s:", flush=True)
            for verdict, count in counts[name].most_common():
                print(f"{count:6} {verdict}", flush=True)
    total = sum(counts.values(), Counter())
    print(f"{total.total()} problems, {total['wrong']} wrong, {total['crashed']} crashed")
    uncertified = total["not-certified"] > 0.005 * total.total()
    return bool(total["wrong"] or total["crashed"] or uncertified)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
