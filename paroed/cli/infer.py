"""The command `paroed infer`, which maps a field from the readings of a saved layout."""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.engine.located_readings import read_readings
from paroed.engine.posterior import infer
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.present.text import counted
from paroed.store.posterior_folder import check_posterior_folder, save_posterior
from paroed.store.result_folder import load_result
from paroed.store.site_rows import site_header
from paroed.store.solved_problem import as_now


def add_infer(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `infer`."""
    parser.add_argument("result", type=Path, metavar="RESULT", help="a folder that `solve` wrote")
    parser.add_argument(
        "readings",
        nargs="?",
        metavar="READINGS",
        help="a table with a row for each site or position, or with a row for each time and a "
        "column a site; a survey is mapped without one",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where to write the posterior"
    )


def run_infer(args: argparse.Namespace) -> int:
    """Write the posterior mean and standard deviation of the field."""
    team = args.team
    source = None if args.readings is None else options.data_file("READINGS", args.readings)
    team.on_root(lambda: check_posterior_folder(args.out))
    with working() as notes:
        result = load_result(args.result, team)
        problem, _ = as_now(result.problem, ())
        model, read = as_model(problem.model), None
        if source is not None:
            known = site_header(model.sites, model.labels)[1:]
            if problem.types:
                known = [*known, "type"]
            read = team.on_root(lambda: read_readings(problem, source, known))
            if read.sites is not None:
                read = replace(read, sites=as_now(result.problem, read.sites)[1])
        elif model.survey is None:
            raise InputError("READINGS is missing; only a problem with model.survey needs none")
        types = None
        if result.types is not None:
            now = np.asarray(as_now(result.problem, result.selected)[1]).tolist()
            types = dict(zip(now, result.types, strict=True))
        posterior = infer(problem, None, read, team, types=types)
        sites, chosen = np.unique(np.asarray(posterior.sites)), result.local_selected
        with suppress(InputError):  # A chosen site may no longer be in the sites' file.
            chosen = as_now(result.problem, chosen)[1]
        unread = int(team.sum(len(np.setdiff1d(chosen, sites))))
        if unread and read is not None and read.sites is not None:
            notes.append(f"{read.name} has no readings for {unread:,} of the chosen sites")
        warnings = list(dict.fromkeys([*notes, *posterior.warnings]))
        files = save_posterior(posterior, args.out, warnings)
    if team.is_root:
        warn(warnings)
        unknowns = counted(posterior.size, "unknown")
        data = []
        when = ""
        if read is not None:
            count = len(sites) if read.points is None else read.points.count
            data = [
                f"the readings of {counted(count, 'site' if read.sites is not None else 'point')}"
            ]
            when = "" if read.times is None else f" at {counted(len(read.times), 'time')}"
        if model.survey is not None and (read is None or len(read.values) == 1):
            data.insert(0, f"a survey of {counted(len(model.survey.value), 'sample')}")
        paths = " and ".join(str(args.out / name) for name in files)
        answer(
            [
                f"Inferred {unknowns}{when} from {' and '.join(data)}.",
                f"Their mean and standard deviation are in {paths}.",
            ]
        )
    return 0
