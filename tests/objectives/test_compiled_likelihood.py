"""The kernel's log p(x | θ) for many θ, against exact answers and against the smoother in torch."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from exact import linear_system
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pyro_daoden as dd
from pyro_daoden.guides.laplace import starting_paths
from pyro_daoden.marginal.compiled import CompiledLikelihood
from pyro_daoden.marginal.general import GeneralLikelihood
from pyro_daoden.model.parameters import Parameters

TIMES = np.array([0.0, 0.4, 1.0, 1.5, 2.5, 3.0, 4.0])
COUNTS = np.array([4.0, 7.0, np.nan, 15.0, 31.0, 33.0, 44.0])
GROWTH = dd.Observations(COUNTS[:, None], times=TIMES, names=["x"])


@torch.no_grad()
def likelihood(model, data, kind=CompiledLikelihood):
    bound, batch = model.bind(model.found_values())[0][0], model.prepare(data)
    found = kind(Parameters(bound), batch, starting_paths(None, bound, batch), False, 1e-6)
    found.move_to(found.parameters.vector)
    return found


def logistic(**options):
    field = dd.ODE("x' = r * x * (1 - x / 50)", params={"r": dist.LogNormal(0.0, 0.3)})
    given = {"field": field, "positive": True, "substeps": 4, "dtype": torch.float64}
    return dd.StateSpaceModel.for_data(GROWTH, **given | options)


def test_a_linear_gaussian_model_is_exact_in_every_lane_and_block():
    system = linear_system()
    data, offsets = system.simulate(3, 8)[0], torch.linspace(-1, 1, 19).double()
    found = likelihood(system.model, data)
    vectors = found.parameters.vector.repeat(19, 1)
    vectors[:, 0] = offsets
    expected = [linear_system(offset=(own, -0.2)).posterior(data).log_evidence.sum() for own in offsets]
    assert_allclose(found(vectors), expected, atol=1e-7)


def test_its_paths_are_posterior_draws():
    system = linear_system()
    data = system.simulate(2, 6)[0]
    found, exact = likelihood(system.model, data), system.posterior(data)
    paths, smoothed = found.paths(found.parameters.vector.repeat(4_000, 1))
    assert smoothed.all() and ((paths.mean(0) - exact.mean).abs() < 0.07 * exact.variance.sqrt()).all()
    assert_allclose(paths[:, 1].flatten(1).T.cov(), exact.covariance[1], atol=0.07 * exact.variance.max())


@pytest.mark.parametrize("emission", ["gaussian", "student", "lognormal", "poisson", "negbin"])
def test_a_nonlinear_model_has_the_value_and_gradient_of_the_smoother_in_torch(emission):
    noise = {} if emission == "poisson" else {"obs_std": 2.0 if emission in ("gaussian", "student") else 0.2}
    model = logistic(emission=emission, initial={"x": dist.LogNormal(1.5, 0.5)}, **noise)
    vectors = torch.tensor([[-0.2], [0.1]], dtype=torch.float64)
    ours, theirs = (likelihood(model, GROWTH, kind) for kind in (CompiledLikelihood, GeneralLikelihood))
    for found, expected in zip(ours.with_gradient(vectors), theirs.with_gradient(vectors)):
        assert_allclose(found, expected, atol=2e-3, rtol=2e-3)


def density(rate, first):
    mean = 50 / (1 + (50 / first - 1) * np.exp(-rate * TIMES))
    return np.exp(np.nansum(stats.poisson.logpmf(COUNTS, mean)))


def test_without_process_noise_a_known_start_is_exact():
    found = likelihood(logistic(emission="poisson", initial={"x": 4}, process_noise="none"), GROWTH)
    rates = torch.tensor([[0.7], [1.0], [1.4]], dtype=torch.float64)
    assert_allclose(found(rates.log()), np.log([density(rate, 4) for rate in rates.numpy()]), atol=1e-3)


@pytest.mark.parametrize(
    ("prior", "same"),
    [(dist.LogNormal(1.0, 1.0), stats.lognorm(1, 0, np.e)), (dist.Gamma(2.0, 0.5), stats.gamma(2, 0, 2))],
)
def test_without_process_noise_an_unknown_start_is_integrated_out(prior, same):
    found = likelihood(logistic(emission="poisson", initial={"x": prior}, process_noise="none"), GROWTH)
    for rate in (0.7, 1.4):
        exact = integrate.quad(lambda first, r=rate: density(r, first) * same.pdf(first), 0.1, 30, epsabs=0)[
            0
        ]
        assert found(torch.tensor([[np.log(rate)]])).item() == pytest.approx(np.log(exact), abs=1e-3)


def test_the_reckoned_cost_grows_with_what_is_integrated_out():
    known, unknown = (
        likelihood(logistic(emission="poisson", initial={"x": first}, process_noise="none"), GROWTH)
        for first in (4, dist.LogNormal(1.0, 1.0))
    )
    assert known.seconds(64) < unknown.seconds(64) < unknown.seconds(640)
    assert known.seconds(64) < known.gradient_seconds(64) < unknown.gradient_seconds(64)


@pytest.mark.filterwarnings("ignore:Channel .x. is constant")
def test_exponentials_are_right_to_the_ends_of_their_range():
    data = dd.Observations([[np.nan], [1.0]], dt=1.0, names=["x"])
    field = dd.ODE("x' = log(exp(a)) - a + 1", params={"a": dist.Normal(0.0, 1.0)})
    options = {"initial": {"x": 0}, "obs_std": 1e-9, "process_noise": "none", "dtype": torch.float64}
    found = likelihood(dd.StateSpaceModel.for_data(data, field=field, **options), data)
    values = found(torch.tensor([0.0, *np.linspace(-700, 700, 101), 800.0])[:, None])
    assert_allclose(values[1:-1], values[0], atol=1e-6)  # so the error of x is below 2e-12
    assert values[-1] == -np.inf
