"""What a release stores and exports, recorded by running this file with that release's code.

    PYTHONPATH=<checkout of release 2> python tests/support/releases.py 2

That writes `tests/fixtures/release-2.zip`, which `tests/test_releases.py` opens with today's code.
An archive is recorded once and never changed, so neither are the problems here that it has.
"""

import contextlib
import importlib
import inspect
import json
import math
import os
import pickle
import pkgutil
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

import paroed

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROOT = "{root}"
"""Stands in the archive for the folder that it is unpacked into."""
TEXT = (".toml", ".json", ".csv", ".txt")
LAYOUT = [0, 3, 5]
"""A layout whose objective and variances are recorded for every problem."""

SHOWN = (
    "paroed.geometry:cartesian",
    "paroed.models.advection:Advection",
    "paroed.report:write_report",
    "paroed.sweep:run_points",
    "paroed.sweep:read_sweep",
    "paroed.sweep:Sweep",
    "paroed.sweep:Point",
)
"""What a manual showed, or what the functions there return, beside `paroed.__all__`."""

FUNCTIONS = """import numpy as np


def blur(x, y, width):
    return np.exp(-np.square(x[:, None] - y).sum(axis=-1) / width**2)


def decay(x, rate, start, floor=0.0):
    return floor + start * np.exp(-rate * x[:, 0])


def slopes(x, rate, start, floor=0.0):
    fall = np.exp(-rate * x[:, 0])
    return np.stack([-start * x[:, 0] * fall, fall], axis=1)
"""


def numbers(*shape):
    """Return irregular numbers that have the same bits on every machine."""
    count = np.arange(math.prod(shape))
    return ((count**3 * 7 + count * 13) % 101 - 50).reshape(shape) / 16


def python_problems(release, functions):
    """Return a problem of each kind that the release had, by name."""
    p, line = paroed, paroed.Grid([[0, 1]], [8])
    places = p.Points(numbers(8, 2))
    problems = {
        "matrix": p.Problem(
            p.Matrix(numbers(16, 3), 2, sites=places),
            3,
            noise=numbers(8) ** 2 + 1,
            prior=p.Covariance(np.eye(3) + 0.5),
            costs=np.arange(8) % 2 + 1.0,
            forbidden=[1],
            regions=[p.Region(sites=[6, 7], min=1)],
            solver=p.Solver(tolerance=1e-7, max_nodes=500),
        ),
        "kernel": p.Problem(
            p.Kernel(functions.blur, line, line, {"width": 0.5}, p.Chebyshev(nodes=6)),
            3,
            noise=0.01,
            prior=p.PriorKernel("matern32", 0.25),
            goal=p.Goal(box=[[0, 0.5]]),
        ),
        "lidar": p.Problem(p.Lidar(8, 3, 5, 2, velocity=(0.5, 0.25)), 3, criterion="D", noise=0.01),
        "snapshots": p.Problem(p.Snapshots(numbers(6, 8)), 3, noise=0.25, criterion="E"),
    }
    if release == 1:
        return problems
    names = {"name": np.array([*"abcdefgh"], object)}
    function = p.Function(
        functions.decay, line, {"rate": 2.0, "start": 1.0}, functions.slopes, {"floor": 0.5}
    )
    other = p.Function(
        functions.decay, line, {"rate": 4.0, "start": 1.0}, functions.slopes, {"floor": 0.25}
    )
    square = p.Polygons([[-4, -4], [4, -4], [4, 4], [-4, 4]])
    return problems | {
        "kriging": p.Problem(
            p.Kriging(places, trend="constant", labels=names),
            3,
            noise=0.25,
            prior=p.PriorKernel("exponential", 2.0),
            within=square,
        ),
        "fitted": p.Problem(
            p.Kriging(places, history=numbers(20, 8)),
            3,
            noise=0.25,
            prior=p.PriorKernel("exponential", 2.0, None),
        ),
        "shrunk": p.Problem(
            p.Snapshots(numbers(6, 8, 2), sites=places, shrinkage=0.25, variables=["u", "v"]), 3
        ),
        "correlated": p.Problem(
            p.Matrix(numbers(8, 3), sites=places, unknown_names=["u", "v", "w"]),
            3,
            noise=p.NoiseKernel("gaussian", 1.0, nugget=0.5),
        ),
        "function": p.Problem(
            function, 3, noise=0.01, scenarios=[p.Scenario(), p.Scenario(other, noise=0.02)]
        ),
        "scenarios": p.Problem(
            p.Matrix(numbers(8, 3)),
            3,
            robust="worst",
            scenarios=[
                p.Scenario(
                    p.Matrix(numbers(3, 8).T.copy()), numbers(8) ** 2 + 1, np.arange(1.0, 4)
                ),
                p.Scenario(prior=2.0, values={"prior": 2}),
            ],
        ),
    }


def problem_files(release):
    """Return the text of some problem files and of their inputs, by file name."""

    def table(header, rows):
        return "\n".join(",".join(map(str, row)) for row in [header, *rows]) + "\n"

    places = [[f"S{at}", *row, at % 3 + 1] for at, row in enumerate(numbers(40, 2).tolist())]
    files = {
        "sites.csv": table(["name", "x", "y", "cost"], places),
        "rows.csv": table(["u", "v", "w", "z"], numbers(40, 4).tolist()),
        "past.csv": table([f"S{at}" for at in range(40)], numbers(6, 40).tolist()),
        "wells.toml": '[model]\nkind = "matrix"\nfile = "rows.csv"\n[sites]\nfile = "sites.csv"\n'
        '[design]\nbudget = 5\ncosts = "cost"\n',
        "history.toml": '[model]\nkind = "snapshots"\nfile = "past.csv"\n[design]\nbudget = 3\n',
        "blur.toml": '[model]\nkind = "kernel"\nfunction = "release_functions.py:blur"\n'
        "options = { width = 0.5 }\n[sites]\nbox = [[0, 1]]\nshape = [9]\n[field]\n"
        "box = [[0, 1]]\nshape = [9]\n[noise]\nvariance = 0.01\n[design]\nbudget = 3\n",
        "relaxation.toml": '[model]\nkind = "lidar"\ngrid = 6\nradii = 4\n[design]\nbudget = 6\n'
        'rounding = "sum-up"\n',
    }
    if release > 1:
        files["search.toml"] = (  # Correlated noise rules out the relaxation.
            '[model]\nkind = "kriging"\n[sites]\nfile = "sites.csv"\n[prior]\nkernel = "matern32"\n'
            'length = 2.0\n[noise]\nvariance = 0.1\nkernel = "exponential"\nlength = 0.5\n'
            "[design]\nbudget = 4\n"
        )
    return files


def all_problems(release, root):
    """Return the problems from Python and from the files in `root`, by name."""
    sys.modules.pop("release_functions", None)
    sys.path.insert(0, str(root))
    try:
        functions = importlib.import_module("release_functions")
    finally:
        sys.path.remove(str(root))
    read = {path.stem: paroed.load_problem(path) for path in sorted(root.glob("*.toml"))}
    return python_problems(release, functions) | read


def figures(problem):
    """Return numbers that depend on every part of a problem's model, noise, prior and goal."""
    variance = paroed.infer(problem, LAYOUT).variance
    return [paroed.evaluate(problem, LAYOUT).objective, *variance[:4].tolist()]


def sweep(problem, folder, progress=None):
    """Sweep the budget, and return the fingerprints of the points."""
    paroed.run_sweep(problem, folder, {"design.budget": [2, 3]}, progress=progress)
    return json.loads((folder / "sweep.json").read_text())["points"]


def parameters(value):
    """Return the name, kind and default of each parameter, or None for what has none."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return "a function" if callable(parameter.default) else repr(parameter.default)

    return [[parameter.name, parameter.kind.name, default(parameter)] for parameter in found]


def members(value):
    """Return the public members of a class, with the parameters of those that are methods."""
    if not inspect.isclass(value) or issubclass(value, Exception):
        return {}
    names = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
    found = {name: getattr(value, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: parameters(m) if inspect.isfunction(m) else None for name, m in found.items()}


def exported(reference):
    """Return the object that "module:name" stands for."""
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(module), name)


def pickled(value, root):
    """Pickle `value`, with paths inside `root` kept apart so that they can be moved."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part):
            if isinstance(part, str | Path) and str(root) in str(part):
                return isinstance(part, Path), str(part).replace(str(root), ROOT)
            return None

    with tempfile.TemporaryFile() as file:
        Pickler(file).dump(value)
        file.seek(0)
        return file.read()


def unpickled(root, name):
    """Load one of the pickles of an unpacked archive."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key):
            return (Path if key[0] else str)(key[1].replace(ROOT, str(root)))

    with (root / "pickles" / f"{name}.pickle").open("rb") as file:
        return Unpickler(file).load()


def unpack(release, root):
    """Unpack a release's archive into `root`, and return what the release recorded."""
    with zipfile.ZipFile(FIXTURES / f"release-{release}.zip") as archive:
        for name in archive.namelist():
            content = archive.read(name)
            if name.endswith(TEXT):
                content = content.replace(ROOT.encode(), root.as_posix().encode())
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
    return recorded(release)


def recorded(release):
    """Return the figures and the names that a release recorded."""
    with zipfile.ZipFile(FIXTURES / f"release-{release}.zip") as archive:
        return json.loads(archive.read("recorded.json"))


def _record_names():
    packages = [f"paroed.{m.name}" for m in pkgutil.iter_modules(paroed.__path__) if m.ispkg]
    names = {name: getattr(importlib.import_module(name), "__all__", []) for name in packages}
    signatures = {}
    for reference in (*(f"paroed:{name}" for name in paroed.__all__), *SHOWN):
        with contextlib.suppress(AttributeError):  # a later release's
            value = exported(reference)
            signatures[reference] = {"parameters": parameters(value), "members": members(value)}
    return {"exports": names | {"paroed": paroed.__all__}, "signatures": signatures}


def _record_checkpoint(release, problem, folder, name):
    """Interrupt a solve after its first checkpoints, and return the last of those."""
    from paroed.parallel import Team

    solve_into = exported(f"paroed.{'sweep' if release == 1 else 'store'}.resume:solve_into")
    kept, reports = [], []
    if name == "search":
        paroed.solve(problem, stop=lambda: bool(kept), checkpoint=kept.append)
        stop = (folder / "checkpoint.paroed.json").exists
    else:
        paroed.solve(problem, stop=lambda: len(kept) > 1, checkpoint=kept.append)
        stop = lambda: len(reports) > 3  # noqa: E731
    assert solve_into(folder, problem, Team(), stop, reports.append).status == "interrupted"
    state = json.loads((folder / "checkpoint.paroed.json").read_text())["state"]
    assert ("layout" in state) == ("layout" in kept[-1].state) == (name == "search")
    return kept[-1]


def _record(release, root):
    (root / "release_functions.py").write_text(FUNCTIONS)
    for name, text in problem_files(release).items():
        (root / name).write_text(text)
    record, objects = _record_names() | {"problems": {}, "pickles": []}, {}
    for name, problem in all_problems(release, root).items():
        result = objects[f"result-{name}"] = paroed.solve(problem)
        objects[f"posterior-{name}"] = paroed.infer(problem, LAYOUT)
        result.save(root / "results" / name)
        record["problems"][name] = {
            "summary": result.summary(),
            "selected": result.selected.tolist(),
            "figures": figures(problem),
        }
        if name != "scenarios":  # Release 2 could not sweep scenarios that differ in arrays.
            record["problems"][name]["points"] = sweep(problem, root / "sweeps" / name)
        if name in ("relaxation", "search"):
            folder = root / "checkpoints" / name
            objects[f"checkpoint-{name}"] = _record_checkpoint(release, problem, folder, name)
    objects["sweep"] = exported("paroed.sweep:read_sweep")(root / "sweeps" / "wells")
    objects["records"] = [
        paroed.Solver(time_limit=5.0),
        paroed.Evaluation(1.5, 0.5),
        paroed.Progress("relax", 3, 0.25, 1.0),
        paroed.Grid([[0, 1]], [4]),
        paroed.Lidar(sectors=5, chebyshev=paroed.Chebyshev(c=2.0)),
        paroed.PriorKernel("gaussian", 2.0),
    ]
    objects["error"] = paroed.InputError("a message")
    if release > 1:
        objects["read"] = paroed.read(root / "past.csv", "snapshots")
        objects["score"] = objects["result-snapshots"].score(numbers(8, 3).T)
    # A function that a problem file names could be unpickled only by the same process.
    del objects["result-blur"], objects["posterior-blur"]
    (root / "pickles").mkdir()
    for name, value in objects.items():
        try:
            (root / "pickles" / f"{name}.pickle").write_bytes(pickled(value, root))
            record["pickles"].append(name)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"release {release} cannot pickle {name}: {error}")
    (root / "recorded.json").write_text(json.dumps(record))


def _pack(root, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for file in sorted(root.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                content = file.read_bytes()
                if file.suffix in TEXT:
                    content = content.replace(str(root).encode(), ROOT.encode())
                for local in (root.name, str(Path(paroed.__file__).parents[1])):
                    assert local.encode() not in content, f"{file} has a local path"
                name = zipfile.ZipInfo(file.relative_to(root).as_posix())
                archive.writestr(name, content, zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    os.environ["PAROED_CHECKPOINT_SECONDS"] = "0"
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        _record(int(sys.argv[1]), Path(scratch).resolve())
        _pack(Path(scratch).resolve(), FIXTURES / f"release-{sys.argv[1]}.zip")
