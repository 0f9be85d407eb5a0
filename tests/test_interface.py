"""Programs written against a release keep working: add to these lists, and never take away."""

import dataclasses
import inspect
import subprocess
import sys

import pytest

import paroed

PINNED = {
    "Approximation": "nodes rank error order solves caveat",
    "Chebyshev": "tolerance nodes c",
    "Checkpoint": "weights state",
    "Covariance": "matrix",
    "CriterionKind": "",
    "Design": "objective gain gap sensors cost proven_optimal bound gain_bound",
    "Errors": "rms_before rms largest_before largest",
    "Evaluation": "objective gain",
    "FileRecord": "key name findings",
    "Finding": "role what basis unit",
    "Function": "function sites parameters jacobian options",
    "Goal": "matrix box modes weights within",
    "Grid": "box shape geographic",
    "InputError": "",
    "Kernel": "function sites field options chebyshev",
    "Key": "check default",
    "Kriging": "sites field trend history labels count name",
    "Labelled": "values labels sites name row_names column_names grouped variables",
    "Lidar": "sectors radii grid times final_time velocity diffusivity order chebyshev source",
    "Matrix": "values rows_per_site sites field name labels site unknown_names padded",
    "Model": "",
    "ModelKind": "name model keys",
    "NoiseKernel": "name length variance nugget",
    "Operator": "forward adjoint shape rows_per_site sites field prior mass distributed",
    "ParoedError": "",
    "Point": "",
    "Points": "coordinates names columns geographic",
    "Polygons": "shape name",
    "Posterior": "",
    "Precision": "matrix",
    "PriorKernel": "name length variance",
    "Problem": (
        "model budget fraction criterion noise prior goal required forbidden costs "
        "min_spacing regions rounding solver target max_per_site within scenarios robust"
    ),
    "Progress": "phase iteration gap seconds",
    "Readings": "",
    "Region": "box sites min max polygon",
    "Relaxed": "objective gain gap iterations",
    "Result": (
        "problem status budget ranks prior_objective lower_bound scale relaxed design "
        "approximation warnings seconds history weights local_selected team gathered"
    ),
    "Scenario": "model noise prior goal probability values",
    "Score": "error claimed rmse coverage snapshots",
    "Seconds": "setup relax round total",
    "SensorType": "name noise cost",
    "SiteCovariance": "matrix",
    "Snapshots": "values missing sites name labels shrinkage variables",
    "Solver": "method tolerance max_iterations time_limit min_decrease max_nodes validation",
    "Survey": "points value",
    "Sweep": "",
    "Worth": "site order loss_if_removed gain_if_added types",
    "evaluate": "problem selected comm",
    "infer": "problem sites readings comm",
    "load_problem": "source settings comm",
    "load_result": "folder comm",
    "load_sweep": "folder designs",
    "read": "data kind options",
    "register_criterion": "kind",
    "register_model": "kind",
    "run_points": "problem out points client settings ranks progress",
    "run_sweep": "problem out values client settings ranks progress",
    "simulate": "problem sites field comm seed",
    "solve": "problem comm progress stop start checkpoint",
}


@pytest.mark.parametrize("name", PINNED)
def test_public_names_keep_their_arguments(name):
    assert name in paroed.__all__
    value, pinned = getattr(paroed, name), PINNED[name].split()
    assert value.__doc__
    if pinned:
        parameters = inspect.signature(value).parameters
        assert list(parameters)[: len(pinned)] == pinned
        assert all(p.default is not p.empty for p in list(parameters.values())[len(pinned) :])


def test_every_public_name_is_pinned():
    assert set(paroed.__all__) - {"__version__"} == set(PINNED)


def test_results_keep_their_members():
    members = {"selected", "site_range", "summary", "save", "plot"}
    assert members <= set(dir(paroed.Result))
    assert {"samples", "unknown_range"} <= set(dir(paroed.Posterior))
    assert "document" in {field.name for field in dataclasses.fields(paroed.Problem)}


def test_a_serial_solve_loads_nothing_heavy():
    code = (
        "import paroed, sys; paroed.solve(paroed.Problem(paroed.Lidar(), 6)); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"mpi4py", "dask", "matplotlib", "pandas", "xarray", "scipy.optimize"}
    assert not heavy & set(loaded.stdout.split())
