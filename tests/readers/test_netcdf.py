"""netCDF and DataArrays by the CF conventions, from any thread."""

import gc
from concurrent.futures import ThreadPoolExecutor

import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from support.histories import DAYS, NAMES, VALUES, spelled

import paroed
from paroed import InputError
from paroed.readers import netcdf

GRID, TIMES = VALUES.reshape(8, 2, 2), np.array(DAYS, "M8[ns]")
LAST = GRID.transpose(1, 2, 0)
MESH = {"lat": [50.0, 51], "lon": [3.0, 4]}
LAT, LON = np.array([[1.0, 2], [3, 4]]), np.array([[5.0, 6], [7, 8]])
NORTH, EAST = {"units": "degrees_north"}, {"standard_name": "longitude"}


@pytest.fixture(params=["NETCDF4", "NETCDF3_64BIT", "in memory"])
def read(request, tmp_path):
    def save_and_read(variables, coordinates=None, kind="snapshots", **options):
        data = xr.Dataset(variables, coordinates)
        if request.param != "in memory":
            data.to_netcdf(tmp_path / "f.h5", format=request.param, engine="netcdf4")
            data = tmp_path / "f.h5"
        return paroed.read(data, kind, **options)

    return save_and_read


@pytest.mark.parametrize(
    ("name", "coordinates"),
    [
        ("valid_time", {}),
        ("c", {"c": ("c", np.arange(8), {"axis": "T"})}),
        ("c", {"c": ("c", np.arange(8), {"standard_name": "time"})}),
        ("c", {"c": ("c", np.arange(8), {"units": "months since 2000-01-01"})}),
        ("obs", {"when": ("obs", TIMES)}),
        ("realization", {}),
    ],
)
def test_time_is_found_wherever_it_stands(name, coordinates, read, notes):
    history = read({"t": (("lat", "lon", name), LAST)}, MESH | coordinates)
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert history.sites.at(np.array([1, 2])).tolist() == [[50, 4], [51, 3]]
    assert notes == []


def test_an_unclear_time_must_be_named(read):
    variables = {"t": (("x", "a", "b"), LAST)}
    with pytest.raises(InputError, match="none is evidently the time"):
        read(variables)
    np.testing.assert_array_equal(read(variables, time="b").values[:], VALUES)


def test_stations_keep_their_names_and_positions(read):
    history = read(
        {
            "o3": (("s", "time"), VALUES.T),
            "b": ("s", LAT.ravel(), NORTH),
            "lon": ("s", LON.ravel()),
        },
        {
            "code": ("s", NAMES, {"cf_role": "timeseries_id"}),
            "time": TIMES,
            "since": ("s", TIMES[:4]),
        },
    )
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert (spelled(history.column_names), spelled(history.row_names)) == (NAMES, DAYS)
    assert history.sites.names == ("lon", "latitude")
    assert history.sites.at(np.array([1])).tolist() == [[6, 2]]


@pytest.mark.parametrize(
    "coordinates",
    [
        {"nav_lat": (("y", "x"), LAT), "nav_lon": (("x", "y"), LON.T), "x": [0, 1], "y": [0, 1]},
        {"b": (("y", "x"), LAT, NORTH), "l": (("y", "x"), LON, EAST)},
        {"XLAT": (("time", "y", "x"), [LAT] * 8), "XLONG": (("time", "y", "x"), [LON] * 8)},
    ],
)
def test_a_curvilinear_grid_keeps_its_positions(coordinates, read):
    sites = read({"t": (("time", "y", "x"), GRID)}, coordinates).sites
    assert sites.at(np.arange(4)).tolist() == [[5, 1], [6, 2], [7, 3], [8, 4]]


def test_one_sensor_reads_several_variables(read):
    variables = {"u": (("time", "s"), VALUES), "v": (("s", "time"), -VALUES.T)}
    history = read(variables, {"s": NAMES}, variable=["u", "v"])
    np.testing.assert_array_equal(history.values[:, 1:3], np.stack([VALUES, -VALUES], 2)[:, 1:3])
    staggered = {"u": (("time", "x"), VALUES), "v": (("time", "xv"), VALUES)}
    with pytest.raises(InputError, match="same times and sites"):
        read(staggered, {"x": np.arange(4.0), "xv": np.arange(4) + 0.5}, variable=["u", "v"])


def test_an_axis_that_is_not_space_is_pointed_out(read, notes):
    read({"wind": (("time", "station", "component"), GRID)})
    assert "'component' is not space" in notes.pop()
    ensemble = {"t": (("member", "time", "x"), VALUES.reshape(2, 4, 4))}
    read(ensemble)
    assert 'time=["time", "member"]' in notes.pop()
    np.testing.assert_array_equal(read(ensemble, time=["member", "time"]).values[1:7], VALUES[1:7])


def test_a_matrix_has_its_sites_first(read):
    coordinates = {"parameter": list("abcdefgh"), "site": NAMES}
    matrix = read({"J": (("parameter", "site"), VALUES)}, coordinates, "matrix")
    np.testing.assert_array_equal(matrix.values[:], VALUES.T)
    assert (spelled(matrix.row_names), spelled(matrix.column_names)) == (NAMES, list("abcdefgh"))


def test_packing_and_every_kind_of_gap_as_the_netcdf_library_reads_them(tmp_path, notes):
    packed = np.round((VALUES - 10) * 10).astype("i2")
    packed[0], packed[1, 0] = [-32767, -30000, 500, -500], -29999
    attributes = {"scale_factor": 0.1, "add_offset": 10.0, "valid_range": np.int16([-400, 400])}
    with netCDF4.Dataset(tmp_path / "f.dat", "w") as file:
        axes = [file.createDimension(*axis).name for axis in (("time", 9), ("x", 4))]
        for name, more in ("a", attributes), ("b", {"missing_value": np.int16([-30000, -29999])}):
            variable = file.createVariable(name, "i2", axes)
            variable[:8] = packed  # the last time is never written
            variable.setncatts(more)
    for name in "ab":
        with netCDF4.Dataset(tmp_path / "f.dat") as file:
            expected = file[name][:].astype(float).filled(np.nan)
        values = paroed.read(tmp_path / "f.dat", "snapshots", variable=name).values[:]
        np.testing.assert_allclose(values, expected, rtol=1e-15)
    assert notes == []


def test_plain_hdf5_follows_the_conventions_too(tmp_path):
    with h5py.File(tmp_path / "f.nc", "w") as file:
        data = file.create_dataset("o3", data=np.round(VALUES.T * 10).astype("i2"))
        data.attrs["scale_factor"] = 0.1
        for axis, (name, values) in enumerate({"station": NAMES, "time": np.arange(8)}.items()):
            file[name] = values
            data.dims[axis].attach_scale(file[name])
    with h5py.File(tmp_path / "f.nc"):  # its owner may have it open
        history = paroed.read(tmp_path / "f.nc", "snapshots")
    np.testing.assert_allclose(history.values[:], VALUES)
    assert spelled(history.column_names) == NAMES


def test_a_rank_reads_only_its_part(tmp_path, monkeypatch):
    field = np.random.default_rng(0).random((20, 30, 5))
    xr.DataArray(field, dims=("lat", "lon", "time"), name="t").to_netcdf(tmp_path / "f.nc")
    values, sizes, read = paroed.read(tmp_path / "f.nc", "snapshots").values, [], netcdf.decoded
    monkeypatch.setattr(
        netcdf, "decoded", lambda box, said: sizes.append(box.size) or read(box, said)
    )
    np.testing.assert_array_equal(values[:, 100:200], field.reshape(600, 5).T[:, 100:200])
    assert sizes == [4 * 30 * 5]


def test_threads_read_alike_and_leave_no_file_open(tmp_path):
    xr.DataArray(GRID, MESH, ("time", "lat", "lon"), "t").to_netcdf(tmp_path / "f.nc")
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["t"] = GRID
    gc.disable()
    try:
        with ThreadPoolExecutor(4) as pool:
            files = [tmp_path / "f.nc", tmp_path / "f.h5"] * 24
            found = list(pool.map(lambda path: paroed.read(path, "snapshots").values[:], files))
        still_open = [file.path for file in psutil.Process().open_files()]
    finally:
        gc.enable()
    np.testing.assert_array_equal(found, [VALUES] * 48)
    assert not any(str(tmp_path) in path for path in still_open)


def test_a_file_that_changes_is_not_mixed_with_its_old_self(tmp_path):
    xr.DataArray(VALUES, name="t").to_netcdf(tmp_path / "f.nc")
    history = paroed.read(tmp_path / "f.nc", "snapshots")
    xr.DataArray(np.ones((80, 400)), name="t").to_netcdf(tmp_path / "f.nc")
    with pytest.raises(InputError, match="changed"):
        history.values[:]
