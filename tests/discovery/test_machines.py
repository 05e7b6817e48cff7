"""Precise records of driven systems, whose law may not be on offer."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import pyro_daoden as dd

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot tell", "ignore:The error bars are too narrow")


def driven(rate, start, inputs, noise, seed=0):
    """The last state's readings, one unit of time apart, under held `inputs`."""
    z = [np.array(start, float)]
    for u in inputs[:-1]:
        z.append(solve_ivp(rate, [0, 1], z[-1], args=(u,), rtol=1e-8, atol=1e-10).y[:, -1])
    values = np.array(z)[:, -1:] + noise * np.random.default_rng(seed).normal(size=(len(z), 1))
    return dd.Observations(
        values, controls=inputs[:, None], names=["y"], control_names=["u"], interpolation="hold"
    )


def simulation_error(result, record, known=20):
    start = result.reconstruct(record[:, :known]).mean("draw").values[:, -1]
    run = result.simulate(start, record.shape[1] - known, controls=record.controls[0, known - 1 : -1])
    truth = record.values[0, known:, 0].numpy()
    return np.sqrt(np.mean((run.values[0, :, 0] - truth) ** 2)) / truth.std()


def test_an_unseen_tank_upstream_that_overflows():
    def rate(_, z, u):
        return [0.1 * u - 0.1 * z[0] - max(z[0] - 1, 0), z[0] - 0.2 * z[1]]

    train, test = (
        driven(rate, [0.5, 2], np.random.default_rng(seed).uniform(0, 2, 20).repeat(15), 0.01)
        for seed in (0, 1)
    )
    result = dd.discover(train, progress=False)
    terms = set(zip(result.equations().table.state, result.equations().table.term))
    assert {("y", "h"), ("y", "y"), ("h", "u"), ("h", "max(h - k1, 0)")} <= terms, result.equations()
    assert simulation_error(result, test) < 0.03


def lag(seed, colour):
    """Its readings have coloured errors, so the next step is best foreseen by a decay that is too fast."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=40).repeat(20)
    values = signal.lfilter([0, 0.05], [1, -0.95], inputs)
    values += colour * signal.lfilter([1, 1, 1], [1, -0.5], rng.normal(size=len(inputs)))
    return dd.Observations(values[:, None], controls=inputs[:, None], names=["y"], interpolation="hold")


def test_where_none_is_the_law_the_best_simulator_wins_and_keeps_the_true_noise():
    with pytest.warns(UserWarning, match="No candidate fits"):
        result = dd.discover(lag(0, 0.02), hidden={}, progress=False)
    assert list(result.equations().table.term) == ["y", "u1"]
    np.testing.assert_allclose(result.equations().table["mean"], [np.log(0.95), -np.log(0.95)], rtol=0.06)
    assert simulation_error(result, lag(1, 0.0)) < 0.04
    assert float(result.parameters()["obs_std"].mean()) < 0.03


def test_known_physics_are_judged_by_their_simulations_too(tmp_path):
    """They lack a brief kick at each change of the input, which a fit of the next step takes for the gain."""

    def rate(_, z, u):
        return [u - z[0], 0.05 * (u - z[1]) - 0.1 * (u - z[0])]

    train, test = (
        driven(rate, [0, 0], np.random.default_rng(seed).normal(size=150).repeat(4), 0.002) for seed in (0, 1)
    )
    priors = dict.fromkeys(["gain", "rate"], dist.LogNormal(-2.0, 1.0))
    physics = dd.ODE("y' = gain * u - rate * y", params=priors)
    with pytest.warns(UserWarning, match="simulates held-out stretches better"):
        result = dd.discover(train, physics=physics, terms=["y^3"], progress=False)
    one_step = dd.fit(train, field=physics, posterior="laplace", progress=False)
    assert simulation_error(result, test) < 0.9 * simulation_error(one_step, test)
    assert float(result.parameters()["obs_std"].mean()) < 0.02
    result.save(tmp_path / "found.pt")
    assert str(dd.load(tmp_path / "found.pt").equations()) == str(result.equations())
