"""A matrix keeps its names, and what stands beside it does not become an unknown."""

import io

import numpy as np
import pandas as pd
import pytest
from support.histories import lines, spelled, wide

from paroed import InputError
from paroed.parallel import Team
from paroed.readers.data import read_dense, read_matrix, read_values

F = np.array([[4, 0, 1], [3, 1, 0], [0, 2, 0.5], [0.5, 0, 3]])
WELLS = ["Route 66 West", "Well 12 North", "5th Avenue", "Gate 7 East"]
UNKNOWNS = ["recharge", "storage", "leakage"]


def table(titles, lead, names=UNKNOWNS):
    return wide(titles, lead, names, F)


@pytest.mark.parametrize(
    ("content", "rows", "positions"),
    [
        (table(["obsnme"], lambda s: [WELLS[s]]), WELLS, None),
        (table(["node"], lambda s: [10 + 3 * s]), ["10", "13", "16", "19"], None),
        (table(["Pozo"], lambda s: [f"{s + 1}B"]), ["1B", "2B", "3B", "4B"], None),
        (table(["site", "year", "month"], lambda s: [WELLS[s], 2020, s + 1]), WELLS, None),
        (table([""], lambda s: [[2, 0, 3, 1][s]]), None, None),
        (table("xyz", lambda s: [s, 1, 2]), None, [3, 1, 2]),
        (
            table(["well", "Lat (deg)", "Lon (deg)", "elev"], lambda s: [WELLS[s], s, 9, 5]),
            WELLS,
            [9, 3],
        ),
    ],
)
def test_labels_and_positions_are_not_unknowns(content, rows, positions, saved):
    matrix = read_matrix(Team(), saved(content))
    np.testing.assert_array_equal(matrix.values[:], F)
    assert (spelled(matrix.row_names), spelled(matrix.column_names)) == (rows, UNKNOWNS)
    assert (matrix.sites and matrix.sites.at(np.array([3]))[0].tolist()) == positions


@pytest.mark.parametrize(
    "names", ["xyz", ["const", "x", "y"], ["x", "y", "xy"], ["node 1", "node 2", "well"]]
)
def test_unknowns_may_be_named_like_labels(names, saved, notes):
    np.testing.assert_array_equal(
        read_matrix(Team(), saved(table([], lambda s: [], names))).values[:], F
    )
    assert notes == []


def test_x_and_y_beside_one_unknown_must_be_explained(saved):
    content = table([], lambda s: [], ["x", "y", "theta"])
    with pytest.raises(InputError, match=r"ignore = \[\]"):
        read_matrix(Team(), saved(content))
    assert read_matrix(Team(), saved(content, ignore=[])).values.shape == (4, 3)


@pytest.mark.parametrize(("title", "cell"), [("cost", lambda s: 5), ("Pozo", lambda s: 5101 + s)])
def test_a_doubtful_unknown_is_pointed_out(title, cell, saved, notes):
    assert read_matrix(Team(), saved(table([title], lambda s: [cell(s)]))).values.shape == (4, 4)
    assert f'ignore = ["{title}"]' in notes[0]


def test_a_matrix_may_have_a_row_for_each_unknown(saved):
    content = pd.DataFrame(F.T, UNKNOWNS, WELLS).to_csv()
    matrix = read_matrix(Team(), saved(content, transpose=True))
    np.testing.assert_array_equal(matrix.values[:], F)
    assert (spelled(matrix.row_names), spelled(matrix.column_names)) == (WELLS, UNKNOWNS)


def test_the_option_site_names_the_rows(saved):
    matrix = read_matrix(Team(), saved(table(["k"], lambda s: [7 + s // 2]), site="k"))
    assert (matrix.grouped, spelled(matrix.row_names)) == (True, ["7", "7", "8", "8"])
    np.testing.assert_array_equal(matrix.values[:], F)


def test_complex_cells_are_read_as_people_and_programs_write_them(saved):
    values, by_numpy = np.array([[2, 2j], [2.5, 0], [1 + 1j, 1 - 1j]]), io.BytesIO()
    np.savetxt(by_numpy, values)
    for content in (
        "a,b\n2,2i\n2.5,0\n1+i,1 - 1i\n",
        by_numpy.getvalue(),
        pd.DataFrame(values).to_csv(),
    ):
        read = read_matrix(Team(), saved(content)).values
        assert np.iscomplexobj(read)
        np.testing.assert_array_equal(read[:], values)
        with pytest.raises(InputError, match="complex"):
            read_dense(Team(), saved(content))


def test_a_covariance_may_have_unknowns_of_any_name(saved):
    names = ["id", "x", "y", "mean"]
    matrix = read_dense(Team(), saved(pd.DataFrame(np.eye(4), names, names).to_csv()))
    np.testing.assert_array_equal(matrix.values, np.eye(4))
    assert spelled(matrix.row_names) == spelled(matrix.column_names) == names


@pytest.mark.parametrize(
    "content",
    [
        lines(zip(WELLS, [5, 2.5, 2, 3], strict=True)),
        lines(zip(WELLS, [5, "2,5", 2, 3], strict=True), "\t"),
        lines([WELLS, [5, 2.5, 2, 3]]),
        lines([["Cost", "Well"], *zip([5, 2.5, 2, 3], WELLS, strict=True)], ";"),
    ],
)
def test_values_keep_names_that_hold_spaces_and_digits(content, saved):
    costs = read_values(Team(), saved(content), ["cost"])
    assert (spelled(costs.row_names), spelled(costs.values)) == (WELLS, [5, 2.5, 2, 3])


def test_a_first_name_without_its_value_is_no_header(saved):
    with pytest.raises(InputError, match="line 1 has no value"):
        read_values(Team(), saved("Alder,\nBirch,2\nCedar,3\n"))


def test_only_a_variance_may_be_infinite(saved):
    assert read_values(Team(), saved("1\ninf\n"), infinite=True).values[1] == np.inf
    with pytest.raises(InputError, match="finite"):
        read_values(Team(), saved("1\ninf\n"))


@pytest.mark.parametrize(
    "option", [{"time": "a"}, {"value": "a"}, {"member": "a"}, {"variable": ["a"]}]
)
def test_an_option_that_cannot_be_heeded_is_refused(option, saved):
    with pytest.raises(InputError, match=next(iter(option))):
        read_matrix(Team(), saved("a,b\n1,2\n", **option))
