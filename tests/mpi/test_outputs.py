"""Files, tables and scores are the same from any number of ranks, some with no sites."""

import numpy as np
import pytest

import paroed

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]

PAST = np.random.default_rng(0).standard_normal((14, 3)) * [1, 2, 3]
SITES = paroed.Points(
    [[179, 0], [185, 2], [170, 5]], columns={"name": list("abé")}, geographic=True
)
PROBLEM = paroed.Problem(
    paroed.Snapshots(PAST[:10], sites=SITES), 2, solver=paroed.Solver(validation=False)
)


def test_ranks_write_and_tabulate_what_one_process_does(comm, tmp_path):
    folder = comm.bcast(tmp_path)
    shared, alone = paroed.solve(PROBLEM, comm), paroed.solve(PROBLEM)
    shared.save(folder / "shared")
    alone.save(tmp_path / "alone")
    for name in ("selected.csv", "selected.geojson"):
        assert (folder / "shared" / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()
    loaded = paroed.load_result(folder / "shared", comm)
    for table in ("selected", "worth"):
        assert loaded.to_frame(table).round(6).equals(alone.to_frame(table).round(6))
    np.testing.assert_allclose(
        *(list(vars(one.score(PAST[10:])).values()) for one in (shared, alone))
    )
    posterior, expected = (one.infer(PAST[10:, alone.selected]) for one in (shared, alone))
    posterior.save(folder / "posterior")
    np.testing.assert_allclose(np.load(folder / "posterior" / "mean.npy"), expected.mean)
    np.testing.assert_allclose(posterior.to_xarray()["mean"], expected.mean)
    if comm.rank == 0:  # alone, so it must not wait for the others
        assert str(shared).startswith("This layout is proven optimal")
