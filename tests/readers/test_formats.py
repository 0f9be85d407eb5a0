"""Packed files, the formats of PEST, MATLAB and GIS, and those that are only named."""

import bz2
import gzip
import io
import json
import lzma
import struct
import warnings
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from support.histories import DAYS, NAMES, VALUES, spelled, wide

from paroed import InputError
from paroed.notes import collect_notes
from paroed.parallel import Team
from paroed.readers import data as readers
from paroed.readers import formats
from paroed.readers.source import reading

F = np.array([[4, 0, 1], [3, 1, 0], [0, 2, 0.5], [0.5, 0, 3]])
UNKNOWNS = ["recharge", "storage", "leakage"]


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def written(write, *arguments):
    write(content := io.BytesIO(), *arguments)
    return content.getvalue()


HISTORIES = {
    "gzip": lambda: gzip.compress(wide().encode("utf-16")),
    "bzip2": lambda: bz2.compress(wide().encode()),
    "xz": lambda: lzma.compress(wide().encode()),
    "zip": lambda: zipped(**{"a/h.csv": wide(), "__MACOSX/._h.csv": "x", "README.txt": "x"}),
    "Parquet with an index": lambda: pd.DataFrame(VALUES, pd.to_datetime(DAYS), NAMES).to_parquet(),
    "Parquet": lambda: pd.read_csv(io.StringIO(wide())).to_parquet(),
    "MAT struct": lambda: written(
        scipy.io.savemat, {"s": {"o3": VALUES, "t": np.arange(8), "at": np.array(NAMES, object)}}
    ),
}


@pytest.mark.parametrize("kind", HISTORIES)
def test_a_history_keeps_its_names_in_any_wrapping(kind, saved):
    history = readers.read_snapshots(Team(), saved(HISTORIES[kind]()))
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert spelled(history.column_names) == NAMES


def test_one_of_several_members_must_be_named(saved):
    content = zipped(old="1,2\n", new="3,4\n")
    with pytest.raises(InputError, match='member = "old"'):
        readers.read_matrix(Team(), saved(content))
    assert readers.read_matrix(Team(), saved(content, member="new")).values[:].tolist() == [[3, 4]]


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(a=content)])
def test_unpacking_has_a_limit_and_notices_damage(pack, saved, monkeypatch):
    content = pack(b"1,2\n" * 1000)
    with pytest.raises(InputError, match="cannot read"):
        readers.read_matrix(Team(), saved(content[:-12]))
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 3000)
    with pytest.raises(InputError, match="over 3,000 bytes when unpacked"):
        readers.read_matrix(Team(), saved(content))


@pytest.mark.parametrize("matrix", [F, scipy.sparse.coo_array(F), F * 1j])
def test_matrix_market(matrix, saved):
    content = written(scipy.io.mmwrite, matrix)
    values = readers.read_matrix(Team(), saved(gzip.compress(content))).values
    np.testing.assert_array_equal(values, F * 1j if np.iscomplexobj(matrix) else F)
    with pytest.raises(InputError, match=r"cannot read|calls for"):
        readers.read_matrix(Team(), saved(content[:-20]))


def jacobian(extended):
    places = [(row, column) for column in range(3) for row in range(4) if F[row, column]]
    if extended:
        entries = [struct.pack("<iid", row, column, F[row, column]) for row, column in places]
    else:
        entries = [
            struct.pack("<id", 4 * column + row + 1, F[row, column]) for row, column in places
        ]
    sign, widths = (1, (200, 200)) if extended else (-1, (12, 20))
    names = [
        name.ljust(width)
        for part, width in zip((UNKNOWNS, NAMES), widths, strict=True)
        for name in part
    ]
    return (
        struct.pack("<3i", 3 * sign, 4 * sign, len(places))
        + b"".join(entries)
        + "".join(names).encode()
    )


PEST_TEXT = "  4 3 2\n 4.0D0 0 1\n3 1\n0\n0 2 .5 .5 0 3\n" + "\n".join(
    ["* row names", *NAMES, "* column names", *UNKNOWNS]
)


@pytest.mark.parametrize(
    "content", [jacobian(False), jacobian(True), PEST_TEXT], ids=["jco", "jcb", "text"]
)
def test_pest_gives_observations_and_parameters_by_name(content, saved):
    matrix = readers.read_matrix(Team(), saved(content))
    np.testing.assert_array_equal(matrix.values, F)
    assert (spelled(matrix.row_names), spelled(matrix.column_names)) == (NAMES, UNKNOWNS)


def test_a_diagonal_covariance_of_pest(saved):
    prior = readers.read_dense(Team(), saved("2 2 -1\n4\n9\n* row and column names\na\nb\n"))
    assert (prior.values.tolist(), spelled(prior.column_names)) == ([[4, 0], [0, 9]], ["a", "b"])


def test_a_jacobian_cut_short_is_refused(saved, tmp_path):
    source = saved(jacobian(False)[:-30])
    source = type(source)("model.file", source.path.rename(tmp_path / "run.jco"))
    with pytest.raises(InputError, match="cut short"):
        readers.read_matrix(Team(), source)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name):
    """Return a datetime as MATLAB saves it: an opaque variable that points into a workspace."""
    flags = lambda kind: element(6, struct.pack("<II", kind, 0))  # noqa: E731
    pointer = (
        flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    )
    words = b"".join(element(1, word) for word in (name, b"MCOS", b"datetime"))
    workspace = (
        flags(9) + element(5, struct.pack("<ii", 1, 64)) + element(1, b"") + element(2, bytes(64))
    )
    return element(14, flags(17) + words + element(14, pointer)), element(14, workspace)


def test_the_objects_in_a_mat_file_are_passed_over(saved):
    plain, (when, workspace) = written(scipy.io.savemat, {"F": F}), matlab_object(b"when")
    content = plain[:128] + when + plain[128:] + when + workspace
    np.testing.assert_array_equal(readers.read_matrix(Team(), saved(content)).values, F)
    with pytest.raises(InputError, match="table2array"):
        readers.read_matrix(Team(), saved(plain[:128] + when + workspace))


def test_a_struct_may_hold_an_object_beside_the_matrix(saved):
    plain = written(scipy.io.savemat, {"s": {"t": np.zeros((1, 1)), "F": F}})
    field = written(scipy.io.savemat, {"t": np.zeros((1, 1))})[128:].replace(
        b"\1\0\1\0t\0\0\0", element(1, b"")
    )
    body = plain[136:].replace(field, matlab_object(b"")[0])
    assert body != plain[136:]
    np.testing.assert_array_equal(
        readers.read_matrix(Team(), saved(plain[:128] + element(14, body))).values, F
    )


def test_a_field_of_a_struct_is_named_with_a_dot_in_any_version(saved):
    source = saved(written(scipy.io.savemat, {"s": {"F": F, "G": 2 * F}}), variable="s.G")
    np.testing.assert_array_equal(readers.read_matrix(Team(), source).values, 2 * F)
    with h5py.File(source.path, "w", userblock_size=512) as file:
        parts = np.rec.fromarrays([F.T, -F.T], names="real,imag")
        file.create_dataset("s/G", data=parts).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("when", data=np.ones((2, 6), "u4")).attrs["MATLAB_object_decode"] = 3
    for named in source, type(source)("model.file", source.path):
        np.testing.assert_array_equal(readers.read_matrix(Team(), named).values[:], F - 1j * F)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("ncols 2\nnrows 2\nxllcorner 0\n1 2\n3 4\n", "ESRI"),
        ("[[1, 2],\n[3, 4]]", "JSON"),
        ('{"F": [1, 2]}', "JSON"),
        ("<?xml version='1.0'?>\n<kml>1,2\n3,4</kml>", "KML"),
        ("[TITLE]\nNet1\n[JUNCTIONS]\n10 710 0\n11 710 150\n", "EPANET"),
        ("pcf\n* control data\n1 2 3\n", "PEST control"),
        ("# Created by Octave\n# name: F\n# type: sparse matrix\n1 1 5\n2 2 3\n", "Octave"),
        (b"GRIB\0\0\0\2" + bytes(30), "GRIB"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
        (gzip.compress(b"RDX3\nX\n" + bytes(30)), "R data"),
        (zipped(**{"content.xml": "1,2"}), "OpenDocument"),
        (gzip.compress(b"CDF\1" + bytes(30)), "netCDF"),
    ],
    ids=lambda value: value if len(value) < 13 else "",
)
def test_a_format_that_is_not_read_is_named(content, name, saved):
    with pytest.raises(InputError, match=name):
        readers.read_matrix(Team(), saved(content))


@pytest.mark.parametrize(
    "header", ["GRIB,b", "[m],[s]", "ncols,nrows", "PAR1,PAR2", "pcf,b", "II,MM"]
)
def test_a_header_is_not_mistaken_for_a_format(header, saved):
    assert readers.read_matrix(Team(), saved(f"{header}\n1.5,2\n")).values[:].tolist() == [[1.5, 2]]


def collection(*geometries, **more):
    features = [
        {"type": "Feature", "geometry": geometry, "properties": {"name": f"00{at}", "cost": at}}
        for at, geometry in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


POINT = {"type": "Point", "coordinates": [8.5, 47.25, 400]}
RING = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [0, 1], [0, 0]]]}


@pytest.mark.parametrize(
    ("more", "axes"),
    [({}, ("longitude", "latitude")), ({"crs": {"properties": {"name": "EPSG:2056"}}}, ("x", "y"))],
)
def test_geojson_points_have_their_properties_as_columns(more, axes, saved):
    source = saved(collection(POINT, POINT, **more))
    table = readers.open_source(Team(), source)
    points = readers.read_points(table, source)
    assert (points.sites.names, points.values[:].tolist()) == (axes, [[8.5, 47.25]] * 2)
    assert spelled(points.row_names) == ["000", "001"]
    assert spelled(readers.table_column(table, "cost")) == [0, 1]


def test_geojson_shapes_are_not_mixed_up(saved, notes):
    (polygon,) = readers.read_polygons(saved(collection(POINT, RING)))
    assert polygon["coordinates"] == RING["coordinates"]
    assert "Point" in notes[0]
    with pytest.raises(InputError, match="no polygon, only Point"):
        readers.read_polygons(saved(collection(POINT)))
    with pytest.raises(InputError, match=r"feature 1 .* is Polygon"):
        readers.open_source(Team(), saved(collection(POINT, RING)))


def test_a_table_of_any_cells(saved):
    content = '# cases\nname;wind;rate\ncalm;"[1, 0]";0,5\nstorm;\n'
    rows = [["calm", "[1, 0]", "0,5"], ["storm", "", ""]]
    assert readers.read_cells(saved(content)) == (["name", "wind", "rate"], rows, ",")


def test_a_warning_of_a_library_names_the_file(saved, notes):
    with reading(saved("")):
        warnings.warn("odd header\nmore", RuntimeWarning, stacklevel=1)
        warnings.warn("for developers", DeprecationWarning, stacklevel=1)
    assert notes == ["data.csv: odd header"]


def test_a_refusal_after_a_guessed_code_page_names_encoding(saved):
    source = saved("Станция,Цена\nОмск,2\n".encode("koi8_r"), column="Цена")
    with pytest.raises(InputError, match=r"no column.*nonsense.*encoding ="), collect_notes():
        readers.read_values(Team(), source)
