"""`Fit.filter`, against the Kalman filter of continuous time and an extended one that is written out."""

from itertools import pairwise

import numpy as np
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from continuous import SYSTEMS, uneven_times
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyro_daoden as dd

TIMES = uneven_times(60)
BY_TIME = ["mean", "sd", "innovation", "innovation_sd", "log_likelihood"]


def fit_of(model):
    return dd.Fit(model, dd.LaplaceGuide(model))


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_is_exact_on_a_linear_diffusion(name):
    system = SYSTEMS[name]
    values = system.simulate(TIMES, missing=0.4)
    data = dd.Observations(values, times=TIMES, names=["x", "y"])
    found = fit_of(system.model(data)).filter(data).isel(sequence=0)
    for variable, exact in zip(["mean", "sd", "innovation", "log_likelihood"], system.filter(TIMES, values)):
        np.testing.assert_allclose(found[variable], exact, atol=1e-3)
    assert found["mean"].dims == ("time", "state") and found["innovation"].dims == ("time", "channel")
    assert (found["innovation"] / found["innovation_sd"]).std() == pytest.approx(1, abs=0.25)


@pytest.fixture(scope="module")
def driven():
    rng = np.random.default_rng(0)
    controls = rng.normal(size=(2, 60, 1))
    values = np.where(rng.random((2, 60, 1)) < 0.3, np.nan, rng.normal(size=(2, 60, 1)))
    data = dd.Observations(values, times=TIMES, names=["x"], controls=controls, interpolation="linear")
    field = dd.ODE("x' = v\nv' = -sin(x) - v + u1")
    model = dd.StateSpaceModel.for_data(data, field=field, process_noise={"x": 0, "v": 1}, obs_std=0.7)
    return fit_of(model), data


@settings(max_examples=5)
@given(st.lists(st.integers(1, 59), min_size=1, max_size=3, unique=True))
def test_going_on_gives_what_one_call_gives(driven, cuts):
    result, data = driven
    edges, parts = [0, *sorted(cuts), 60], [None]
    for first, stop in pairwise(edges):
        parts.append(result.filter(data[:, first:stop], start=parts[-1]))
    joined = xr.concat([part[BY_TIME] for part in parts[1:]], "time")
    xr.testing.assert_allclose(joined, result.filter(data)[BY_TIME], atol=2e-3)
    assert parts[-1].nbytes < 200 * (edges[-1] - edges[-2]) + 400


def test_rows_without_times_go_on_along_the_grid_and_old_rows_are_refused():
    values = np.random.default_rng(0).normal(size=(10, 1))
    data = dd.Observations(values, dt=0.5, names=["x"])
    result = fit_of(dd.StateSpaceModel.for_data(data, field=dd.ODE("x' = -x"), process_noise={"x": 1}))
    earlier, whole = result.filter(data[:, :6]), result.filter(data).isel(time=slice(6, None))
    for rest in (values[6:], dd.Observations(values[6:], dt=0.5, names=["x"])):
        xr.testing.assert_allclose(result.filter(rest, start=earlier), whole)
    with pytest.raises(ValueError, match="only the rows that are new"):
        result.filter(data[:, 3:], start=earlier)
    with pytest.raises(TypeError, match="earlier result"):
        result.filter(data[:, 6:], start=earlier["mean"])
    with pytest.raises(ValueError, match="same sequences"):
        result.filter(np.zeros((2, 3, 1)), start=earlier)


def test_ragged_sequences_end_at_their_own_last_rows(driven):
    result, data = driven
    pieces = [data[row, :length] for row, length in enumerate((60, 7))]
    ragged = dd.Observations(
        [own.values[0] for own in pieces],
        times=[own.times[0] for own in pieces],
        controls=[own.controls[0] for own in pieces],
        names=["x"],
    )
    found, alone = result.filter(ragged).isel(sequence=1), result.filter(pieces[1]).isel(sequence=0)
    for name in ("last_time", "last_mean", "last_covariance"):
        np.testing.assert_allclose(found[name], alone[name], atol=1e-3)
    assert found["mean"][7:].isnull().all() and found["log_likelihood"][7:].isnull().all()


def test_counts_of_a_positive_state_follow_the_iterated_filter():
    counts = np.array([3.0, 0, 12, 40, 35, np.nan, 2, 90])
    data = dd.Observations(counts[:, None], dt=1, names=["n"])
    options = {"emission": "poisson", "process_noise": {"n": 0.5}, "initial": {"n": dist.LogNormal(1.0, 1.0)}}
    model = dd.StateSpaceModel.for_data(data, field=dd.ODE("n' = 0"), dtype=torch.float64, **options)
    mean, variance, expected = 1.0, 1 - 0.25, []
    for count in counts:
        variance += 0.25
        if count == count:
            mean = brentq(lambda z, m=mean, v=variance, n=count: n - np.exp(z) - (z - m) / v, -9, 9)
            variance = 1 / (1 / variance + np.exp(mean))
        expected.append(np.exp(mean + variance / 2))
    np.testing.assert_allclose(fit_of(model).filter(data)["mean"].values[0, :, 0], expected, rtol=1e-3)


def test_the_sd_has_the_uncertainty_of_a_refined_field(tmp_path):
    times = np.linspace(0, 2, 12)
    values = np.random.default_rng(0).normal(np.exp(-times), 0.05)[:, None]
    field = dd.ODE("x' = -k*x", params={"k": dist.LogNormal(0.0, 1.0)})
    options = {"initial": {"x": 1}, "process_noise": "none", "obs_std": 0.05, "posterior": "laplace"}
    result = dd.fit(dd.Observations(values, times=times, names=["x"]), field=field, progress=False, **options)
    unread = dd.Observations(np.nan * values, times=times, names=["x"], allow_unobserved=True)
    expected = np.exp(-np.outer(result.parameters()["k"], times)).std(0)
    np.testing.assert_allclose(result.filter(unread)["sd"][0, 1:, 0], expected[1:], rtol=0.1)

    result.filter(unread[:, :5]).to_netcdf(tmp_path / "so_far.nc")
    later = result.filter(unread[:, 5:], start=xr.load_dataset(tmp_path / "so_far.nc"))
    np.testing.assert_allclose(later["sd"][0, :, 0], expected[5:], rtol=0.1)


def test_the_first_rough_rows_of_an_exact_cycle_leave_no_error_that_the_sd_hides():
    times = np.arange(0, 30, 0.4)
    truth = solve_ivp(
        lambda _, z: [1 - 4 * z[0] + z[0] ** 2 * z[1], 3 * z[0] - z[0] ** 2 * z[1]],
        (0, 30),
        [1, 1],
        t_eval=times,
        rtol=1e-9,
    ).y.T
    readings = np.random.default_rng(0).normal(truth[:, :1], 0.04, (10, len(times), 1))
    data = dd.Observations(readings, times=times, names=["x"])
    field = dd.ODE("x' = 1 - 4*x + x^2*y\ny' = 3*x - x^2*y")
    found = dd.fit(data, field=field, process_noise="none", initial={}, progress=False).filter(data)
    misses = np.abs(found["mean"] - truth) / found["sd"]
    assert (misses < 1.645).mean() > 0.8
