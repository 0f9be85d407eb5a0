"""The command `paroed evaluate`, which prints the objective and the gain of a layout."""

import argparse
import math

from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.engine.evaluation import evaluate
from paroed.names import site_numbers
from paroed.present.sentences import benefit
from paroed.problem_file.document import load_problem
from paroed.readers.data import read_sites
from paroed.readers.layouts import read_types


def add_evaluate(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `evaluate`."""
    options.add_problem(parser)
    parser.add_argument(
        "--selected",
        required=True,
        metavar="FILE",
        help="the sites, by name or by number from 0: a list, a table or .npy",
    )
    options.add_json(parser)


def run_evaluate(args: argparse.Namespace) -> int:
    """Print the objective and the gain of a given layout."""
    team, source = args.team, options.data_file("--selected", args.selected)
    with working() as notes:
        problem = load_problem(args.problem, args.settings, team)
        count = problem.model.site_count
        selected = site_numbers(problem.model, team.on_root(lambda: read_sites(source)))
        types = team.on_root(lambda: read_types(source)) if problem.types else None
        layout = evaluate(problem, selected, team, types=types)
    if not team.is_root:
        return 0
    warn(notes)
    if args.json:
        objective = layout.objective if math.isfinite(layout.objective) else None
        sizes = {"criterion": problem.criterion, "sites": count, "sensors": len(selected)}
        answer({"objective": objective, "gain": layout.gain, **sizes, "warnings": notes})
    else:
        before = None if layout.gain is None else _objective_before(layout.objective, layout.gain)
        robust = problem.robust if problem.scenarios else None
        heading = f"{source.name} chooses {len(set(selected)):,} of {count:,} sites"
        if problem.existing_count:
            heading += f", beside {problem.existing_count:,} existing"
        heading += "."
        answer([heading, benefit(problem.criterion, layout, before, robust)])
    return 0


def _objective_before(objective: float, gain: float) -> float:
    """Return the objective with no sensors. A log-determinant of 0 must not print as 4e-16."""
    return 0.0 if math.isclose(objective, -gain, rel_tol=1e-12) else objective + gain
