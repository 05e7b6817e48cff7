import numpy as np
import pandas as pd
import pytest
import torch
from exact import build, linear_system, waves

import pyro_daoden as dd


def error(draws, exact):
    """The larger of the RMS errors of mean and standard deviation, in exact standard deviations."""
    z, sd = torch.tensor(draws.values), exact.variance.sqrt()
    return max(((a - b) / sd).square().mean().sqrt() for a, b in ((z.mean(0), exact.mean), (z.std(0), sd)))


@pytest.mark.parametrize("objective", ["iwae", dd.FIVO(8)], ids=["iwae", "fivo"])
def test_weighting_turns_a_poor_guide_into_the_posterior(objective):
    system = linear_system()
    data, _ = system.simulate(3, 3)
    guide, exact = dd.BiLSTMGuide(system.model, hidden_size=4), system.posterior(data)
    optimiser = torch.optim.Adam(guide.parameters(), lr=0.03)
    for _ in range(15):
        optimiser.zero_grad()
        dd.IWAE(32).differentiable_loss(system.model, guide, data).backward()
        optimiser.step()
    plain = error(dd.Fit(system.model, guide).reconstruct(data, num_samples=2000), exact)
    weighted = error(
        dd.Fit(system.model, guide, objective=objective).reconstruct(data, num_samples=20_000), exact
    )
    assert weighted < min(0.08, plain / 3)


@pytest.mark.parametrize("objective", ["iwae", "fivo"])
def test_collapsed_weights_are_reported(objective):
    system = linear_system(obs_std=(0.01, 0.01, 0.01))
    data, _ = system.simulate(3, 40)
    untrained = dd.BiLSTMGuide(system.model, preset="lorenz63")  # it has yet to learn its gain
    result = dd.Fit(system.model, untrained, objective=objective)
    with pytest.warns(dd.WeightCollapseWarning, match="LaplaceGuide") as caught:
        result.reconstruct(data, num_samples=10)
    assert caught[0].filename == __file__


def test_a_map_guide_gives_its_one_trajectory():
    data = dd.Observations(waves())
    model, guide = build(data, dd.MAPGuide)
    draws = dd.Fit(model, guide).reconstruct(data, num_samples=3).values
    np.testing.assert_allclose(draws, guide(data).detach().expand(3, -1, -1, -1))


@pytest.mark.parametrize("make", [dd.BiLSTMGuide, dd.MAPGuide, dd.LaplaceGuide, dd.EnKSGuide])
def test_draws_are_labelled_and_nan_beyond_each_end(make):
    values, dates = waves(2, 6), pd.date_range("2001-03-01", periods=6).to_numpy()
    data = dd.Observations([values[0], values[1, :4]], times=[dates, dates[:4]], names=["hare", "lynx"])
    model = dd.StateSpaceModel.for_data(data)
    draws = dd.Fit(model, make(model)).reconstruct(data, num_samples=3)
    assert draws.dims == ("draw", "sequence", "time", "state")
    assert list(draws.state) == ["hare", "lynx"] and (draws.time.values == dates).all()
    assert np.isfinite(draws.values).sum(2).tolist() == [[[6, 6], [4, 4]]] * 3


def test_bad_arguments_are_named():
    data = dd.Observations(waves())
    model, guide = build(data)
    with pytest.raises(ValueError, match="num_samples must be"):
        dd.Fit(model, guide).reconstruct(data, num_samples=0)
    with pytest.raises(ValueError, match="2 channels, but the data have 3"):
        dd.Fit(model, guide).reconstruct(waves(channels=3))
    with pytest.raises(ValueError, match="made for it"):
        dd.Fit(build(data)[0], guide)
    with pytest.raises(ValueError, match="objective must be"):
        dd.Fit(model, guide, objective="vae")
