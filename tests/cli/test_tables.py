"""`reconstruct` and `forecast`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyro_daoden as dd


def table(run, line):
    status, _, err = run(f"{line} --out out.csv")
    assert (status, err) == (0, "")
    return pd.read_csv("out.csv")


def test_reconstruction_has_the_fits_columns_and_fills_gaps(run, waves, save):
    save("waves.csv", columns=["b", "a"])
    waves.assign(note="dry").to_csv("more.csv", index=False)
    assert run("reconstruct fit.pt more.csv").status == 0
    rows = pd.read_csv("more-reconstruction.csv")
    assert list(rows) == ["sequence", "time", "state", "mean", "sd", "q05", "q95"]
    wide = rows.pivot(index="time", columns="state")
    np.testing.assert_allclose(wide.index, waves["time"])
    np.testing.assert_allclose(wide["mean"], waves[["a", "b"]].interpolate(), atol=0.05)
    np.testing.assert_allclose(wide["q95"] - wide["q05"], 3.29 * wide["sd"], rtol=0.15)
    assert wide["sd", "a"].argmax() == 4
    pd.testing.assert_frame_equal(table(run, "reconstruct fit.pt more.csv"), rows)


def test_forecast_continues_the_calendar(run, waves, save):
    waves.assign(time=pd.date_range("2020-01-01", periods=30, freq="MS")).to_csv("months.csv", index=False)
    save("months.csv")
    rows = table(run, "forecast fit.pt months.csv --steps 2")
    assert rows["time"].tolist() == ["2022-07-01"] * 2 + ["2022-08-01"] * 2
    assert rows["channel"].tolist() == ["a", "b"] * 2 and not rows["diverged"].any()


@pytest.mark.parametrize("shift", [0, 100])
def test_labels_stay_text_and_padding_is_left_out(run, waves, save, shift):
    names, labels = ["=SUM(A1)", "@a/b (µg)"], ["+north", "-south"]
    frame = pd.concat(
        [waves.assign(pond=labels[0]), waves[:9].assign(pond=labels[1], time=waves.time + shift)]
    )
    frame.set_axis(["time", *names, "pond"], axis=1).to_csv("ponds.csv", index=False)
    save("ponds.csv", sequence="pond")
    rows = table(run, "reconstruct fit.pt ponds.csv --sequence pond")
    assert rows["state"].unique().tolist() == ["'" + name for name in names]
    assert rows["sequence"].unique().tolist() == ["'" + label for label in labels]
    np.testing.assert_allclose(rows["time"][::2], frame["time"])
    assert run("reconstruct fit.pt ponds.csv --sequence pond --out out.nc").status == 0
    stored = xr.load_dataset("out.nc", engine="h5netcdf")
    assert (stored["state"].values.tolist(), stored["sequence"].values.tolist()) == (names, labels)
    np.testing.assert_allclose(stored["mean"].values[stored["mean"].notnull()], rows["mean"])


@pytest.mark.parametrize("suffix", ["csv", "npy", "npz"])
def test_a_file_without_times_takes_the_fits_step(run, waves, save, suffix):
    values = waves[["a", "b"]]
    values.to_csv("bare.csv", index=False)
    np.save("bare.npy", values)
    np.savez("bare.npz", values=values)
    save(f"bare.{suffix}", dt=0.25)
    np.testing.assert_allclose(
        table(run, f"reconstruct fit.pt bare.{suffix}")["time"][::2], waves["time"] - 3
    )


def test_the_fits_time_column_is_found_again(run, waves, save):
    waves.rename(columns={"time": "depth"}).to_csv("core.csv", index=False)
    save("core.csv", time="depth")
    assert table(run, "reconstruct fit.pt core.csv")["time"][0] == 3


def test_warnings_of_a_file_read_differently(run, waves, save):
    waves.assign(time=np.arange(30), pond=[1, 2] * 15).to_csv("steps.csv", index=False)
    save("steps.csv", dt=0.25, sequence="pond")
    assert "time step is 1, and the fit's is 0.25" in run("reconstruct fit.pt steps.csv").err
    assert "pass --sequence." in run("reconstruct fit.pt steps.csv --dt 0.25").err


@pytest.mark.parametrize(
    ("text", "controls", "times"),
    [
        ("b\n1\n2\n3\n", [[1, 2], [1, 2]], [10.5, 10.75, 10.5, 10.75]),
        ("time,b\n10,9\n11,1\n13,2\n", [[1, 2], [1, 2]], [11, 13, 11, 13]),
        ("pond,time,b\ns,11,3\ns,12,4\nn,11,1\nn,14,2\n", [[1, 2], [3, 4]], [11, 14, 11, 12]),
    ],
)
def test_future_controls(run, waves, save, monkeypatch, text, controls, times):
    pd.concat([waves.assign(pond="n"), waves.assign(pond="s")]).to_csv("ponds.csv", index=False)
    save("ponds.csv", sequence="pond", controls="b")
    Path("plan.csv").write_text(text)
    forecast, given = dd.Fit.forecast, {}
    monkeypatch.setattr(dd.Fit, "forecast", lambda *a, **k: given.update(k) or forecast(*a, **k))
    rows = table(run, "forecast fit.pt ponds.csv --sequence pond --steps 2 --future plan.csv")
    assert given["controls"][..., 0].tolist() == controls and rows["time"].tolist() == times


def test_errors(refused, waves, save):
    Path("plan.csv").write_text("b\n1\n2\n")
    save("waves.csv")
    assert "not a pyro-daoden fit" in refused("reconstruct waves.csv fit.pt")
    assert ".csv or .nc" in refused("reconstruct fit.pt waves.csv --out out.txt")
    assert "overwrite an input" in refused("reconstruct fit.pt waves.csv --out waves.csv")
    assert "'a' in --columns was not found" in refused("reconstruct fit.pt plan.csv")
    assert "no controls" in refused("forecast fit.pt waves.csv --steps 2 --future plan.csv")
    save("waves.csv", controls="b")
    assert "--future" in refused("forecast fit.pt waves.csv --steps 2")
    assert "has 2 rows" in refused("forecast fit.pt waves.csv --steps 3 --future plan.csv")
    assert "overwrite an input" in refused(
        "forecast fit.pt waves.csv --steps 2 --future plan.csv --out plan.csv"
    )
