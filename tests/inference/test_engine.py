"""Kinds of data that a fit must take in its stride: empty rows, ragged lengths, ridges, and few readings per term."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from continuous import SYSTEMS, uneven_times
from pyro import poutine
from scipy.integrate import odeint

import pyro_daoden as dd
from pyro_daoden import kernels


def fit(data, **options):
    return dd.fit(data, progress=False, posterior="laplace", **options)


@pytest.fixture(scope="module")
def ponds():
    rng, times = np.random.default_rng(3), 0.25 * np.arange(40)

    def rates(z, _):
        return z[0] - 0.5 * z[0] * z[1], 0.25 * z[0] * z[1] - 0.75 * z[1]

    pieces = [rng.normal(odeint(rates, first, times), 0.2) for first in ([1, 1], [5, 1], [3, 3])]
    pieces[2] = pieces[2][:10]
    return pieces, fit(dd.Observations(pieces, dt=0.25))


def test_empty_rows_at_the_end_and_empty_sequences_change_no_fit(ponds):
    pieces, result = ponds
    padded = [np.r_[own, np.full((60 - len(own), 2), np.nan)] for own in (*pieces, np.zeros((0, 2)))]
    tables = [own.equations().table[["mean", "sd"]] for own in (result, fit(np.stack(padded), dt=0.25))]
    np.testing.assert_allclose(*tables, atol=1e-3)


def test_ragged_sequences_cost_the_rows_that_they_hold(ponds, monkeypatch):
    pieces, result = ponds
    rows, start = [], kernels.Filter.__init__

    def counted(self, jacobian, noise, slope, *rest):
        rows.append(slope.shape[0] * slope.shape[1])
        start(self, jacobian, noise, slope, *rest)

    monkeypatch.setattr(kernels.Filter, "__init__", counted)
    data = dd.Observations([pieces[2][:3]] * 100 + [pieces[0]] + [pieces[2][:2]] * 100, dt=0.25)
    draws = result.reconstruct(data, num_samples=200).mean("draw")
    assert max(rows) <= data.lengths.sum() + 100
    alone = result.reconstruct(data[100], num_samples=200).mean("draw")
    np.testing.assert_allclose(draws[100], alone[0], atol=0.05)


def test_a_product_that_alone_is_measured_leaves_its_factors_their_priors():
    times = np.linspace(0, 6, 30)
    values = np.random.default_rng(2).normal(2 * np.exp(-0.6 * times), 0.03)
    params = {name: dist.LogNormal(0.0, 1.0) for name in ("k", "dose", "gain")}
    options = {"observe": {"y": "gain*x"}, "initial": {"x": "dose"}, "process_noise": "none"}
    data = dd.Observations(values[:, None], times=times, names=["y"])
    draws = fit(data, field=dd.ODE("x' = -k*x", params=params), **options).parameters()
    assert float(draws["k"].mean()) == pytest.approx(0.6, abs=0.03)
    assert float(np.log(draws["dose"]).std()) == pytest.approx(0.5**0.5, rel=0.1)
    assert float(np.log(draws["dose"] * draws["gain"]).std()) < 0.03


def test_reconstructions_of_new_data_carry_the_uncertainty_of_a_small_fit():
    new = dd.systems.lorenz63(40, 100, seed=5)
    draws = fit(dd.systems.lorenz63(24, 50, seed=4).data).reconstruct(new.data, num_samples=200)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert 0.85 < ((low < new.states) & (new.states < high)).mean() < 0.95


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_with_few_readings_per_term_nonlinear_ones_come_in_only_when_needed(curvature):
    def rates(z, _):
        return z[1], -z[0], curvature * z[0] ** 2 - z[2]

    values = np.random.default_rng(0).normal(odeint(rates, [2, 0, 1], 0.2 * np.arange(80)), 0.05)
    result = fit(values, dt=0.2)
    assert any("do not support nonlinear terms" in note for note in result.notes) == (not curvature)


def test_a_drifting_rate_does_not_lead_the_reconstruction_astray():
    times = np.arange(70.0)
    logs = np.log(5) + 0.45 * np.minimum(times, 12) - 0.1 * (times - 12).clip(0)
    data = dd.Observations(np.random.default_rng(0).poisson(np.exp(logs))[:, None], dt=1, names=["cases"])
    model = dd.StateSpaceModel.for_data(
        data,
        field=dd.ODE("E' = b*I - E\nI' = E - I\nb' = 0"),
        observe={"cases": "E"},
        emission="poisson",
        positive=True,
        process_noise={"E": 0, "I": 0, "b": 0.2},
        initial={"E": dist.LogNormal(1.0, 1.0), "I": dist.LogNormal(1.0, 1.0), "b": dist.LogNormal(0.7, 0.3)},
    )
    found = dd.Fit(model, dd.LaplaceGuide(model)).reconstruct(data).median("draw").values[0, :, 0]
    assert np.abs(np.log(found) - logs).max() < 1


@pytest.mark.parametrize(
    "learn",
    [lambda data: fit(data, degree=1), lambda data: dd.discover(data, terms=["x", "y"], progress=False)],
)
def test_fit_and_discover_give_a_diffusion_with_one_likelihood(learn):
    system, times = SYSTEMS["diagonal"]._replace(R=0.01 * np.eye(2)), 1.5 * uneven_times(300)
    data = dd.Observations(system.simulate(times), times=times, names=["x", "y"])
    result = learn(data)
    levels = result.parameters(num_samples=200)["process_std"]
    assert (abs(levels.mean("draw") - np.sqrt(system.D.diagonal())) < 3 * levels.std("draw")).all()

    filtered = float(result.filter(data)["log_likelihood"].sum())
    assert result.log_evidence(data, num_particles=16).mean == pytest.approx(filtered, abs=0.1)
    central = result.guide.central_values() or {}
    with torch.no_grad():
        sites = poutine.trace(poutine.condition(result.model.marginal, central)).get_trace(data).nodes
    assert sites["x"]["fn"].log_factor.item() == pytest.approx(filtered, abs=0.1)


def test_a_checkpoint_goes_on_with_the_rows_that_it_began_with(tmp_path):
    values = np.sin(np.arange(160) / 5)[None, :, None] + np.random.default_rng(0).normal(0, 0.1, (2, 160, 1))
    values[1, 30:] = np.nan
    options = {"steps": 3, "degree": 1, "hidden_size": 4, "checkpoint": tmp_path / "run.ckpt"}
    unrefined = dd.fit(values, refine=False, progress=False, **options)
    assert fit(values, **options).history.loss.tolist() == unrefined.history.loss.tolist()


@pytest.mark.parametrize("seed", [1, 2])
def test_error_bars_have_the_exact_curvature_where_a_rate_and_the_noises_trade_off(seed):
    rng, z = np.random.default_rng(seed), [0.0]
    for _ in range(399):
        z.append(0.8 * z[-1] + 0.6 * rng.normal())
    values = z + rng.normal(0, 0.5, 400)
    ode = dd.ODE("x' = -k*x", params={"k": dist.Normal(0.0, 5.0)})
    draws = fit(dd.Observations(values[:, None], dt=0.2, names=["x"]), field=ode).parameters(num_samples=2000)
    points = np.c_[draws["k"], np.log(draws["obs_std"]), np.log(draws["process_std"])]

    def log_likelihood(point):
        rate, reading, process = point[0], *np.exp(2 * point[1:])
        carry = np.exp(-0.2 * rate)
        mean, variance, total = 0.0, 4.0, 0.0
        for value in values:
            spread = variance + reading
            total -= ((value - mean) ** 2 / spread + np.log(spread)) / 2
            mean = carry * (mean + variance / spread * (value - mean))
            variance = carry**2 * variance * reading / spread + process * (1 - carry**2) / (2 * rate)
        return total

    def bend(a, b):
        return (
            sum(i * j * log_likelihood(points.mean(0) + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / 4e-6
        )

    curvature = -np.array([[bend(a, b) for a in 1e-3 * np.eye(3)] for b in 1e-3 * np.eye(3)])
    np.testing.assert_allclose(points.std(0), np.sqrt(np.linalg.inv(curvature).diagonal()), rtol=0.12)


def test_the_training_record_of_a_deterministic_system_is_reconstructed_along_the_fitted_field():
    """The mean of the draws is then one solution of that field, as near as its last error allows."""
    data = dd.systems.lorenz63(2, 300, noise=0.1, seed=3).data
    result = fit(data)

    def roughness(record):
        z = result.reconstruct(record, num_samples=400).mean("draw").values[0]
        return np.std(result.simulate(z[:-10], 10).values[:, -1] - z[10:])

    assert roughness(data) < 0.5 * roughness(data[:, :-1])
