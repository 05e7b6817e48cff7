"""Right equations with a hidden state whose scale the readings leave open."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import integrate

import pyro_daoden as dd

NOISE, TIMES = 0.1, 0.15 * np.arange(160)


@pytest.fixture(scope="module")
def prey():
    def field(_, z):
        return z[0] * (1 - 0.5 * z[1]), z[1] * (0.25 * z[0] - 0.75)

    return integrate.solve_ivp(field, (0, TIMES[-1]), [5, 1], t_eval=TIMES, rtol=1e-9).y[0]


@pytest.fixture(scope="module")
def fit(prey):
    values = np.random.default_rng(0).normal(prey[:120], NOISE)
    params = {name: dist.LogNormal(-0.5, 1.0) for name in "abcd"}
    field = dd.ODE("x' = a*x - b*x*y \n y' = d*x*y - c*y", params=params)
    return dd.fit(
        dd.Observations(values[:, None], times=TIMES[:120], names=["x"]), field=field, progress=False
    )


def test_the_open_scale_does_not_blur_what_is_read(fit, prey):
    states = fit.reconstruct(fit.data, num_samples=200).values[:, 0]
    assert states[..., 1].mean(1).std() > 0.3
    assert np.sqrt(np.mean((states[..., 0] - prey[:120]) ** 2, 1)).max() < NOISE


def test_nor_does_it_blur_a_forecast(fit, prey):
    draws = fit.forecast(fit.data, 40, num_samples=200).values[:, 0, :, 0]
    assert np.sqrt(np.mean((draws - prey[120:]) ** 2)) < 2 * NOISE


def test_the_checks_pass(fit):
    assert fit.summary().ok
