"""Names, shapes and places give the right answer where each rank reads only its part."""

import numpy as np
import pytest
from support.named_cases import CASES, check, check_wind, wind, write_files

import paroed
from paroed.parallel import Team

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from mpi4py import MPI

    def write():
        write_files(made := tmp_path_factory.mktemp("cases"))
        return made

    if MPI.COMM_WORLD.size != 3:
        pytest.skip("on 3 ranks the shares are uneven, and some are empty")
    return Team(MPI.COMM_WORLD).on_root(write)


@pytest.mark.parametrize("name", CASES)
def test_the_right_answer(name, folder, comm):
    check(CASES[name], folder, comm)


def test_unknowns_of_several_variables_are_shared_out_apart_from_their_sites(folder, comm):
    problem, readings = check_wind(folder, comm).problem, np.array([[1.0, 2.0], [0.5, -1.0]])
    posterior = paroed.infer(problem, [1, 4], readings, comm)
    fields, rows = wind().reshape(-1, 10), [2, 3, 8, 9]
    mean, prior = fields.mean(axis=0), np.cov(fields.T)
    step = np.linalg.solve(
        prior[np.ix_(rows, rows)] + 0.1 * np.eye(4), readings.ravel() - mean[rows]
    )
    np.testing.assert_allclose(Team(comm).join(posterior.mean), mean + prior[:, rows] @ step)


def test_readings_and_layouts_go_by_name(folder, comm):
    problem = paroed.load_problem(folder / "wells-sites-sorted.toml", comm=comm)
    wells = ["Pier 4 South", "Well 12 North"]
    assert paroed.evaluate(problem, wells, comm).objective == pytest.approx(0.548532, abs=6e-7)
    named = paroed.infer(problem, wells, [-1.0, 3.0], comm)
    np.testing.assert_allclose(named.mean, paroed.infer(problem, [1, 2], [3.0, -1.0], comm).mean)
