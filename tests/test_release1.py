"""Programs written against release 1 run unchanged. Each test here also passes on that release."""

import importlib
import pickle

import numpy as np
import pytest

import paroed

EXPORTED = {
    "cli": "main",
    "constraints": "Limits",
    "criteria": "Criterion Determinant Eigenvalue Slope Trace",
    "factors": "ChebyshevFactor Factor Generated RowFactor ScaledFactor",
    "files.problem_file": (
        "build_problem input_files load_problem parse_value plain_data read_document "
        "with_paths with_values"
    ),
    "models": "Chebyshev Kernel Lidar Matrix Snapshots",
    "models.advection": "Advection",
    "models.base": "Accuracy LowRank Model",
    "parallel": "Team",
    "posterior": "Posterior infer simulate",
    "priors": "Belief Isotropic Prior prior_of",
    "report": "plot_result write_report",
    "result": "Checkpoint Design Evaluation Progress Result",
    "rounding": "Layout round_weights",
    "solvers": "Certified Monitor Relaxation relax",
    "sweep": "Point Sweep is_sweep load_sweep read_sweep run_points run_sweep",
}

ROWS = np.array([[10.0, 0], [9, 0], [0, 1]])


@pytest.mark.parametrize("path", EXPORTED)
def test_every_exported_name_imports(path):
    module = importlib.import_module(f"paroed.{path}")
    assert [name for name in EXPORTED[path].split() if not hasattr(module, name)] == []


@pytest.mark.parametrize("path", ["constraints", "criteria", "priors", "rounding", "solvers"])
def test_a_star_import_gives_the_old_names(path):
    names = {}
    exec(f"from paroed.{path} import *", names)
    assert set(EXPORTED[path].split()) <= names.keys()


class OwnModel:
    site_count, sites, field = 3, None, None

    @property
    def labels(self):
        return {}

    def low_rank(self, team, accuracy):
        from paroed.factors import RowFactor
        from paroed.models.base import LowRank

        share = team.share(3)
        factor = RowFactor(team, ROWS[share.start : share.stop, None])
        return LowRank(factor, lambda numbers: np.eye(2)[numbers], 2, 1)


def test_a_model_of_ones_own_is_solved_saved_and_inferred(tmp_path):
    problem = paroed.Problem(OwnModel(), 2)
    result = paroed.solve(problem)
    assert result.selected.tolist() == [0, 2]
    assert result.design.objective == pytest.approx(1 / 101 + 1 / 2)
    assert paroed.evaluate(problem, [1]).objective == pytest.approx(1 / 82 + 1)
    assert paroed.infer(problem, [0, 2]).variance == pytest.approx([1 / 101, 1 / 2])
    result.save(tmp_path / "own")
    loaded = paroed.load_result(tmp_path / "own")
    assert isinstance(loaded, paroed.Result)
    assert loaded.selected.tolist() == [0, 2]
    assert loaded.plot().axes


def test_a_criterion_of_ones_own_keeps_its_methods():
    from paroed.criteria import Criterion, Slope, Trace

    class Total(Criterion):
        offset = 0.0

        def pair_change(self, k1, k2):
            return -k2[1]

        def _loss(self, inverse_root, information):
            return np.square(inverse_root).sum(axis=(-2, -1))

        def _slope(self, inverse_root, information, smoothing):
            return Slope(inverse_root, inverse_root @ inverse_root.T, slack=0.0)

    class Counted(Trace):
        calls = 0

        def _slope(self, *given):
            self.calls += 1
            return super()._slope(*given)

    information, own = ROWS.T @ ROWS, Total(prior=True, weak=False)
    assert own.loss(information) == pytest.approx(1 / 182 + 1 / 2)
    assert own.slope(information).root == pytest.approx(np.diag([1 / 182, 1 / 2]))
    assert own.slope_of_rows(ROWS).along(information) == pytest.approx(181 / 182**2 + 1 / 4)
    counted = Counted(np.eye(2), 0.0, prior=True, weak=False)
    assert counted.slope(information).root == pytest.approx(own.slope(information).root)
    assert counted.calls == 1


def test_limits_keep_their_members():
    from paroed.constraints import Limits
    from paroed.parallel import Team

    limits = Limits(paroed.Problem(paroed.Matrix(ROWS), 2, required=[1]), Team(), None)
    assert (limits.room.tolist(), limits.free.tolist()) == ([1], [True, False, True])
    assert limits.slack == pytest.approx([2e-12])
    assert limits.charges(prices=np.array([3.0]), sites=slice(None)) == 3


def test_the_solver_and_the_rounding_run_by_their_old_names():
    from paroed.rounding import round_weights
    from paroed.solvers import Certified, Monitor, Relaxation, relax

    from paroed.parallel import Team
    from paroed.solve import relaxation_of

    problem, team = paroed.Problem(paroed.Matrix(ROWS), 2), Team()
    relaxation, monitor = relaxation_of(problem, team), Monitor(team, problem.solver)
    relaxation = Relaxation(relaxation.task, relaxation.limits, relaxation.free)
    state = relax(relaxation, monitor)
    assert isinstance(state, Certified)
    assert state.gap < 1e-6 < state.prices[0]
    assert relaxation.certify(state.weights).slope.root == pytest.approx(state.slope.root)
    assert round_weights(relaxation, state, monitor).chosen.tolist() == [True, False, True]


def test_a_pickled_record_opens():
    stored = b"cparoed.result\nEvaluation\n(F1.5\nF0.5\ntR."
    assert pickle.loads(stored) == paroed.Evaluation(1.5, 0.5)
