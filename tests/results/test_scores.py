import numpy as np
import pytest
from exact import linear_system

import pyro_daoden as dd
from pyro_daoden.results.scores import horizon, reconstruction_error, running_error


def test_running_error_by_hand():
    states = np.array([[[9.0, 9], [0, 0], [0, 0], [0, 0], [0, 0]]])
    forecast = np.array([[[1.0, -1], [1, 7], [np.nan, np.nan], [0, 0]]])
    np.testing.assert_allclose(running_error(forecast, states), [[1, np.sqrt(13), np.inf, np.inf]])


def test_horizon_by_hand():
    error = np.array([[0.1, 1.1, 0.2], [0.1, 0.2, 1.0], [np.inf] * 3])
    assert horizon(error, spread=2.0, dt=0.1, lambda1=0.9) == pytest.approx((2 + 4 + 1) / 3 * 0.09)


def test_reconstruction_error_by_hand():
    mean = np.array([[5.0, 1, 1, 5], [3, 3, 3, 3]])[..., None]
    assert reconstruction_error(mean, np.zeros((2, 9, 1)), ends=1) == pytest.approx(2)
    assert reconstruction_error(mean, np.zeros((2, 9, 1))) == pytest.approx((np.sqrt(13) + 3) / 2)


def test_score_of_a_known_linear_model():
    system = linear_system()
    data, states = system.simulate(3, 12)
    result = dd.Fit(system.model, dd.LaplaceGuide(system.model))
    scores = dd.score(result, data, states, lambda1=2.0, spread=100.0, ends=2, lyapunov_steps=1000)

    z, squares = states[:, 0], 0
    for step in range(1, 5):
        z = z @ system.A.T + system.b
        squares += (z - states[:, step]).square().mean(-1) / 4
    misses = (system.posterior(data).mean - states).square()
    assert scores.e4 == pytest.approx(squares.sqrt().mean().item())
    assert scores.rec == pytest.approx(misses[:, 2:-2].mean((1, 2)).sqrt().mean().item(), rel=0.04)
    assert scores.rec_all == pytest.approx(misses.mean((1, 2)).sqrt().mean().item(), rel=0.04)
    assert scores.pi == pytest.approx(12 * 0.1 * 2.0)
    assert scores.lambda1 == pytest.approx(-0.4, abs=0.01)
    with pytest.raises(ValueError, match="states has shape"):
        dd.score(result, data, states[:2], lambda1=2.0, ends=2)
