"""DataFrames and Series are read by the same rules as files."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.histories import DAYS, NAMES, VALUES, spelled

import paroed
from paroed import InputError

FRAME = pd.DataFrame(VALUES, pd.to_datetime(DAYS), NAMES)
FORMS = {
    "dates as the index": lambda: FRAME,
    "dates as a column": lambda: FRAME.tz_localize("UTC").reset_index(names="when"),
    "periods": FRAME.to_period,
    "seconds": lambda: FRAME.set_axis(np.arange(8) * 3600),
    "split dates": lambda: FRAME.assign(DOY=FRAME.index.day_of_year, year=2024),
    "nullable": lambda: FRAME.astype("Float64"),
    "Arrow's types": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "numbers as text": lambda: FRAME.astype(str),
    "a row for each site": lambda: FRAME.T,
    "stacked": FRAME.stack,
    "melted": lambda: FRAME.reset_index().melt("index").astype({"variable": "category"}),
    "pivoted": lambda: FRAME.reset_index().melt("index").pivot(index="index", columns="variable"),
    "described": lambda: pd.concat([FRAME, FRAME.describe()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_of_any_form_gives_the_history(form):
    history = paroed.read(FORMS[form](), "snapshots")
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert spelled(history.column_names) == NAMES


@pytest.mark.parametrize(
    "frame", [FRAME.astype("Float64").mask(FRAME == 9.7), FRAME.replace(9.7, "M")]
)
def test_gaps_of_any_type_are_nan(frame):
    values = paroed.read(frame, "snapshots").values
    np.testing.assert_array_equal(values, np.where(VALUES == 9.7, np.nan, VALUES))


def test_a_few_words_among_numbered_sites_are_sites():
    history = paroed.read(FRAME.set_axis(["10", "11", "21", "Lake"], axis=1).T, "snapshots")
    assert spelled(history.column_names) == ["10", "11", "21", "Lake"]


def test_a_stand_in_for_an_array_stays_unread_and_keeps_its_mask():
    class Field:
        shape, reads = (8, 2, 2), 0

        def __getitem__(self, part):
            self.reads += 1
            return np.ma.masked_equal(VALUES, 9.7).reshape(self.shape)[part]

    values = paroed.read(field := Field(), "snapshots").values
    assert field.reads == 0
    assert np.argwhere(values[:, 1:].mask).tolist() == [[2, 0]]


def test_a_default_index_and_header_are_no_names():
    matrix = paroed.read(pd.DataFrame(VALUES).iloc[::-1], "matrix")
    assert (matrix.row_names, matrix.column_names) == (None, None)


def test_variables_are_joined_by_name():
    history = paroed.read({"u": FRAME, "v": -FRAME.iloc[::-1, ::-1]}, "snapshots")
    np.testing.assert_array_equal(history.values[:], np.stack([VALUES, -VALUES], 2))


@pytest.mark.parametrize("values", [pd.Series([1, 2], [21, 10]), {21: 1, 10: 2}])
def test_values_have_the_names_of_their_keys(values):
    costs = pickle.loads(pickle.dumps(paroed.read(values, "values")))
    assert (spelled(costs.values), spelled(costs.row_names)) == ([1, 2], ["21", "10"])


def test_refusals_give_the_option_as_python_takes_it():
    frame = FRAME.T.set_axis(list("abcdefgh"), axis=1).rename_axis("station")
    with pytest.raises(InputError, match=r'paroed.read\(..., "snapshots", transpose=True\)'):
        paroed.read(frame, "snapshots")
    with pytest.raises(InputError, match="did you mean transpose"):
        paroed.read(frame, "snapshots", transposed=True)


def test_plain_arrays_and_short_tables_load_no_heavy_library(saved):
    script = (
        "import sys, numpy, paroed; paroed.read(numpy.eye(3), 'snapshots');"
        "paroed.read(sys.argv[1], 'matrix');"
        "assert not {'pandas', 'xarray', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, saved("a,b\n1,2\n").path], check=True)
