"""The whole study: every experiment, and the folder that holds their report."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from paroed.errors import InputError
from paroed.parallel import Team
from paroed.report.canvas import Picture, png
from paroed.report.page import Section, render
from paroed.solution import FORMAT
from paroed.store.folder import REPORT, FileSet
from paroed.store.writing import csv_bytes
from paroed.study import bounds, growth, orders, physics
from paroed.study.lab import FULL, QUICK, ExperimentOutput, Lab


class Experiment(NamedTuple):
    """The stem of an experiment's files, its title, and the function that runs it."""

    stem: str
    title: str
    run: Callable[[Lab], ExperimentOutput]


EXPERIMENTS = (
    Experiment("01-relaxed", "1. Relaxed weights, full F", orders.relaxed),
    Experiment("02-sqp", "2. SQP, low-rank F", orders.low_rank),
    Experiment("03-rounding", "3. Sum-up rounding", orders.rounding),
    Experiment("04-recovery", "4. Recovering an initial state", orders.recovery),
    Experiment("05-time", "5. Time against n", growth.times),
    Experiment("06-gap-full", "6. Integrality gap, full F", growth.gap_full),
    Experiment("07-gap-low-rank", "7. Integrality gap, low-rank F", growth.gap_low_rank),
    Experiment("08-cases", "8. Wind and diffusivity", physics.wind_and_diffusion),
    Experiment("09-diffusivity", "9. Large diffusivity", physics.large_diffusivity),
    Experiment("10-wind", "10. Wind speed", physics.wind_speed),
    Experiment("11-order", "11. Truncation order", physics.truncation),
    Experiment("error-bounds", "Error bounds", bounds.error_bounds),
)

SWEEPS = "sweeps"

STUDY = FileSet(
    "study.json",
    ("format", "quick", "experiments"),
    (REPORT, *(f"{each.stem}.{ending}" for each in EXPERIMENTS for ending in ("png", "csv"))),
)


def write_study(
    out: str | os.PathLike[str],
    quick: bool = False,
    progress: Callable[[str], None] = lambda line: None,
) -> Path:
    """Run every experiment in this process, and return the path of their report in `out`.

    Each also leaves a PNG figure and a CSV table there. Solved points are kept under `sweeps/`,
    so a study that was stopped goes on where it was. `progress` gets each title as it starts.
    """
    out = Path(out)
    STUDY.check(out)
    if os.path.lexists(out / SWEEPS) and not (out / SWEEPS).is_dir():
        raise InputError(f"{out / SWEEPS} is in the way; choose another folder")
    lab, files = Lab(out / SWEEPS, QUICK if quick else FULL), {}
    words = [
        "The LIDAR experiments of Yu and Anitescu (arXiv:1912.06622), computed by paroed. A gain "
        "is the fall in the field's total variance. Sectors count from 0, anticlockwise from x.",
        "This is the quick study: some sizes are below the paper's." if quick else "",
    ]
    sections = [Section("About", words)]
    for stem, title, run in EXPERIMENTS:
        progress(title)
        finding = run(lab)
        files[f"{stem}.png"] = image = png(finding.figure)
        files[f"{stem}.csv"] = csv_bytes([finding.table.header, *finding.table.rows])
        sections.append(
            Section(
                title,
                [finding.words],
                [Picture(image, "image/png", title)],
                [finding.table],
                wide=True,
            )
        )
    marker = {"format": FORMAT, "quick": quick, "experiments": [each.stem for each in EXPERIMENTS]}
    files[REPORT] = render("The paper's experiments", sections)
    files[STUDY.marker] = f"{json.dumps(marker, indent=2)}\n".encode()
    with STUDY.draft(Team(), out) as draft:
        for name, content in files.items():
            (draft / name).write_bytes(content)
    return out / REPORT
