"""`paroed infer`."""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.engine.posterior import infer
from paroed.errors import InputError
from paroed.names import site_names
from paroed.present.text import counted
from paroed.readers.data import read_measurements
from paroed.store.posterior_folder import check_posterior_folder, save_posterior
from paroed.store.result_folder import load_result
from paroed.store.site_rows import site_header
from paroed.store.solved_problem import as_now


def add_infer(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `infer`."""
    parser.add_argument("result", type=Path, metavar="RESULT", help="a folder that `solve` wrote")
    parser.add_argument(
        "readings",
        metavar="READINGS",
        help="a table with a row for each site, or with a row for each time and a column a site",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where to write the posterior"
    )


def run_infer(args: argparse.Namespace) -> int:
    """Write the posterior mean and standard deviation of the field."""
    team, source = args.team, options.data_file("READINGS", args.readings)
    team.on_root(lambda: check_posterior_folder(args.out))
    with working() as notes:
        result = load_result(args.result, team)
        problem, _ = as_now(result.problem, ())
        model = problem.model
        known, names = site_header(model.sites, model.labels)[1:], site_names(model)
        known += ["type"] * bool(problem.types)
        read = team.on_root(lambda: read_measurements(source, known, names))
        read = replace(read, sites=as_now(result.problem, read.sites)[1])
        types = None
        if result.types is not None:
            now = np.asarray(as_now(result.problem, result.selected)[1]).tolist()
            types = dict(zip(now, result.types, strict=True))
        posterior = infer(problem, None, read, team, types=types)
        sites, chosen = np.unique(np.asarray(posterior.sites)), result.local_selected
        with suppress(InputError):  # a chosen site has left the file
            chosen = as_now(result.problem, chosen)[1]
        if unread := int(team.sum(len(np.setdiff1d(chosen, sites)))):
            notes.append(f"{source.name} has no readings for {unread:,} of the chosen sites")
        warnings = list(dict.fromkeys([*notes, *posterior.warnings]))
        files = save_posterior(posterior, args.out, warnings)
    if team.is_root:
        warn(warnings)
        when = "" if read.times is None else f" at {counted(len(read.times), 'time')}"
        unknowns, used = counted(posterior.size, "unknown"), counted(len(sites), "site")
        paths = " and ".join(str(args.out / name) for name in files)
        answer(
            [
                f"Inferred {unknowns}{when} from the readings of {used}.",
                f"Their mean and standard deviation are in {paths}.",
            ]
        )
    return 0
