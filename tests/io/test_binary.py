import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pyro_daoden.io.readers import binary, read

CUBE = np.arange(24.0).reshape(2, 4, 3)
TIMES = np.array([0, 0.5, 2, 3])


@pytest.mark.parametrize("array", [CUBE, CUBE[0], CUBE[0, :, 0], CUBE.astype(np.uint8)])
def test_npy(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    data = read(tmp_path / "x.npy", dt=2)
    assert (data.shape[1], data.dt) == (4, 2)
    assert_array_equal(data.values.ravel(), array.ravel())


@pytest.mark.parametrize("array", [CUBE, CUBE[0]])
def test_npy_columns(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    data = read(tmp_path / "x.npy", time=0, controls="x2")
    assert_array_equal(np.dstack([data.times, data.controls, data.values]).squeeze(), array)


def test_a_large_npy_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "MAPPED_BYTES", 10)
    np.save(tmp_path / "x.npy", CUBE)
    data = read(tmp_path / "x.npy")
    np.load(tmp_path / "x.npy", mmap_mode="r+")[1] = -1  # a copy would not see this
    assert (data[1].values == -1).all()


def test_npz_with_the_arguments_of_observations(tmp_path):
    file, mask = tmp_path / "x.npz", CUBE % 5 > 0
    np.savez(file, values=CUBE, mask=mask, times=TIMES, names=list("abc"), controls=CUBE[..., :1])
    data = read(file, columns=["c", "a"])
    assert (data.names, data.control_names) == (["c", "a"], ["u1"])
    assert_array_equal(data.values, np.where(mask, CUBE, np.nan)[..., [2, 0]])
    assert_array_equal(data.times[1], TIMES)


def test_npz_of_columns(tmp_path):
    np.savez(tmp_path / "x.npz", t=TIMES, prey=CUBE[0, :, 0], pump=CUBE[0, :, 1])
    data = read(tmp_path / "x.npz", controls="pump")
    assert (data.names, data.control_names, data.time_name) == (["prey"], ["pump"], "t")
    assert_array_equal(data.times[0], TIMES)


def test_npz_of_several_arrays_needs_a_choice(tmp_path):
    np.savez(tmp_path / "x.npz", obs=CUBE, truth=-CUBE, dt=0.25)
    with pytest.raises(ValueError, match=r"'obs', 'truth'.*columns="):
        read(tmp_path / "x.npz")
    data = read(tmp_path / "x.npz", columns="truth")
    assert_array_equal(data.values, -CUBE)
    assert data.dt == 0.25


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_pickles_are_refused(tmp_path, name, save):
    save(tmp_path / name, np.array([{}, 1], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        read(tmp_path / name)


@pytest.mark.parametrize("suffix", ["npy", "npz", "nc", "xlsx", "mat", "parquet", "feather"])
def test_absent_and_damaged_files(tmp_path, suffix):
    file = tmp_path / f"x.{suffix}"
    with pytest.raises(FileNotFoundError):
        read(file)
    file.write_text("t,x\n0,1\n")
    with pytest.raises(ValueError, match=f"x.{suffix}: This is not"):
        read(file)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, engine):
    dates, values = pd.date_range("2024-01-01", periods=4, freq="MS"), np.where(CUBE == 3, np.nan, CUBE)
    variables = {name: (("date", "site"), values[..., at].T) for at, name in enumerate("abu")}
    source = xr.Dataset(variables, {"date": dates, "site": ["p", "q"]})
    source.to_netcdf(tmp_path / "x.nc", engine=engine, encoding={"a": {"_FillValue": -999.0}})
    data = read(tmp_path / "x.nc", sequence="site", controls="U")
    assert (data.names, data.time_name, data.sequence_names.tolist()) == (["a", "b"], "date", ["p", "q"])
    assert_array_equal(data.values, values[..., :2])
    assert_array_equal(data.controls, values[..., 2:])
    assert_array_equal(data.time_coordinates()[1], dates)


@pytest.mark.parametrize(
    "attrs", [{"units": "days since 2000-01-01", "calendar": "360_day"}, {"units": "months since 2000-01-01"}]
)
def test_netcdf_times_that_are_no_dates_keep_their_numbers(tmp_path, attrs):
    variables = {"x": ("time", TIMES + 1), "edges": (("time", "side"), np.ones((4, 2)))}
    source = xr.Dataset(variables, {"time": ("time", TIMES, attrs | {"bounds": "edges"})})
    source.to_netcdf(tmp_path / "x.nc", engine="scipy")
    data = read(tmp_path / "x.nc")
    assert (data.names, data.times[0].tolist()) == (["x"], TIMES.tolist())


def test_netcdf_in_long_format(tmp_path):
    variables = {"tank": ("row", [7, 7, 9]), "time": ("row", [0, 1, 0]), "x": ("row", [1.0, 2, 3])}
    xr.Dataset(variables).to_netcdf(tmp_path / "x.nc", engine="scipy")
    data = read(tmp_path / "x.nc", sequence="tank")
    assert (data.names, data.sequence_names.tolist(), data.lengths.tolist()) == (["x"], [7, 9], [2, 1])


def stored(tmp_path, engine, **variables):
    """A file of these `(values, attributes)` along time, written as they are."""
    source = xr.Dataset({name: ("time", *variable) for name, variable in variables.items()})
    unfilled = {
        name: {"_FillValue": None} for name, (_, attrs) in variables.items() if "_FillValue" not in attrs
    }
    source.to_netcdf(tmp_path / "x.nc", engine=engine, encoding=unfilled)
    return tmp_path / "x.nc"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (np.float32([1, 9.969209968386869e36, 3]), {}),
        (np.int16([2, -32767, 6]), {"scale_factor": 0.5}),
        (np.float64([1, 4, 3]), {"valid_max": 3.0}),
        (np.int16([10, 90, 30]), {"scale_factor": 0.1, "valid_range": np.int16([5, 50])}),
        (np.int16([10, 90, 30]), {"scale_factor": 0.1, "valid_range": np.float32([0, 5])}),
        (np.int8([1, -2, 3]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    ],
)
def test_netcdf_default_fills_and_valid_ranges(tmp_path, engine, values, attrs):
    data = read(stored(tmp_path, engine, x=(values, attrs)))
    np.testing.assert_allclose(data.values.ravel(), [1, np.nan, 3])


def test_netcdf_flags_and_ancillary_variables_are_no_channels(tmp_path):
    flag = {"flag_values": np.int8([0, 1]), "flag_meanings": "off on"}
    variables = {"x": (TIMES, {"ancillary_variables": "sd"}), "sd": (TIMES, {}), "pump": ([0, 1, 1, 0], flag)}
    file = stored(tmp_path, "scipy", **variables)
    with pytest.warns(UserWarning, match="Left out 'sd', 'pump'"):
        assert read(file).names == ["x"]
    with pytest.warns(UserWarning, match="Left out 'sd':"):
        assert read(file, controls="pump").control_names == ["pump"]
    assert read(file, columns=["sd"]).names == ["sd"]


@pytest.mark.parametrize(
    ("units", "calendar", "number", "date"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072, "1948-01-01"),
        ("days since 0001-01-01", "proleptic_gregorian", 719_162, "1970-01-01"),
        ("days since 1582-10-04", "gregorian", 1, "1582-10-15"),
        ("d since 1900-03-01", "julian", 0.5, "1900-03-14T12"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", "standard", 1, "1992-10-08T21:15:43.5"),
        ("Minutes since 2000-01-01T06:00:00Z", "standard", 90, "2000-01-01T07:30"),
        ("hrs since 2000-01-01 00:00 UTC+1", "standard", 1, "2000-01-01"),
        ("s since 1970-01-01 UTC", "standard", 60, "1970-01-01T00:01"),
        ("ms since 1970-01-01", "standard", 1000, "1970-01-01T00:00:01"),
        ("nanoseconds since 1970-01-01", "standard", 1e9, "1970-01-01T00:00:01"),
    ],
)
@pytest.mark.filterwarnings("ignore:Ambiguous reference date")  # xarray's, as it writes the file
def test_netcdf_epochs(tmp_path, units, calendar, number, date):
    file = stored(tmp_path, "scipy", x=([1.0], {}), time=([number], {"units": units, "calendar": calendar}))
    assert read(file).time_coordinates()[0, 0] == np.datetime64(date)
