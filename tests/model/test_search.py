"""The search for starts, and the expansion of the likelihood that it climbs by."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.nn import PyroModule, PyroSample
from scipy.integrate import odeint

import pyro_daoden as dd
from pyro_daoden import kernels
from pyro_daoden.marginal import likelihood_for
from pyro_daoden.model.parameters import Parameters
from pyro_daoden.search import run, stages

TEN_DECADES = dist.TransformedDistribution(
    dist.Uniform(*torch.tensor([1e-5, 1e5], dtype=torch.float64).log()), dist.transforms.ExpTransform()
)


def best_start(data, **options):
    model = dd.StateSpaceModel.for_data(data, **options)
    return {path.rpartition(".")[2]: float(value) for path, value in model.starts[0].items()}


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_expansion_is_that_of_generalised_least_squares(compiled, noise):
    """x' = a + b t from zero, under a random walk, is a regression with a known covariance."""
    times = np.array([0, 0.5, 1.5, 2, 4, 4.5, 6.0])
    values = np.random.default_rng(0).normal(times, 0.5)
    values[3] = np.nan
    field = dd.ODE("x' = a + b * t", params=dict.fromkeys("ab", dist.Normal(0.0, 1.0)))
    options = {"initial": {"x": 0}, "obs_std": 0.5, "process_noise": {"x": noise}, "dtype": torch.float64}
    data = dd.Observations(values[:, None], times=times, names=["x"])
    model = dd.StateSpaceModel.for_data(data, field=field, **options)
    bound, batch = model.bind(model.priors())[0][0].double().stepwise(), model.prepare(data)
    vectors = torch.tensor([[0.5, 0.1], [2.0, -0.3]], dtype=torch.float64)
    with kernels.use_kernels(compiled):
        likelihood = likelihood_for(Parameters(bound), batch, torch.zeros(1, 7, 1).double())
        modes = likelihood.modes(vectors, torch.zeros(2, 1, 7, 1).double(), 20)
        gradient, information = likelihood.expand(vectors, modes.paths, torch.full_like(vectors, 1e-5))
    seen = ~np.isnan(values)
    design = np.c_[times, times**2 / 2][seen]
    precision = np.linalg.inv(0.25 * np.eye(6) + noise**2 * np.minimum.outer(times[seen], times[seen]))
    assert modes.converged.all()
    assert_allclose(gradient, (values[seen] - vectors.numpy() @ design.T) @ precision @ design, rtol=1e-3)
    assert_allclose(information, [design.T @ precision @ design] * 2, rtol=1e-3)


@pytest.mark.parametrize("suited", [stages._SUITED, 0.0], ids=["default", "from steps that are far too long"])
def test_rates_decades_apart_are_found_under_priors_of_ten_decades(suited, monkeypatch):
    monkeypatch.setattr(stages, "_SUITED", suited)
    times = np.r_[0, np.logspace(-3, 2, 20)]
    gut, blood = np.exp(-300 * times), 300 / (300 - 0.05) * (np.exp(-0.05 * times) - np.exp(-300 * times))
    values = np.random.default_rng(0).normal(40 * blood + 10 * gut, 0.3)
    field = dd.ODE("g' = -ka*g \n b' = ka*g - ke*b", params=dict.fromkeys(["ka", "ke", "gain"], TEN_DECADES))
    data = dd.Observations(values[:, None], times=times, names=["y"])
    found = best_start(
        data, field=field, initial={"g": 1, "b": 0}, observe={"y": "gain*b + 10*g"}, process_noise="none"
    )
    assert found == pytest.approx({"ka": 300, "ke": 0.05, "gain": 40}, rel=0.1)


def predation():
    times = np.arange(40.0)
    z = odeint(
        lambda z, _: [0.6 * z[0] - 0.03 * z[0] * z[1], 0.025 * z[0] * z[1] - 0.8 * z[1]], [30, 4], times
    )
    return dd.Observations(np.random.default_rng(0).normal(z[:, :1], 2.0), times=times, names=["u"])


def test_a_hidden_predator_is_found_though_most_draws_explode():
    field = dd.ODE(
        "u' = a*u - b*u*v \n v' = d*u*v - g*v", params=dict.fromkeys("abdg", dist.LogNormal(0.0, 2.0))
    )
    found = best_start(predation(), field=field, process_noise="none")
    assert [found[name] for name in "adg"] == pytest.approx([0.6, 0.025, 0.8], rel=0.2)


class Spring(PyroModule):
    def __init__(self):
        super().__init__()
        self.k = PyroSample(dist.LogNormal(0.0, 2.0))

    def forward(self, z):
        return torch.stack([z[..., 1], -self.k * z[..., 0]], -1)


def test_an_own_module_finds_its_frequency_among_many_cycles():
    times = 0.15 * np.arange(60)
    values = np.random.default_rng(0).normal(np.cos(math.sqrt(30) * times), 0.2)
    found = best_start(dd.Observations(values[:, None], times=times), field=Spring(), state_dim=2)
    assert found["k"] == pytest.approx(30, rel=0.05)


def test_an_optimum_that_only_one_start_reached_is_reported(monkeypatch):
    monkeypatch.setattr(run, "_MOST_SECONDS", 0.0)
    monkeypatch.setattr(run.Waves, "confirmed", False)
    data = dd.Observations(
        np.random.default_rng(0).normal(np.exp(-np.arange(9.0) / 3), 0.02)[:, None], names=["x"], dt=1.0
    )
    field = dd.ODE("x' = -k * x", params={"k": TEN_DECADES})
    with pytest.warns(UserWarning, match="Only one start"):
        result = dd.fit(data, field=field, progress=False, posterior="laplace")
    assert any("Only one start" in note for note in result.notes)
