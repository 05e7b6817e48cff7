import numpy as np
import pytest
import torch
from exact import linear_system
from pyro.infer import Predictive, Trace_ELBO

import pyro_daoden as dd
from pyro_daoden.smoothing.ensemble import gaspari_cohn


def errors(ensemble, exact):
    """RMS errors of the mean, in standard deviations, and of the variance, relative to it."""
    mean = (ensemble.mean(0) - exact.mean) / exact.variance.sqrt()
    return mean.square().mean().sqrt(), (ensemble.var(0) / exact.variance - 1).square().mean().sqrt()


def ring(sites=12):
    """Independent sites, so that every correlation in an ensemble is spurious."""
    eye, one = np.eye(sites), np.ones(sites)
    levels = {"process_std": 0.3 * one, "obs_std": 0.5 * one, "start_std": one}
    return linear_system(drift=-eye, offset=0 * one, operator=eye, start_mean=0 * one, **levels)


def test_mean_and_variance_approach_the_kalman_smoothers():
    system = linear_system()
    data, _ = system.simulate(4, 10, missing=0.5)
    exact = system.posterior(data)
    few, many = (errors(dd.EnKSGuide(system.model, members=n).smooth(data), exact) for n in (40, 4000))
    assert many[0] < min(0.06, few[0] / 4)
    assert many[1] < min(0.04, few[1] / 4)


def test_without_a_lag_it_is_the_filter():
    system = linear_system()
    data, _ = system.simulate(2, 6)
    ensemble = dd.EnKSGuide(system.model, members=4000, lag=0).smooth(data)
    for time in range(6):
        exact = system.posterior(data[:, : time + 1])
        assert (
            (ensemble[:, :, time].mean(0) - exact.mean[:, -1]) / exact.variance[:, -1].sqrt()
        ).abs().max() < 0.12


def test_padding_does_not_reach_a_short_sequence():
    system = linear_system()
    values = system.simulate(2, 10)[0].values.numpy()
    data = dd.Observations([values[0], values[1, :4]], dt=system.dt)
    ensemble = dd.EnKSGuide(system.model, members=4000).smooth(data)
    assert max(errors(ensemble[:, 1:, :4], system.posterior(data[1]))) < 0.07


def test_the_taper_has_the_published_values():
    distance = torch.tensor([0, 0.5, 1, 1.5, 2, 7], dtype=torch.float64)
    assert gaspari_cohn(distance).tolist() == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], abs=1e-9)


def test_localization_rescues_a_small_ensemble():
    system = ring()
    data, _ = system.simulate(4, 8)
    exact = system.posterior(data)
    plain, local = (dd.EnKSGuide(system.model, members=10, localization=w).smooth(data) for w in (None, 1.0))
    assert errors(local, exact)[0] < 0.6 * errors(plain, exact)[0]


def test_an_observation_reaches_its_neighbours_around_the_ring_and_no_further():
    guide, means = dd.EnKSGuide(ring().model, members=10, localization=1.0), []
    for value in (0.0, 3.0):
        values = torch.full((1, 1, 12), torch.nan)
        values[..., 0] = value
        torch.manual_seed(0)
        means.append(guide.smooth(values).mean(0).flatten())
    assert ((means[0] - means[1]).abs() > 1e-9).nonzero().flatten().tolist() == [0, 1, 11]


def test_inflation_widens_the_ensemble():
    system = linear_system()
    data, _ = system.simulate(2, 10)
    plain, wide = (dd.EnKSGuide(system.model, members=500, inflation=f).smooth(data) for f in (1.0, 1.3))
    assert wide[:, :, -1].var(0).mean() > 1.15 * plain[:, :, -1].var(0).mean()


def test_it_serves_predictive_but_no_bound():
    system = linear_system()
    data, _ = system.simulate(2, 4)
    guide = dd.EnKSGuide(system.model, members=500)
    z = Predictive(system.model, guide=guide, num_samples=1200, parallel=True)(data)["z"]
    assert max(errors(z.reshape(1200, 2, 4, 2), system.posterior(data))) < 0.15
    with pytest.raises(ValueError, match="no density"):
        Trace_ELBO().loss(system.model, guide, data)


@pytest.mark.parametrize("option", [{"members": 1}, {"inflation": 0.9}, {"lag": -1}, {"localization": 2.0}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match="needs"):
        dd.EnKSGuide(linear_system().model, **option)
