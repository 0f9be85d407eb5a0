"""GIS files as sites, fields, covariates and polygons, each in its own coordinate system."""

import gzip
import json
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import paroed
from paroed import InputError

CASES = Path(__file__).parents[1] / "fixtures" / "gridded"
UTM = "EPSG:32633"
WEST, NORTH = 500_000.0, 5_800_000.0
WELLS = np.random.default_rng(2).uniform(10, 390, (9, 2)) * [1, -0.75] + [WEST, NORTH]
NAMES = np.array(["007", "Mühle", *"CDEFGHI"], object)
HEIGHTS = np.arange(12.0).reshape(3, 4) ** 2
"""Cells of 100 m, from the north-west corner."""

KRIGING = """
model.kind = "kriging"
noise.variance = 0.1
design.budget = 2
prior.kernel = "exponential"
prior.length = 150.0
"""


def in_degrees(points):
    mover = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True)
    return np.column_stack(mover.transform(*np.transpose(points)))


def write_layer(path, shapes, crs=UTM, layer=None, **columns):
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        [np.asarray(cells) for cells in columns.values()],
        list(columns),
        layer=layer,
        geometry_type=shapes[0].geom_type + " Z" * shapes[0].has_z,
        crs=crs,
    )
    return path


def write_raster(path, bands, driver="GTiff", crs=UTM, affine=(100, 0, WEST, 0, -100, NORTH)):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:])).astype("f4")
    sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    transform = rasterio.Affine(*affine)
    options = {"crs": crs, "transform": transform, "dtype": "float32", "nodata": -9999, **sizes}
    with rasterio.open(path, "w", driver=driver, **options) as file:
        file.write(bands)
    return path


@pytest.fixture
def problem(tmp_path):
    def load(*lines):
        (tmp_path / "p.toml").write_text(KRIGING + "\n".join(lines))
        return paroed.load_problem(tmp_path / "p.toml")

    return load


@pytest.fixture
def wells(tmp_path):
    write_layer(tmp_path / "wells.gpkg", shapely.points(WELLS), name=NAMES)
    return 'sites.file = "wells.gpkg"'


def all_of(points):
    return points.at(np.arange(points.count))


def test_an_esri_grid_needs_no_extra(monkeypatch, tmp_path):
    for name in ("rasterio", "pyogrio", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("esri-grid.toml", "esri-grid.asc"):
        shutil.copy(CASES / name, tmp_path)
    (tmp_path / "esri-grid.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    result = paroed.solve(paroed.load_problem(tmp_path / "esri-grid.toml"))
    assert (result.problem.model.site_count, result.selected.tolist()) == (16, [5, 8])
    assert result.design.objective == pytest.approx(10.289634, rel=1e-6)
    result.save(tmp_path / "out")
    monkeypatch.undo()
    about, _, shapes, _ = pyogrio.raw.read(tmp_path / "out" / "selected.geojson")
    assert pyproj.CRS(about["crs"]).to_epsg() == 32633
    assert shapely.get_coordinates(shapely.from_wkb(shapes)).tolist() == [
        [1175, 2125],
        [1075, 2075],
    ]


@pytest.mark.parametrize(
    "content",
    [
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 2\n1.5 -9999\n3 4",
        "\ufeffNROWS 2\r\nNCOLS 2\r\nXLLCENTER 1\r\nYLLCENTER 1\r\nCELLSIZE 2\r\n"
        "1,5 nan 3\r\n4\r\n",
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 2\ndy 2\n"
        "NODATA_value -3.4028234663852886e+38\n"
        "1.5 -3.402823e+38\n3 4\n",
    ],
)
def test_an_esri_grid_as_programs_write_it(content, saved):
    read = paroed.read(saved(gzip.compress(content.encode())).path, "points")
    assert all_of(read.sites).tolist() == [[1, 3], [1, 1], [3, 1]]
    assert read.labels["value"].tolist() == [1.5, 3, 4]
    with pytest.raises(InputError, match="2 rows of 2 cells, but has 5"):
        paroed.read(saved(content + " 5").path, "points")


@pytest.mark.parametrize("name", ["wells.gpkg", "dem.tif"])
def test_without_the_extra_the_error_names_it(name, wells, tmp_path, monkeypatch):
    write_raster(tmp_path / "dem.tif", HEIGHTS)
    for library in ("rasterio", "pyogrio", "pyproj"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install 'paroed\[gis\]'"):
        paroed.read(tmp_path / name, "points")


@pytest.mark.parametrize("ending", ["gpkg", "shp", "fgb", "zip", "geojson"])
def test_sites_from_a_layer_open_in_a_gis_where_they_are(ending, problem, tmp_path, notes):
    path = tmp_path / f"w.{ending.replace('zip', 'shp')}"
    write_layer(path, shapely.points(*WELLS.T, np.arange(9.0)), name=NAMES, cost=np.full(9, 1.234))
    if ending == "zip":
        with zipfile.ZipFile(tmp_path / "w.zip", "w") as archive:
            for part in ("shp", "shx", "dbf", "prj"):
                archive.write(tmp_path / f"w.{part}", f"inner/w.{part}")
    loaded = problem(f'sites.file = "w.{ending}"', 'design.costs = "cost"')
    assert list(loaded.costs[:]) == [1.234] * 9
    assert sorted(loaded.model.labels["name"][:]) == sorted(NAMES)
    result = paroed.solve(loaded)
    result.save(tmp_path / "out")
    (feature,) = json.loads((tmp_path / "out" / "selected.geojson").read_text())["features"]
    at = list(NAMES).index(feature["properties"]["name"])
    assert feature["geometry"]["coordinates"] == pytest.approx(in_degrees(WELLS)[at], abs=1e-9)
    assert float(feature["properties"]["altitude"]) == at
    assert notes == []


def test_a_layer_is_chosen_by_its_shapes_or_else_by_name(wells, problem, tmp_path):
    write_layer(tmp_path / "wells.gpkg", [shapely.box(0, 0, 1e6, 1e7)], layer="area")
    assert problem(wells, 'design.within = "wells.gpkg"').model.site_count == 9
    write_layer(tmp_path / "wells.gpkg", shapely.points(WELLS[:4]), layer="few")
    with pytest.raises(InputError, match=r'several layers.*layer = "wells"'):
        problem(wells)
    assert problem('sites.file = { path = "wells.gpkg", layer = "few" }').model.site_count == 4


def test_a_shapefile_needs_its_other_files(tmp_path):
    write_layer(tmp_path / "w.shp", shapely.points(WELLS), name=NAMES)
    (tmp_path / "w.dbf").unlink()
    with pytest.raises(InputError, match=r"without its \.dbf"):
        paroed.read(tmp_path / "w.shp", "points")


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.tif", "a.asc", "a.nc"])
def test_an_area_in_any_format_and_system_holds_the_same_sites(name, wells, problem, tmp_path):
    east = shapely.box(WEST + 200, NORTH - 300, WEST + 400, NORTH)
    mask, value = np.tile([0, -9999, 1, 1], (3, 1)), f'"{name}"'
    if name == "a.nc":
        lines = {"x": WEST + 50 + 100 * np.arange(4), "y": NORTH - 50 - 100 * np.arange(3)}
        xr.DataArray(mask.T > 0, lines, ("x", "y"), "in").astype(int).to_netcdf(tmp_path / name)
    elif name in ("a.tif", "a.asc"):
        write_raster(tmp_path / name, mask, "GTiff" if name == "a.tif" else "AAIGrid")
    else:
        shapes = shapely.transform([east, shapely.box(WEST, 0, WEST + 200, NORTH)], in_degrees)
        write_layer(tmp_path / name, shapes, "EPSG:4326", zone=[7, 8])
        value = f"{{ path = {value}, where = {{ ZONE = 7 }} }}"
    inside = np.flatnonzero(WELLS[:, 0] > WEST + 200).tolist()
    loaded = problem(wells, f"design.within = {value}")
    everyone = paroed.Problem(
        loaded.model, len(inside), noise=0.1, prior=loaded.prior, within=loaded.within
    )
    result = paroed.solve(everyone)
    assert result.selected.tolist() == inside
    result.save(tmp_path / "out")
    assert paroed.solve(paroed.load_result(tmp_path / "out").problem).selected.tolist() == inside


def test_a_projected_area_over_sites_of_no_known_system(problem, tmp_path):
    np.savetxt(tmp_path / "w.csv", WELLS, delimiter=",", header="x,y", comments="")
    np.savetxt(tmp_path / "g.csv", in_degrees(WELLS)[:, ::-1], header="lat lon", comments="")
    write_layer(tmp_path / "a.shp", [shapely.box(WEST + 200, 0, WEST + 400, NORTH)])
    within = 'design.within = "a.shp"'
    result = paroed.solve(problem('sites.file = "w.csv"', within))
    assert any("reading option crs" in warning for warning in result.warnings)
    advised = paroed.solve(problem(f'sites.file = {{ path = "w.csv", crs = "{UTM}" }}', within))
    assert (advised.selected.tolist(), advised.warnings) == (result.selected.tolist(), [])
    degrees = paroed.solve(problem('sites.file = "g.csv"', within))
    assert (WELLS[degrees.selected, 0] > WEST + 200).all()


@pytest.mark.parametrize(
    ("name", "driver"), [("d.tif", "GTiff"), ("d.img", "HFA"), ("d.bil", "EHdr")]
)
def test_a_raster_gives_the_centres_of_its_cells_with_data(name, driver, tmp_path):
    read = paroed.read(
        write_raster(tmp_path / name, np.where(HEIGHTS == 1, -9999, HEIGHTS), driver), "points"
    )
    assert all_of(read.sites)[[0, 1, 10]].tolist() == [
        [WEST + 50, NORTH - 50],
        [WEST + 250, NORTH - 50],
        [WEST + 350, NORTH - 250],
    ]
    assert next(iter(read.labels.values()))[:3].tolist() == [0, 4, 9]
    assert pyproj.CRS(read.sites.crs).to_epsg() == 32633


def test_a_turned_raster_is_placed_as_rasterio_places_it(tmp_path):
    path = write_raster(tmp_path / "d.tif", HEIGHTS, affine=(80, 60, WEST, 60, -80, NORTH))
    with rasterio.open(path) as file:
        expected = np.transpose(file.xy(*np.indices((3, 4)).reshape(2, -1)))
    np.testing.assert_allclose(all_of(paroed.read(path, "points").sites), expected)


def test_the_bands_of_a_raster_are_snapshots(tmp_path):
    bands = HEIGHTS * np.arange(1, 6)[:, None, None]
    read = paroed.read(write_raster(tmp_path / "d.tif", bands), "snapshots")
    np.testing.assert_array_equal(read.values[:], bands.reshape(5, 12))
    assert (read.sites.roles, read.sites.crs) == (("y", "x"), UTM)


def test_a_raster_is_a_covariate_of_sites_in_another_system(problem, tmp_path):
    write_raster(tmp_path / "dem.tif", HEIGHTS)
    write_layer(tmp_path / "w.gpkg", shapely.points(WELLS))
    write_layer(tmp_path / "f.gpkg", shapely.points(in_degrees(WELLS + 5)), "EPSG:4326")
    for name, points in ("w.csv", WELLS), ("f.csv", WELLS + 5):
        column, row = (np.abs(points - [WEST, NORTH]) // 100).astype(int).T
        table = np.column_stack([points, HEIGHTS[row, column]])
        np.savetxt(tmp_path / name, table, delimiter=",", header="x,y,height", comments="")
    trend = 'prior.trend = ["height"]'
    plain = paroed.solve(problem('sites.file = "w.csv"', 'field.file = "f.csv"', trend))
    lines = ['sites.file = "w.gpkg"', 'field.file = "f.gpkg"', 'sites.rasters.height = "dem.tif"']
    result = paroed.solve(problem(*lines, trend))
    assert result.selected.tolist() == plain.selected.tolist()
    assert result.design.objective == pytest.approx(plain.design.objective, rel=1e-7)
    result.save(tmp_path / "out")
    write_raster(tmp_path / "dem.tif", HEIGHTS[:, :2])
    with pytest.raises(InputError, match=r"dem\.tif has no value at \d of the sites"):
        problem(*lines)
    assert "dem.tif has changed" in paroed.load_result(tmp_path / "out").warnings[0]


def test_a_map_gives_the_costs_of_a_grid_of_sites(problem, tmp_path):
    lines = {"lat": [10.0, 0, -10], "lon": [0.0, 90, 180, 270]}
    xr.DataArray(HEIGHTS + 1, lines, ("lat", "lon"), "price").to_netcdf(tmp_path / "c.nc")
    grid = ["sites.box = [[-135, 45], [-15, 5]]", "sites.shape = [2, 2]"]
    with pytest.raises(InputError, match=r"sites\.rasters"):
        problem(*grid, 'design.costs = "c.nc"')
    advised = problem(*grid, 'sites.rasters.price = "c.nc"', 'design.costs = "price"')
    assert list(advised.costs[:]) == [122, 50, 65, 17]


def test_a_grid_mapping_in_km_places_the_sites(tmp_path):
    km = {"units": "km"}
    lines = {"y": ("y", [5800.0, 5801, 5802], km), "x": ("x", [500.0, 501, 502, 503], km)}
    values = (("time", "y", "x"), np.arange(4)[:, None, None] * HEIGHTS, {"grid_mapping": "crs"})
    mapping = pyproj.CRS(UTM).to_cf()
    del mapping["crs_wkt"]
    data = xr.Dataset({"t": values, "crs": ((), 0, mapping)}, lines)
    paroed.solve(paroed.Problem(paroed.Snapshots(data), 1)).save(tmp_path)
    (feature,) = json.loads((tmp_path / "selected.geojson").read_text())["features"]
    expected = in_degrees([[503e3, 5802e3]])[0]
    assert feature["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("extra", [True, False])
def test_geojson_in_another_datum_is_in_degrees(extra, saved, monkeypatch):
    if not extra:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    points = [{"type": "Point", "coordinates": at} for at in ([-47, -15, 1100], [-46, -16])]
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::4674"}}
    document = {"type": "GeometryCollection", "crs": system, "geometries": points}
    read = paroed.read(saved(json.dumps(document)).path, "points")
    assert (read.sites.names, read.sites.crs) == (("longitude", "latitude"), "EPSG:4674")
    assert list(read.labels["altitude"][:]) == ["1100", ""]


def test_a_rectangle_round_the_earth_gets_both_readings():
    model = paroed.Kriging(paroed.Points([[0, 0], [180, 0], [90, 0]], geographic=True))

    def solved(*longitudes):
        ring = [[x, -5] for x in longitudes] + [[x, 5] for x in longitudes[::-1]]
        within = {"type": "Polygon", "coordinates": [ring]}
        prior = paroed.PriorKernel("exponential", 9000.0)
        result = paroed.solve(paroed.Problem(model, 1, prior=prior, within=within))
        return result.selected.tolist(), " ".join(result.warnings)

    chosen, warning = solved(-179, 179)
    assert chosen == [1]
    assert "write 181 for -179" in warning
    assert "add a corner" in warning
    assert solved(181, 179) == ([1], "")
    assert solved(-179, 0, 179) == ([2], "")


def test_existing_points_in_degrees_join_projected_sites_in_an_area(wells, problem, tmp_path):
    east = shapely.box(WEST + 200, NORTH - 300, WEST + 400, NORTH)
    write_layer(tmp_path / "a.shp", [shapely.transform(east, in_degrees)], "EPSG:4326")
    found = []
    for header, points in ("x,y", WELLS[:2] + 9), ("lat,lon", in_degrees(WELLS[:2] + 9)[:, ::-1]):
        np.savetxt(tmp_path / "e.csv", points, delimiter=",", header=header, comments="")
        loaded = problem(wells, 'design.within = "a.shp"', 'design.existing = "e.csv"')
        found.append(paroed.solve(loaded))
    assert found[1].design.objective == pytest.approx(found[0].design.objective, rel=1e-7)
    assert (WELLS[found[1].selected, 0] > WEST + 200).all()
