"""Compressed text, Parquet, Feather and MATLAB files."""

import gzip
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from pyro_daoden.io.readers import compressed, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([0, 0.5, 2])
VALUES = np.array([[1.5, 4], [np.nan, 2], [0.5, 7]])
FRAME = pd.DataFrame({"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]})


def assert_read(data, names=("a", "b")):
    assert (data.names, data.times.tolist()) == (list(names), [TIMES.tolist()])
    assert_array_equal(data.values[0], VALUES)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_text(tmp_path, suffix):
    file = tmp_path / f"x.csv.{suffix}"
    FRAME.to_csv(file, sep=";", decimal=",")
    assert_read(read(file))
    file.write_bytes(file.read_bytes()[:40])
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(file)


def test_an_archive_holds_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("x.csv", FRAME.to_csv())
        archive.writestr("__MACOSX/._x.csv", "")
    assert_read(read(tmp_path / "x.zip"))
    with zipfile.ZipFile(tmp_path / "x.zip", "a") as archive:
        archive.writestr("y.csv", "")
    with pytest.raises(ValueError, match=r"2 files: 'x.csv', 'y.csv'"):
        read(tmp_path / "x.zip")


def test_unpacking_has_a_limit(load, monkeypatch):
    monkeypatch.setattr(compressed, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="more than 10 bytes"):
        load(gzip.compress(FRAME.to_csv().encode()))


@pytest.mark.parametrize("kind", ["parquet", "feather"])
@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("t")])
def test_arrow(tmp_path, kind, frame):
    getattr(frame.fillna(-999), f"to_{kind}")(tmp_path / f"x.{kind}")
    assert_read(read(tmp_path / f"x.{kind}", missing=-999))
    assert_read(read(tmp_path / f"x.{kind}", missing=-999, time="t"))


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"t": TIMES[:, None], "x": VALUES}, ["x1", "x2"]),
        ({"tout": TIMES, "x": VALUES.T}, ["x1", "x2"]),
        ({"run": {"time": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1:]}}, ["a", "b"]),
        ({"t": TIMES, "x": VALUES, "names": np.array(["a", "bb"], dtype=object)}, ["a", "bb"]),
    ],
)
def test_matlab(tmp_path, variables, names):
    savemat(tmp_path / "x.mat", variables)
    assert_read(read(tmp_path / "x.mat"), names)


def test_matlab_7_3(tmp_path):
    file = tmp_path / "x.mat"
    with h5py.File(file, "w", userblock_size=512) as target:
        for name, array, kind in (
            ("t", [TIMES], "double"),
            ("x", VALUES.T, "double"),
            ("by", [[77]], "char"),
        ):
            target.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
    with file.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.warns(UserWarning, match="Left out 'by'"):
        assert_read(read(file), ["x1", "x2"])


def test_matlab_files_that_leave_a_doubt(tmp_path):
    file = tmp_path / "x.mat"
    savemat(file, {"x": VALUES.T[:, ::2].repeat(2, 1)})
    with pytest.warns(UserWarning, match="more columns than rows"):
        read(file)
    savemat(file, {"t": TIMES, "u": TIMES, "y": VALUES})
    with pytest.raises(ValueError, match=r"'u', 'y'.*columns="):
        read(file)
    assert_read(read(file, controls="u"), ["x1", "x2"])
    savemat(file, {"note": "dry"})
    with pytest.raises(ValueError, match="No variable is a numeric"):
        read(file)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("lying", [False, True])
def test_a_rising_vector_beside_a_matrix_is_time(tmp_path, suffix, lying):
    file, matrix = tmp_path / f"x.{suffix}", np.arange(12.0).reshape(3, 4)
    arrays = {"stamps": np.array([0.0, 2, 5]), "y": matrix.T if lying else matrix}
    savemat(file, arrays) if suffix == "mat" else np.savez(file, **arrays)
    with pytest.warns(UserWarning, match="'stamps' rises"):
        data = read(file)
    assert (data.times.tolist(), data.values[0].tolist()) == ([[0, 2, 5]], matrix.tolist())


def test_a_falling_unsigned_vector_is_no_time(tmp_path):
    savemat(tmp_path / "x.mat", {"T": np.array([80, 60, 50], np.uint8), "c": [0.5, 0.1, 0.7]})
    assert read(tmp_path / "x.mat").names == ["T", "c"]
