"""`paroed infer`."""

import argparse
from pathlib import Path

import numpy as np

from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.engine.posterior import infer
from paroed.readers.data import read_readings
from paroed.store.result_folder import POSTERIOR, changed_inputs, load_result, save_posterior
from paroed.store.site_rows import site_header


def add_infer(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `infer`."""
    parser.add_argument("result", type=Path, metavar="RESULT", help="a folder that `solve` wrote")
    parser.add_argument(
        "readings",
        metavar="READINGS",
        help="a table with a `site` column, and one more column for each of a site's rows",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where to write the posterior"
    )


def run_infer(args: argparse.Namespace) -> int:
    """Write the posterior mean and variance of the field."""
    team, source = args.team, options.data_file("READINGS", args.readings)
    team.on_root(lambda: POSTERIOR.check(args.out))
    with working() as notes:
        result = load_result(args.result, team)
        model = result.problem.model
        known = site_header(model.sites, model.labels)[1:]
        sites, readings = team.on_root(lambda: read_readings(source, model.site_count, known))
        posterior = infer(result.problem, sites, readings, team)
        for path in team.on_root(lambda: changed_inputs(args.result, result.problem)):
            notes.append(f"{path} is newer than the result; it was used as it is now")
        if unread := int(team.sum(len(np.setdiff1d(result.local_selected, sites)))):
            notes.append(f"{source.name} has no readings for {unread:,} of the chosen sites")
        warnings = [*notes, *posterior.warnings]
        save_posterior(posterior, args.out, warnings)
    if team.is_root:
        warn(warnings)
        answer(
            [
                f"Inferred {posterior.size:,} unknowns from the readings of {len(sites):,} sites.",
                f"Their mean and variance are in {args.out}, as mean.npy and variance.npy.",
            ]
        )
    return 0
