"""What releases 1 and 2 exported, showed or stored still works.

The archives were written by those releases' own code; `support/releases.py` says how.
"""

import dataclasses
import importlib
import json
import shutil
import sys
import tomllib

import numpy as np
import pytest
from support import releases
from support.kriging import Reference

import paroed
from paroed.parallel import Team
from paroed.store.resume import solve_into

RECORDED = {release: releases.recorded(release) for release in (1, 2)}

pytestmark = pytest.mark.filterwarnings("ignore::paroed.notes.Note")


def each(part, prefix=""):
    """Run a test for every entry of one part of each release's record."""
    cases = [
        (release, name.removeprefix(prefix))
        for release, record in RECORDED.items()
        for name in record[part]
        if name.startswith(prefix)
    ]
    return pytest.mark.parametrize(("release", "name"), cases, indirect=["release"])


@dataclasses.dataclass
class Release:
    root: object
    record: dict
    problems: dict


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    found = {}
    for number in RECORDED:
        root = tmp_path_factory.mktemp(f"release{number}").resolve()
        record = releases.unpack(number, root)
        problems = releases.all_problems(number, root)
        found[number] = Release(root, record, problems), sys.modules.pop("release_functions")
    return found


@pytest.fixture
def release(request, unpacked, monkeypatch):
    found, functions = unpacked[request.param]
    monkeypatch.setitem(sys.modules, "release_functions", functions)
    return found


def has_all(new, old):
    """Tell whether nested data has everything that `old` has; it may have more keys."""
    if isinstance(old, dict):
        return all(key in new and has_all(new[key], value) for key, value in old.items())
    return new == old


def check_result(result, then, folder):
    assert isinstance(result, paroed.Result)
    assert result.selected.tolist() == then["selected"]
    assert has_all(json.loads(json.dumps(result.summary())), then["summary"])
    figures = list(then["figures"])
    if getattr(result.problem.model, "chebyshev", None) == paroed.Chebyshev(nodes=6):
        # The releases evaluated a layout on the coarse interpolant, and not on the kernel itself.
        figures[0] = Reference(result.problem).objective(releases.LAYOUT)
    assert releases.figures(result.problem) == pytest.approx(figures, rel=1e-5)
    assert len(result.to_frame()) == len(then["selected"])
    assert str(result)
    result.save(folder)
    assert paroed.load_result(folder).selected.tolist() == then["selected"]


@each("problems")
def test_a_result_folder_opens_whole(release, name, tmp_path):
    result = paroed.load_result(release.root / "results" / name)
    check_result(result, release.record["problems"][name], tmp_path)


@each("pickles", "result-")
def test_a_pickled_result_opens_whole_and_its_problem_solves(release, name, tmp_path):
    result = releases.unpickled(release.root, f"result-{name}")
    check_result(result, release.record["problems"][name], tmp_path)
    assert (result.problem.solver.effort, result.problem.solver.seed) == (1, 0)
    again = paroed.solve(dataclasses.replace(result.problem))
    then = result.design.objective
    assert again.design.objective <= then + 1e-6 * abs(then)


@each("pickles", "posterior-")
def test_a_pickled_posterior_still_draws_samples(release, name):
    posterior = releases.unpickled(release.root, f"posterior-{name}")
    assert posterior.variance[:4].tolist() == release.record["problems"][name]["figures"][1:]
    spread = posterior.samples(2000).var(axis=0)
    assert spread == pytest.approx(posterior.variance, rel=0.2)
    assert len(posterior.to_frame()) == posterior.size


@pytest.mark.parametrize("release", RECORDED, indirect=True)
def test_other_pickled_objects_open(release):
    assert releases.unpickled(release.root, "records") == [
        paroed.Solver(time_limit=5.0),
        paroed.Evaluation(1.5, 0.5),
        paroed.Progress("relax", 3, 0.25, 1.0),
        paroed.Grid([[0, 1]], [4]),
        paroed.Lidar(sectors=5, chebyshev=paroed.Chebyshev(c=2.0)),
        paroed.PriorKernel("gaussian", 2.0),
    ]
    assert isinstance(releases.unpickled(release.root, "error"), paroed.InputError)
    points = releases.unpickled(release.root, "sweep")
    assert [point.summary()["budget"] for point in points] == [2, 3]
    if "read" in release.record["pickles"]:
        read = releases.unpickled(release.root, "read")
        assert np.array_equal(read.values[:], releases.numbers(6, 40))
        assert releases.unpickled(release.root, "score").snapshots == 3


@each("problems")
def test_a_problem_is_stored_as_it_was(release, name, tmp_path):
    stored = release.root / "results" / name
    result = dataclasses.replace(paroed.load_result(stored), problem=release.problems[name])
    result.save(tmp_path)
    now, then = (tomllib.loads((at / "problem.toml").read_text()) for at in (tmp_path, stored))
    assert now == then


@each("problems")
def test_a_sweep_keeps_its_fingerprints_and_solves_nothing_again(release, name):
    folder, solved = release.root / "sweeps" / name, []
    points = releases.sweep(release.problems[name], folder, lambda *point: solved.append(point))
    if then := release.record["problems"][name].get("points"):
        assert (points, solved) == (then, [])
    assert set(paroed.load_sweep(folder)["status"].values) <= {"optimal", "bounded"}


@each("pickles", "checkpoint-")
def test_a_checkpoint_is_resumed(release, name, tmp_path):
    problem, folder = release.problems[name], tmp_path / "out"
    shutil.copytree(release.root / "checkpoints" / name, folder)
    stored = np.load(next(folder.glob("checkpoint*.npy")))
    at_once = solve_into(folder, problem, Team(), lambda: True)
    assert not [warning for warning in at_once.warnings if "afresh" in warning]
    if name == "search":
        reached = paroed.evaluate(problem, np.flatnonzero(stored)).objective
        assert at_once.design.objective <= reached * (1 + 1e-9)
    else:
        assert at_once.weights == pytest.approx(stored, abs=1e-12)

    then = release.record["problems"][name]["summary"]["design"]["objective"]
    start = releases.unpickled(release.root, f"checkpoint-{name}")
    resumed = solve_into(folder, problem, Team(), lambda: False)
    for result in resumed, paroed.solve(problem, start=start):
        assert result.status in ("optimal", "bounded")
        assert result.design.objective <= then * (1 + 1e-6)


@each("exports")
def test_every_exported_name_imports(release, name):
    if wanted := release.record["exports"][name]:
        module = importlib.import_module(name)
        assert [one for one in wanted if not hasattr(module, one)] == []


def check_parameters(now, then, where):
    """Every call that was valid must be valid, and mean the same."""
    by_name = {parameter[0]: parameter for parameter in now}
    for place, (name, kind, default) in enumerate(then):
        assert name in by_name, f"{where} has lost {name}"
        if kind != "KEYWORD_ONLY":
            assert now[place][:2] == [name, kind], f"{where} has moved {name}"
        if default is not None:
            assert by_name[name][2] == default, f"{where} has another default for {name}"
    known = {parameter[0] for parameter in then}
    added = [one for one in now if one[0] not in known and not one[1].startswith("VAR")]
    assert [name for name, _, default in added if default is None] == [], where


@each("signatures")
def test_what_a_manual_showed_keeps_its_parameters_and_members(release, name):
    then, value = release.record["signatures"][name], releases.exported(name)
    if then["parameters"] is not None:
        check_parameters(releases.parameters(value), then["parameters"], name)
    members = releases.members(value)
    assert then["members"].keys() - members.keys() == set()
    for member, parameters in then["members"].items():
        if parameters is not None:
            check_parameters(members[member], parameters, f"{name}.{member}")
