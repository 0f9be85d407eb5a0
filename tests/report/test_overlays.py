"""What maps show beside their values, and how the Earth is drawn."""

import itertools

import numpy as np
import pytest

import paroed
from paroed.report.canvas import picture
from paroed.report.designs import DesignView, draw_chosen, plot_view

QUICK = paroed.Solver(max_nodes=0)
RANDOM = np.random.default_rng(0)


def chosen_panel(sites, budget=3, **options):
    model = paroed.Matrix(np.random.default_rng(1).standard_normal((len(sites), 5)), sites=sites)
    result = paroed.solve(paroed.Problem(model, budget, solver=QUICK, **options))
    figure = result.plot()
    figure.draw_without_rendering()
    return result, next(axes for axes in figure.axes if axes.get_title().startswith("Chosen"))


def overlapping(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_sensors_carry_their_names_without_covering_each_other():
    names = [f"Well {number}" for number in range(40)]
    result, axes = chosen_panel(paroed.Points(RANDOM.random((40, 2)), columns={"name": names}), 12)
    assert [text.get_text() for text in axes.texts] == [names[site] for site in result.selected]
    np.testing.assert_array_equal(
        [text.xy for text in axes.texts], axes.collections[-1].get_offsets()
    )
    assert not overlapping(axes.texts)


@pytest.mark.filterwarnings("error")
def test_names_in_other_scripts_are_left_to_the_browser():
    sites = paroed.Points(np.eye(3)[:, :2], columns={"name": ["東京", "القاهرة", "<b>"]})
    result = chosen_panel(sites)[0]  # which must draw with no glyph missing
    drawn = picture(plot_view(DesignView.of(result), draw_chosen), "")
    assert drawn.kind == "image/svg+xml"
    assert all(
        f">{name}</text>" in drawn.content.decode() for name in ("東京", "القاهرة", "&lt;b&gt;")
    )


@pytest.mark.parametrize(
    ("longitudes", "names"),
    [([170, -170, 178, -175], ()), ([350, 10, 358, 5], ()), ([0, 20, 8, 15], ("lat", "lon"))],
)
def test_the_earth_is_drawn_to_scale_and_is_not_cut_among_the_sites(longitudes, names):
    places = np.c_[longitudes, [55, 65, 58, 61]]
    sites = (
        paroed.Points(places[:, ::-1], names) if names else paroed.Points(places, geographic=True)
    )
    axes = chosen_panel(sites, 4)[1]
    west, east = axes.transData.transform(axes.collections[-1].get_offsets()[:2])
    np.testing.assert_allclose((east - west)[0] / (east - west)[1], 20 * 0.5 / 10, rtol=0.01)


def test_sites_without_data_differ_from_those_not_chosen():
    history, places = RANDOM.standard_normal((8, 6)), RANDOM.random((6, 2))
    history[:, [1, 4]] = np.nan
    figure = paroed.solve(paroed.Problem(paroed.Snapshots(history, sites=places), 2)).plot()
    axes = next(axes for axes in figure.axes if axes.get_title().startswith("Chosen"))
    (crosses,) = axes.lines
    np.testing.assert_array_equal(crosses.get_xydata(), places[[1, 4]])
    assert len(axes.collections[0].get_offsets()) == 4
    assert "no data" in [text.get_text() for text in figure.legends[0].texts]


def test_a_study_area_is_outlined():
    corners = [[0, 0], [1.2, 0], [0, 0.9], [0, 0]]
    axes = chosen_panel(paroed.Grid([(0, 1)] * 2, (6, 6)), within=corners)[1]
    np.testing.assert_array_equal(axes.lines[0].get_xydata()[:4], corners)
    assert axes.get_xlim()[1] >= 1.2


def test_long_coordinates_do_not_overlap():
    axes = chosen_panel(paroed.Grid([(4512000.1, 4512000.2), (0, 0.3)], (4, 4)))[1]
    assert len(axes.get_xticklabels()) >= 1 and not overlapping(axes.get_xticklabels())
