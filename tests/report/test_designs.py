"""What `Result.plot` draws, read back from the figure."""

import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import paroed
from paroed.parallel.launcher import mpiexec_command
from paroed.report.canvas import png
from paroed.report.designs import MAX_DOTS

QUICK = paroed.Solver(max_nodes=0)


def solved(sites, budget=4, count=None, field=None, **options):
    rows = np.random.default_rng(0).standard_normal((count or len(sites), 6))
    model = paroed.Matrix(rows, sites=sites, field=field)
    return paroed.solve(paroed.Problem(model, budget, solver=QUICK, **options))


def panels(figure):
    return [axes for axes in figure.axes if axes.get_title()]


def test_sectors_carry_their_weights_and_the_arrow_follows_the_wind(lidar):
    figure = lidar.plot()
    left, right = panels(figure)
    wedges = left.collections[0]
    np.testing.assert_array_equal(wedges.get_array(), lidar.weights)
    rims = [path.vertices[path.vertices[:, 1] == 1, 0] for path in wedges.get_paths()]
    np.testing.assert_allclose([rim.mean() for rim in rims], lidar.problem.model.angles)
    assert np.flatnonzero(right.collections[0].get_array()).tolist() == lidar.selected.tolist()
    arrow, *numbers = right.texts
    assert [int(text.get_text()) for text in numbers] == lidar.selected.tolist()
    heading = np.subtract(arrow.xy, arrow.xyann)
    np.testing.assert_allclose(heading / np.linalg.norm(heading), [0.6, 0.8])
    assert "relaxed weight" in [axes.get_ylabel() for axes in figure.axes]


def test_a_map_has_the_first_axis_across():
    grid = paroed.Grid([(0, 5), (10, 13)], (5, 3))
    result = solved(grid)
    left, right = panels(result.plot())
    image = left.images[0]
    assert list(image.get_extent()) == [0, 5, 10, 13] and image.origin == "lower"
    for (x, y), weight in zip(grid.at(np.arange(15)), result.weights, strict=True):
        assert image.get_array()[int(y - 10), int(x)] == weight
    np.testing.assert_array_equal(right.collections[0].get_offsets(), grid.at(result.selected))


@pytest.mark.parametrize(
    ("sites", "labels"),
    [
        (None, ["site number", "relaxed weight"]),
        (paroed.Points(np.linspace(0, 1, 12) ** 2, ["depth"]), ["depth", "relaxed weight"]),
        (paroed.Points(np.ones((12, 2)), ["east", "north"]), ["east", "north"]),
        (paroed.Grid([(0, 1), (2, 2)], (12, 1)), ["x", "y"]),
        (paroed.Grid([(0, 1)] * 3, (3, 2, 2)), ["x", "y"]),
    ],
    ids=["no coordinates", "line", "one place", "flat grid", "volume"],
)
def test_every_geometry_is_drawn_with_its_names(sites, labels):
    figure = solved(sites, count=12).plot()
    left, right = panels(figure)
    assert [left.get_xlabel(), left.get_ylabel()] == labels
    assert right.get_title() == "Chosen sites: 4 of 12"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_weights_that_are_not_rounded_stand_alone():
    result = solved(None, 1, count=12, prior=np.inf, rounding="none")
    (axes,) = panels(result.plot())
    stems = np.array(axes.collections[0].get_segments())
    np.testing.assert_array_equal(stems[:, 1], np.c_[np.arange(12), result.weights])


def test_names_are_not_read_as_mathematics_and_no_global_state_changes():
    before = dict(matplotlib.rcParams.copy().find_all("^(?!backend$)"))
    names = [r"$\broken{$", "cost in $ or US$ 深\x07"]
    figure = solved(paroed.Points(np.arange(24.0).reshape(12, 2), names)).plot()
    png(figure)  # mathematics would fail to parse
    assert panels(figure)[0].get_xlabel() == r"\$\broken{\$"
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend$)")) == before


def test_a_large_result_is_thinned(lidar):
    grid = paroed.Grid([(0, 1)] * 2, (900, 900))
    chosen = np.arange(0, grid.count, 3)
    large = replace(
        lidar,
        problem=paroed.Problem(paroed.Kernel("gravity", grid, grid), len(chosen)),
        design=replace(lidar.design, sensors=len(chosen)),
        weights=np.full(grid.count, 1 / 3),
        local_selected=chosen,
    )
    assert len(chosen) > MAX_DOTS
    for axes in panels(large.plot()):
        assert axes.images[0].get_array().shape == (300, 300) and not axes.collections
        np.testing.assert_allclose(axes.images[0].get_array(), 1 / 3)


ON_RANKS = """
import numpy as np
import paroed
from paroed.parallel.launcher import world
from paroed.report import thin
from paroed.report.designs import DesignView

thin.MAX_POINTS[2] = 50
random = np.random.default_rng(0)
for count in (2, 200):  # with an empty rank, and pooled
    sites = paroed.Points(random.random((count, 2)))
    model = paroed.Matrix(random.standard_normal((count, 3)), sites=sites)
    result = paroed.solve(paroed.Problem(model, 1), world())
    result.save("result")
    shared, alone = DesignView.of(result), DesignView.of(paroed.load_result("result"))
    assert result.team.size == 3 and shared.weights.pooled == (count > 50)
    np.testing.assert_allclose(shared.weights.values, alone.weights.values)
    np.testing.assert_array_equal(shared.sensors.places, sites.at(result.selected))
    assert result.plot().axes
"""


def test_ranks_draw_what_one_process_draws(tmp_path):
    command = [*mpiexec_command(3), sys.executable, "-c", ON_RANKS]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
