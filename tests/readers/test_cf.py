"""Gridded and station files by the CF conventions: the same places, however a file is laid out."""

import itertools
import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import paroed
from paroed import InputError

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

CASES = Path(__file__).parents[1] / "fixtures" / "gridded"
RANDOM = np.random.default_rng(11)
FIELD = RANDOM.normal(size=(12, 2, 3, 4)) * RANDOM.uniform(1, 3, (2, 3, 4))
SERIES = FIELD[:5, 0, 0, :3]
DAYS = {"units": "days since 2020-01-01"}


@pytest.fixture(params=["netcdf", "zarr 2", "zarr 3", "opened", "in memory"])
def stored(request, tmp_path):
    """Save a Dataset, and return what a user would hand to paroed."""

    def store(data):
        if request.param == "in memory":
            return data
        path = tmp_path / f"f{len(list(tmp_path.iterdir()))}"
        if request.param.startswith("zarr"):
            data.to_zarr(path, zarr_format=int(request.param[-1]), consolidated=False)
            return path
        data.to_netcdf(path, engine="netcdf4")
        return path if request.param == "netcdf" else xr.load_dataset(path, engine="netcdf4")

    return store


def places(points, numbers):
    """Return some points as (east, north, up)."""
    return points.at(np.asarray(numbers))[:, paroed.geometry.map_order(points.roles)].tolist()


@pytest.mark.parametrize(
    ("east", "north", "marks"),
    [
        ("x", "y", ({}, {})),
        ("lon", "lat", ({}, {})),
        ("rlon", "rlat", ({}, {})),
        ("b", "a", ({"axis": "X"}, {"axis": "Y"})),
        ("x", "y", None),
    ],
)
@pytest.mark.parametrize("levels", [1, 2])
def test_any_order_of_axes_chooses_the_same_places(east, north, marks, levels, tmp_path):
    lines = {"z": [0.0, 1][:levels], north: [0.0, 1, 2], east: [0.0, 1, 2, 3]}
    if marks:
        lines = {"z": [0.0, 5][:levels], north: [2.0, 1, 0], east: [0.0, 1, 2, 3]}
    data = xr.DataArray(FIELD[:, :levels], dims=("time", *lines), name="t")
    if marks:
        data = data.assign_coords(lines)
        data[east].attrs, data[north].attrs = marks
    corners = [[1.5, -0.5], [3.5, -0.5], [3.5, 1.5], [1.5, 1.5]]
    found = []
    for order in list(itertools.permutations(data.dims))[::7]:
        data.transpose(*order).to_netcdf(tmp_path / "f.nc")
        model = paroed.Snapshots(tmp_path / "f.nc")
        goal = paroed.Goal(within=corners)
        result = paroed.solve(paroed.Problem(model, 2, within=corners, goal=goal))
        found.append(sorted(places(model.sites, result.selected)))
    assert all(one == found[0] for one in found)
    assert all(x >= 2 and y <= 1 for x, y, *_ in found[0])
    result.save(tmp_path / "out")
    again = paroed.solve(paroed.load_result(tmp_path / "out").problem)
    assert again.selected.tolist() == result.selected.tolist()


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_a_turned_kernel_and_a_field_do_not_depend_on_the_order_of_axes(names):
    lines = dict(zip(names[::-1], ([0.0, 1, 2], [0.0, 1, 2, 3]), strict=True))
    data = xr.DataArray(FIELD[:, 0], lines, ("time", *lines))
    field, prior = (
        np.array([[3, 0.2], [2.5, 1]]),
        paroed.PriorKernel("gaussian", (3, 1), 1, angle=30),
    )

    def solved(history, field):
        model = paroed.Kriging(field=field, history=history)
        return paroed.solve(paroed.Problem(model, 1, prior=prior))

    expected = solved(data.transpose("time", *names), paroed.Points(field, names))
    result = solved(data, paroed.Points(field, names))
    if names[0] == "x":  # bare coordinates get these names too, so they settle nothing
        assert any("in the order of the sites'" in warning for warning in result.warnings)
        result = solved(data, paroed.Points(field[:, ::-1], names[::-1]))
    assert result.design.objective == pytest.approx(expected.design.objective, rel=1e-9)


def test_a_box_follows_the_order_of_the_file():
    lines = {"y": [0.0, 10, 20], "x": [0.0, 10, 20, 30]}
    model = paroed.Snapshots(xr.DataArray(FIELD[:, 0], lines, ("time", "y", "x")))
    region = paroed.Region(box=[[-1, 1], [29, 31]], min=1)
    assert paroed.solve(paroed.Problem(model, 1, regions=[region])).selected.tolist() == [3]


def test_the_two_versions_of_era5_are_one_history(stored):
    result = paroed.solve(paroed.load_problem(CASES / "expver.toml"))
    assert result.selected.tolist() == [2, 5]
    assert result.design.objective == pytest.approx(27.166711, rel=1e-6)
    both = np.stack([SERIES + 100, SERIES], 2)
    both[3:, :, 1] = np.nan
    data = xr.Dataset({"t": (("time", "cell", "expver"), both)}, {"expver": ["0005", "0001"]})
    merged = paroed.read(stored(data), "snapshots").values[:]
    np.testing.assert_array_equal(merged, np.vstack([SERIES[:3], SERIES[3:] + 100]))


def test_units_are_honoured(stored):
    angles = {
        "clon": ("cell", np.radians([-170.0, 0, 90]), {"standard_name": "longitude"}),
        "clat": ("cell", np.radians([90, 0, -45]).astype("f4"), {"standard_name": "latitude"}),
    }
    data = xr.Dataset({"t": (("time", "cell"), SERIES)}, angles)
    data.clon.attrs["units"] = data.clat.attrs["units"] = "radian"
    read = paroed.read(stored(data), "snapshots")
    np.testing.assert_allclose(places(read.sites, range(3)), [[-170, 90], [0, 0], [90, -45]], 1e-6)
    assert read.sites.at(np.array([0]))[0, 1] == 90
    assert "from radians" in read.record.brief()
    lines = {
        "y": ("y", [0.0, 500, 1000], {"units": "m"}),
        "x": ("x", [2.0, 3, 4, 5], {"units": "km"}),
    }
    data = xr.Dataset({"t": (("time", "y", "x"), FIELD[:, 0])}, lines)
    assert places(paroed.read(stored(data), "snapshots").sites, [5]) == [[3, 0.5]]


STATIONS = {
    "name": ("station", np.array(["A", "B", "C"], object), {"cf_role": "timeseries_id"}),
    "lon": ("station", [1.0, 2, 3]),
    "lat": ("station", [4.0, 5, 6]),
}
WHEN = np.array([0.0, 1, 2, 2, 3, 4, 4, 0])
OWNER = np.array([0, 0, 0, 1, 1, 1, 2, 2])
SAMPLES = SERIES[WHEN.astype(int), OWNER]


def station_file(layout):
    if layout in ("padded", "transposed"):
        padded = [np.append(values, np.nan).reshape(3, 3) for values in (SAMPLES, WHEN)]
        axes = ("station", "obs")
        data = xr.Dataset({"o3": (axes, padded[0]), "time": (axes, padded[1], DAYS), **STATIONS})
        return data.transpose() if layout == "transposed" else data
    order, link = np.arange(8), ("station", [3, 3, 2], {"sample_dimension": "obs"})
    if layout == "indexed":
        order = np.argsort(WHEN)
        link = ("obs", OWNER[order], {"instance_dimension": "station"})
    samples = {"o3": ("obs", SAMPLES[order]), "time": ("obs", WHEN[order], DAYS), "link": link}
    return xr.Dataset({**samples, **STATIONS, "alt": ("station", [7.0, 8, 9])})


@pytest.mark.parametrize("layout", ["padded", "transposed", "contiguous", "indexed"])
def test_stations_with_their_own_times_are_aligned(layout, stored, notes):
    read = paroed.read(stored(station_file(layout)), "snapshots")
    expected = np.full((5, 3), np.nan)
    expected[WHEN.astype(int), OWNER] = SAMPLES
    np.testing.assert_array_equal(read.values[:], expected)
    assert list(read.column_names[:]) == ["A", "B", "C"]
    assert read.row_names[:][4] == "2020-01-05"
    assert places(read.sites, [2]) == [[3, 6]]
    assert notes == []


def test_a_damaged_ragged_file_is_refused():
    data = station_file("contiguous")
    with pytest.raises(InputError, match="counts 11 samples, of 8"):
        paroed.read(data.assign(link=data.link.copy(data=[4, 4, 3])), "snapshots")
    with pytest.raises(InputError, match=r"station 0 .* different values at one time"):
        paroed.read(data.assign(time=data.time.copy(data=WHEN // 2)), "snapshots")


def test_a_variable_gets_its_own_coordinates(stored, notes):
    cells, axes = np.arange(12.0).reshape(3, 4), ("nlat", "nlon")
    units = {"LONG": {"units": "degrees_east"}, "LAT": {"units": "degrees_north"}}
    grids = {
        grid + axis: (axes, cells + shift, units[axis])
        for grid, shift in (("U", 0.5), ("T", 0))
        for axis in units
    }
    data = xr.Dataset({**grids, "sst": (("time", *axes), FIELD[:, 0])})
    unclear = stored(data)
    paroed.read(unclear, "snapshots")
    assert "say which, as in" in notes.pop()
    advised = paroed.read(unclear, "snapshots", coordinates=["TLONG", "TLAT"])
    assert places(advised.sites, [1]) == [[1, 1]]
    data = data.copy()
    data.sst.attrs["coordinates"] = "TLONG TLAT"
    assert places(paroed.read(stored(data), "snapshots").sites, [1]) == [[1, 1]]
    assert notes == []


RANGES = {
    "plain": ("f8", [-5, 0, 3, 99], {"valid_range": [0.0, 10]}),
    "packed": ("i2", [-5, 0, 30, 31], {"valid_range": np.int16([0, 30]), "scale_factor": 0.1}),
    "falling": ("i2", [-5, 0, 30, 31], {"valid_range": np.int16([0, 30]), "scale_factor": -0.5}),
    "unsigned": ("i1", [0, 1, -6, -5], {"valid_range": np.int8([1, -6]), "_Unsigned": "true"}),
    "double": ("f4", [0, 0.7, 1.1, 1.2], {"valid_min": 0.7, "valid_max": 1.1}),
}


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.filterwarnings("ignore:WARNING")
def test_a_valid_range_masks_a_file_and_its_data_array_alike(name, tmp_path):
    kind, raw, attributes = RANGES[name]
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        axes = [file.createDimension(*axis).name for axis in (("time", 2), ("x", 4))]
        variable = file.createVariable("v", kind, axes)
        variable[:] = np.array([raw, raw], kind)
        variable.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "f.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    expected[:, [0, 3]] = np.nan  # netCDF4 passes over a bound that single precision cannot hold
    opened = (xr.load_dataarray(tmp_path / "f.nc", mask_and_scale=how) for how in (True, False))
    for data in tmp_path / "f.nc", *opened:
        np.testing.assert_allclose(paroed.read(data, "snapshots").values[:], expected, 1e-6)
        assert np.isfinite(expected[:, 1:3]).all()


def test_a_range_that_arithmetic_left_behind_masks_nothing(notes):
    anomalies = xr.DataArray(SERIES, dims=("time", "x"), attrs={"valid_range": [180.0, 330]})
    np.testing.assert_array_equal(paroed.read(anomalies, "snapshots").values[:], SERIES)
    assert "valid range was passed over" in notes[0]


def test_a_zarr_store_is_an_input_like_any_file(tmp_path):
    packing = {"t": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    data = xr.Dataset({"t": (("time", "x"), np.where(SERIES > 2, np.nan, SERIES))})
    data.to_zarr(tmp_path / "f.zarr", zarr_format=2, encoding=packing)
    (tmp_path / "p.toml").write_text(
        'model = {kind = "snapshots", file = "f.zarr"}\ndesign.budget = 1'
    )
    np.testing.assert_allclose(
        paroed.read(tmp_path / "f.zarr", "snapshots").values, data.t, atol=0.006
    )
    paroed.solve(paroed.load_problem(tmp_path / "p.toml")).save(tmp_path / "out")
    zarr.open_array(tmp_path / "f.zarr" / "t")[0, 0] = 7
    assert "f.zarr has changed" in paroed.load_result(tmp_path / "out").warnings[0]


def test_a_bare_or_zipped_zarr_array_keeps_its_zeros(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "f.zip", mode="w") as store:
        zarr.create_array(store, data=np.eye(3))
    np.testing.assert_array_equal(paroed.read(tmp_path / "f.zip", "matrix").values[:], np.eye(3))


def test_a_zarr_store_never_unpickles(tmp_path):
    zarr.create_array(tmp_path / "f", data=np.eye(3), zarr_format=2)
    about = tmp_path / "f" / ".zarray"
    about.write_text(json.dumps(json.loads(about.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickle"):
        paroed.read(tmp_path / "f", "dense")
