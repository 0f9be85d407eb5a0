"""A kind of model that the package does not know, whole in this one file."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest

import paroed
from paroed import InputError, Key, Model, ModelKind, Problem, values
from paroed.checks import positive, whole
from paroed.cli import main
from paroed.factors import RowFactor
from paroed.models import kinds
from paroed.models.base import LowRank, as_model
from paroed.models.products import Tiled, unit_rows


@dataclass(frozen=True, eq=False)
class Waves(Model):
    """The unknowns are the amplitudes of sine waves, each of which a sensor sees with a gain."""

    sites: Any
    waves: int
    period: float = 1.0
    gains: Any = None
    shape: Any = None

    @property
    def site_count(self):
        return self.sites.count

    @property
    def unknowns(self):
        return self.waves

    def rows(self, sites):
        phases = self.sites.at(np.asarray(sites, int)) * np.arange(1, self.waves + 1) / self.period
        gains = 1.0 if self.gains is None else np.ravel(self.gains)
        return (self.shape or np.sin)(np.pi * phases) * gains

    def low_rank(self, team, accuracy):
        factor = RowFactor(team, self.rows(team.share(self.site_count))[:, None])
        return LowRank(factor, unit_rows(self.waves), self.waves, times=1)


KEYS = {
    "model.waves": Key(whole, required=True),
    "model.period": Key(positive),
    "model.gains": Key(values.MATRIX, names="file"),
    "model.shape": Key(values.TEXT, names="function"),
}
WAVES = ModelKind("waves", Waves, KEYS, sites="required")


class WavesByProducts(Waves):
    """The same model, offered as a process alone."""

    has_rows, process_source, low_rank = False, "products", Model.low_rank

    def products(self, team):
        own = self.rows(team.share(self.site_count))
        return Tiled(team, "F", (self.site_count, 1, self.waves), lambda *tile: own[tile])


@pytest.fixture(autouse=True)
def registered():
    paroed.register_model(WAVES)
    yield
    unregister()


def unregister():
    kinds.KINDS.pop("waves", None)
    kinds._index_keys()


def square(phase):
    return np.sin(phase) ** 2


X, GAINS = np.linspace(0.03, 0.9, 9)[:, None] ** 1.5, np.array([3.0, 1.0, 2.0])
MODEL = Waves(paroed.Points(X), 3, period=1.25, gains=GAINS, shape=square)
FILE = """
[model]
kind = "Waves"
waves = 3
period = 1.25
gains = "gains.npy"
shape = "shapes.py:square"
[sites]
file = "sites.npy"
[noise]
variance = 0.5
[design]
budget = 2
"""


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    np.save(tmp_path / "sites.npy", X)
    (tmp_path / "shapes.py").write_text("import numpy\nsquare = lambda x: numpy.sin(x) ** 2\n")
    (tmp_path / "waves.toml").write_text(FILE)
    return tmp_path / "waves.toml"


def total_variance(sites, period=1.25):
    rows = np.sin(np.pi * X[list(sites)] * [1, 2, 3] / period) ** 2 * GAINS
    return np.trace(np.linalg.inv(np.eye(3) + rows.T @ rows / 0.5))


def best(period=1.25):
    return list(min(itertools.combinations(range(9), 2), key=lambda s: total_variance(s, period)))


def check(result):
    assert result.selected.tolist() == best()
    assert result.design.objective == pytest.approx(total_variance(best()))
    assert paroed.evaluate(result.problem, [0, 4]).objective == pytest.approx(
        total_variance([0, 4])
    )


def test_it_is_solved_saved_and_loaded_from_python(tmp_path):
    result = paroed.solve(Problem(MODEL, 2, noise=0.5))
    check(result)
    result.save(tmp_path / "out")
    loaded = paroed.load_result(tmp_path / "out")
    assert isinstance(loaded.problem.model, Waves)
    check(loaded)
    assert loaded.infer().variance.sum() == pytest.approx(total_variance(best()))

    paroed.solve(Problem(replace(MODEL, gains=None), 2)).save(tmp_path / "out")
    assert not list((tmp_path / "out").glob("*gains*"))


def test_it_is_solved_saved_and_loaded_from_a_problem_file(file, tmp_path):
    assert main(["solve", str(file), "--out", str(tmp_path / "out")]) == 0
    check(paroed.load_result(tmp_path / "out"))


def test_its_keys_are_swept_and_varied_in_scenarios(file, tmp_path):
    points = paroed.run_points(file, tmp_path / "sweep", [{"model.period": p} for p in (0.7, 2)])
    chosen = [paroed.load_result(point.folder).selected.tolist() for point in points]
    assert chosen == [best(0.7), best(2)]

    scenarios = [paroed.Scenario(replace(MODEL, period=period)) for period in (0.7, 2.0)]
    paroed.solve(Problem(MODEL, 2, scenarios=scenarios)).save(tmp_path / "out")
    loaded = paroed.load_result(tmp_path / "out").problem
    assert [scenario.model.period for scenario in loaded.scenarios] == [0.7, 2.0]


def test_a_model_may_offer_a_process_and_no_rows():
    problem = Problem(WavesByProducts(**vars(MODEL)), 2, noise=0.5)
    result = paroed.solve(problem)
    check(result)
    assert result.infer().variance.sum() == pytest.approx(total_variance(best()))
    with pytest.raises(InputError, match="needs the relaxation"):
        paroed.solve(replace(problem, criterion="E"))


def test_a_subclass_is_saved_as_its_base_only_if_it_is_the_same_model(tmp_path):
    class Named(Waves):
        def title(self):
            return "waves"

    class Doubled(Waves):
        def rows(self, sites):
            return 2 * super().rows(sites)

    def loaded(kind):
        paroed.solve(Problem(kind(**vars(MODEL)), 2, noise=0.5)).save(tmp_path)
        return paroed.load_result(tmp_path)

    check(loaded(Named))
    with pytest.raises(InputError, match=r"Python object \(Doubled\)"):
        loaded(Doubled).infer()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"shape": lambda phase: phase}, "model.shape was a function that cannot be imported"),
        ({"period": np.array([1.0, 2.0, 3.0])}, "model.period must be"),
    ],
)
def test_what_no_file_can_hold_is_said_and_the_layout_is_kept(tmp_path, change, reason):
    result = paroed.solve(Problem(replace(MODEL, **change), 2))
    result.save(tmp_path / "out")
    loaded = paroed.load_result(tmp_path / "out")
    assert loaded.selected.tolist() == result.selected.tolist()
    with pytest.raises(InputError, match=reason):
        paroed.evaluate(loaded.problem, [0])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.period=-1", "model.period must be"),
        ("model.periods=1", "did you mean .?model.period"),
        ("model.sectors=3", 'does not apply to model.kind = "waves", only to lidar'),
        ("field.coordinates=plane", 'does not apply to model.kind = "waves"'),
        ("model.kind=ripples", "model.kind must be one of .*waves, not 'ripples'"),
    ],
)
def test_its_keys_are_checked(file, setting, message):
    with pytest.raises(InputError, match=message):
        paroed.load_problem(file, [setting])


def test_a_required_key_is_asked_for(file):
    file.write_text(FILE.replace("waves = 3", ""))
    with pytest.raises(InputError, match=r"model\.waves is missing"):
        paroed.load_problem(file)


def test_a_kind_that_is_not_registered_is_an_error(file):
    unregister()
    with pytest.raises(InputError, match=r"not 'Waves'.*register_model"):
        paroed.load_problem(file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"keys": dict(list(KEYS.items())[:3])}, "no key for the argument shape of Waves"),
        ({"sites": None}, "no key for the argument sites of Waves"),
        ({"keys": KEYS | {"model.phase": Key(positive)}}, "Waves has no argument phase"),
        ({"keys": KEYS | {"design.waves": Key(whole)}}, "cannot have a key 'design.waves'"),
        ({"keys": KEYS | {"model.file": Key(whole, argument="waves")}}, "model.file names a file"),
        ({"name": "Matrix"}, '"matrix" already'),
        ({"name": "matrix"}, '"matrix" already'),
        ({"name": "ripples"}, 'Waves is already the kind "waves"'),
        ({"model": dict}, "needs a subclass of Model"),
    ],
)
def test_a_faulty_kind_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        paroed.register_model(replace(WAVES, **change))


def test_a_model_with_only_the_documented_members_gets_the_defaults():
    class Plain:
        site_count, sites, field, labels = 3, None, paroed.Grid([(0, 1)], [5]), {}
        name, history = "mine", "an attribute with a meaning of its own"

    plain = Plain()
    model = as_model(plain)
    assert (model.name, model.unknowns, model.history, model.has_rows) == ("mine", 5, None, True)
    assert Problem(plain, 1).model is plain
