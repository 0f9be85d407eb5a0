"""Binary formats give the same array, a part at a time, and never run code."""

import io
import os
import pickle
import tracemalloc
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from paroed import InputError
from paroed.parallel import Team
from paroed.readers import data as readers
from paroed.readers.source import Source

VALUES = np.random.default_rng(1).standard_normal((7, 3, 4))


def hdf5(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/F", data=values).attrs.update(attributes)
        file["version"] = 2


def matlab_73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("F", data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(path, values, kind="NETCDF4", names=("time", "lat", "lon"), **coordinates):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, length in zip(names, values.shape, strict=True):
            file.createDimension(name, length)
        for name, along in coordinates.items():
            file.createVariable(name, "f8", (name,))[:] = along
        file.createVariable("field", "f8", names, fill_value=-999.0)[:] = values


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values)),
    "big-endian.npy": lambda path, values: np.save(path, values.astype(">f8")),
    "c.npz": np.savez,
    "fortran.npz": lambda path, values: np.savez_compressed(path, F=np.asfortranarray(values)),
    "5.mat": lambda path, values: scipy.io.savemat(path, {"F": values, "n": 7, "note": "text"}),
    "73.mat": matlab_73,
    "f.h5": hdf5,
    "4.nc": netcdf,
    "3.nc": lambda path, values: netcdf(path, values, "NETCDF3_CLASSIC"),
}


def read(path, **options):
    return readers.read_matrix(Team(), Source("model.file", path, **options)).values


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_every_part(name, tmp_path):
    WRITERS[name](tmp_path / name, VALUES)
    values = read((tmp_path / name).rename(tmp_path / "wrong-ending.dat"))
    assert values.shape == VALUES.shape
    for part in np.s_[:], np.s_[2:5], np.s_[3:3], np.s_[:, 1:, :2], np.s_[4], np.array([5, 1]):
        np.testing.assert_array_equal(values[part], VALUES[part], strict=False)
    snapshots = readers.read_snapshots(Team(), Source("model.file", tmp_path / "wrong-ending.dat"))
    np.testing.assert_array_equal(snapshots.values[:, 3:10], VALUES.reshape(7, 12)[:, 3:10])
    assert snapshots.sites.at(np.array([1, 11])).tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize("name", ["c.npy", "c.npz", "fortran.npz", "f.h5", "4.nc"])
def test_a_few_rows_cost_little_memory(name, tmp_path):
    values = np.zeros((50_000, 4, 10))
    WRITERS[name](tmp_path / name, values)
    tracemalloc.start()
    rows = read(tmp_path / name)[40_000:40_100]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.shape == (100, 4, 10)
    assert peak < values.nbytes / 4


@pytest.mark.parametrize("name", ["c.npy", "c.npz", "5.mat", "f.h5", "4.nc", "3.nc"])
def test_a_file_cut_short_is_refused(name, tmp_path):
    WRITERS[name](tmp_path / name, VALUES)
    os.truncate(tmp_path / name, os.path.getsize(tmp_path / name) // 2)
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)[:]


def test_sparse_matrices_stay_sparse(tmp_path):
    matrix = scipy.sparse.random_array((6, 5), density=0.4, format="csc", random_state=0)
    scipy.sparse.save_npz(tmp_path / "f.npz", matrix)
    scipy.io.savemat(tmp_path / "5.mat", {"F": matrix})
    with h5py.File(tmp_path / "73.mat", "w") as file:
        group = file.create_group("F")
        group.attrs["MATLAB_sparse"] = 6
        group.update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr)
    for name in ("f.npz", "5.mat", "73.mat"):
        np.testing.assert_array_equal(read(tmp_path / name).toarray(), matrix.toarray())


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(tmp_path / "f.npz", first=VALUES, second=2 * VALUES)
    with pytest.raises(InputError, match=r'\(first, second\).*variable = "first"'):
        read(tmp_path / "f.npz")
    with pytest.raises(InputError, match="did you mean second"):
        read(tmp_path / "f.npz", variable="secnd")
    np.testing.assert_array_equal(read(tmp_path / "f.npz", variable="second")[:], 2 * VALUES)


def test_a_masked_grid_keeps_its_coordinates_wherever_time_stands(tmp_path):
    field = np.ma.masked_array(VALUES, np.zeros_like(VALUES, bool))
    field[:, 1, 2] = np.ma.masked
    stored = field.transpose(1, 2, 0)[None]
    axes = {"lat": [50, 40, 35], "lon": [1, 2, 3, 4]}
    netcdf(tmp_path / "f.nc", stored, names=("level", "lat", "lon", "time"), **axes)
    data = readers.read_snapshots(Team(), Source("model.file", tmp_path / "f.nc"))
    np.testing.assert_array_equal(data.values[:], field.filled(np.nan).reshape(7, 12))
    assert data.sites.names == ("lat", "lon")
    assert data.sites.at(np.array([0, 6, 11])).tolist() == [[50, 1], [40, 3], [35, 4]]


def test_hdf5_fill_values_are_missing(tmp_path):
    hdf5(tmp_path / "f.h5", np.array([[1, -9], [3, 4]]), _FillValue=-9)
    np.testing.assert_array_equal(read(tmp_path / "f.h5")[:], [[1, np.nan], [3, 4]])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("name", ["f.npy", "f.npz", "f.pkl"])
def test_pickles_are_never_run(name, tmp_path):
    trap = np.array([[Trap(str(tmp_path / "ran"))]], object)
    writers = {"f.npy": np.save, "f.npz": np.savez}
    writers.get(name, lambda path, it: path.write_bytes(pickle.dumps(it)))(tmp_path / name, trap)
    with pytest.raises(InputError, match="pickle"):
        read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_huge_declared_shapes_are_refused_unread(tmp_path):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, description)
    (tmp_path / "f.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive:
        archive.writestr("F.npy", header.getvalue())
    for name in ("f.npy", "f.npz"):
        with pytest.raises(InputError, match="cut short"):
            read(tmp_path / name)
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("F", (10**7, 10**7), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match=r"needs .* of memory"):
        readers.read_dense(Team(), Source("prior.covariance", tmp_path / "f.h5"))


@pytest.mark.parametrize("values", [np.array([["a"]]), np.ones((0, 2))])
def test_arrays_without_real_numbers_are_refused(values, tmp_path):
    np.save(tmp_path / "f.npy", values)
    with pytest.raises(InputError, match=r"real numbers|no rows"):
        read(tmp_path / "f.npy")


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="not an ordinary file"):
        read(tmp_path / "pipe.csv")
