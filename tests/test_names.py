"""Which names match, and what is said where they do not."""

import numpy as np
import pytest

from paroed import InputError, Matrix
from paroed.labelled import Labelled
from paroed.names import Axis, name_titles, order_of, site_names, site_numbers
from paroed.notes import collect_notes

WELLS = ["Well 12 North", "Pier 4 South", "Gate 7 East"]


def joined(theirs, ours=WELLS, **options):
    axes = (Axis(file, len(names), np.array(names)) for file, names in (("b", theirs), ("a", ours)))
    with collect_notes() as notes:
        order = order_of(*axes, **options)
    return None if order is None else order.tolist(), " ".join(notes)


def model(**labels):
    return Matrix(np.eye(3), labels=labels)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (["Gate 7 East", "Well 12 North", "Pier 4 South"], WELLS),
        (["gate_7_east", "WELL  12 NORTH", "Pier.4.South"], WELLS),
        (["30", "7.0", "0"], ["007", "000", "030"]),
        (["b", "a", "A"], ["a", "A", "b"]),
        (["15", "-1.50", "1.5"], ["-1.5", "1.5", "15"]),
    ],
)
def test_names_decide(theirs, ours):
    assert joined(theirs, ours) == ([1, 2, 0], "")


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        (["Gate 7 East", "Well 12 North"], "b lacks 'Pier 4 South'"),
        (["Well 12 North", "Pier 5 South", "Gate 7 East"], "a lacks 'Pier 5 South'.*did you mean"),
        (["Pier 4 Suoth", "Well 12 North", "Gate 7 East"], "b lacks 'Pier 4 South'"),
        (["Well 12 North", "Quay", "Gate 7 East"], "b lacks 'Pier 4 South'; a lacks 'Quay'"),
        ([*WELLS, "Gate 7 East"], "b repeats 'Gate 7 East'"),
        ([*WELLS, "Quay"], "a lacks 'Quay'"),
        (["p", "q"], "no name in common, and have 3 and 2 sites"),
    ],
)
def test_names_that_partly_match_or_repeat_are_listed(theirs, message):
    with pytest.raises(InputError, match=message):
        joined(theirs)


def test_what_is_assumed_is_said():
    order, said = joined(["Quay", *WELLS], spare=True)
    assert order == [1, 2, 3] and "also has 'Quay'" in said
    order, said = joined(["V1", "V2", "V3"])
    assert order is None and "no name in common" in said
    order, said = joined(["Well 12 North", "Pier 4 Suoth", "Gate 7 East"])
    assert order is None and "'Pier 4 South' where b has 'Pier 4 Suoth'" in said


def test_row_numbers_are_names_where_all_match_or_the_titles_do():
    assert joined(["3", "1", "2"], ["1", "2", "3"]) == ([1, 2, 0], "")
    assert joined(["0", "1", "2"], ["1", "2", "3"]) == (None, "")
    assert "only partly match" in joined(["3", "9", "2"], ["1", "2", "3"])[1]
    ours, theirs = (Axis("a", 3, labels={"ID": np.array(ids)}) for ids in ([1, 2, 3], [3, 9, 2]))
    with pytest.raises(InputError, match="lacks '1'"):
        order_of(theirs, ours)


def test_any_column_of_names_may_serve():
    labels = {"depth": ["3", "1.5", "2"], "soil": ["clay", "clay", "sand"], "StationID": [7, 9, 8]}
    table = {title: np.array(cells) for title, cells in (labels | {"Name": WELLS}).items()}
    assert name_titles(table) == ["Name", "StationID"]
    order = order_of(Axis("b", 3, labels=table), Axis("a", 3, np.array(["8", "7", "9"])))
    assert order.tolist() == [2, 0, 1]
    assert site_names(model(**table)).tolist() == WELLS
    assert site_numbers(model(**table), ["gate 7 east", 0, "9"]).tolist() == [2, 0, 1]


def test_whole_numbers_are_names_only_where_they_cannot_be_site_numbers():
    assert site_numbers(model(id=[5101, 5108, 5115]), [5115, 5101]).tolist() == [2, 0]
    assert site_numbers(model(id=[1, 2, 3]), [1, "1"]).tolist() == [1, 0]
    with pytest.raises(InputError, match="from 0 to 2; to give names, put them in quotes"):
        site_numbers(model(id=[1, 2, 3]), [1, 3])


@pytest.mark.parametrize(
    ("names", "given", "message"),
    [
        (WELLS, ["Gate 7"], "did you mean Gate 7 East"),
        (WELLS, ["Quay"], "the sites are 'Well 12 North'"),
        (["a", "b", "a"], ["a"], "several sites have that name"),
        (None, ["a"], "the sites have no names"),
        (WELLS, [True], "not true or false"),
        (WELLS, [True, "Gate 7 East"], "not true or false"),
        (WELLS, [[0], [1, 2]], "flat list"),
    ],
)
def test_sites_that_cannot_be_found_are_named(names, given, message):
    with pytest.raises(InputError, match=message):
        site_numbers(model(**{"name": names} if names else {}), given)


def test_the_names_in_a_file_outrank_its_stale_numbers():
    listing = Labelled(np.array([0, 1]), name="old.csv", row_names=np.array(WELLS[:0:-1]))
    with pytest.warns(UserWarning, match="old.csv numbers its sites otherwise"):
        assert site_numbers(model(name=WELLS), listing).tolist() == [2, 1]
    assert site_numbers(model(), listing).tolist() == [0, 1]


def test_numbers_in_a_file_that_might_be_names_are_spoken_of():
    stations = model(id=[1, 2, 3])
    assert site_numbers(stations, Labelled(np.array([1, 3]))).tolist() == [0, 2]
    with pytest.warns(UserWarning, match="counting the sites from 0"):
        assert site_numbers(stations, Labelled(np.array([1, 2]))).tolist() == [1, 2]
