"""`paroed infer`."""

import argparse
from pathlib import Path

import numpy as np

from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.engine.posterior import infer
from paroed.names import site_names
from paroed.present.text import counted
from paroed.readers.data import read_measurements
from paroed.store.posterior_folder import check_posterior_folder, save_posterior
from paroed.store.result_folder import changed_inputs, load_result
from paroed.store.site_rows import site_header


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
        model = result.problem.model
        known, names = site_header(model.sites, model.labels)[1:], site_names(model)
        read = team.on_root(lambda: read_measurements(source, known, names))
        posterior = infer(result.problem, None, read, team)
        sites = np.unique(np.asarray(posterior.sites))
        for path in team.on_root(lambda: changed_inputs(args.result, result.problem)):
            notes.append(f"{path} is newer than the result; it was used as it is now")
        if unread := int(team.sum(len(np.setdiff1d(result.local_selected, sites)))):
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
