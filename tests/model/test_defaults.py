import exact
import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import pyro_daoden as dd


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "cubic"}, "field must be"),
        ({"field": "conv"}, "at least 5 states"),
        ({"field": "conv", "state_dim": 6}, "one state per channel"),
        ({"physics": abs}, "physics must be"),
        ({"state_dim": 0}, "state_dim must be"),
        ({"state_dim": 10**9}, "exceed the limits"),
        ({"state_dim": 1000}, "terms; the limit"),
        ({"degree": 10**6}, "degree must be an integer from 1 to 9"),
        ({"degree": 0}, "degree must be"),
        ({"substeps": 0}, "substeps must be"),
        ({"obs_std": 0}, "obs_std must be positive"),
        ({"obs_std": [1, 2, 3]}, "one per channel"),
        ({"operator": np.eye(3)}, "operator has shape"),
        ({"operator": lambda z: z[..., :1]}, "operator must map"),
        ({"initial": MultivariateNormal(torch.zeros(3), torch.eye(3))}, "over 2 states"),
        ({"initial": [1.0, 2.0]}, "initial must be"),
        ({"emission": "binomial"}, "emission must be"),
        ({"process_noise": "dense"}, "process_noise must be"),
        ({"dtype": torch.float16}, "dtype must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dd.StateSpaceModel.for_data(exact.waves(), **options)


def test_bad_calls_are_named():
    data = dd.Observations(exact.waves(), names=["a", "b"])
    model, guide = exact.build(data, emission="lognormal")
    for call in (model, guide):
        with pytest.raises(ValueError, match="2 channels, but the data have 3"):
            call(torch.ones(2, 5, 3))
        with pytest.raises(ValueError, match="Reorder"):
            call(dd.Observations(exact.waves(), names=["b", "a"]))
        with pytest.raises(ValueError, match="positive values, but channel 'a'"):
            call(-data.values)
        with pytest.raises(ValueError, match="n_step"):
            call(data, n_step=0)
        with pytest.raises(ValueError, match="kl_weight"):
            call(data, kl_weight=0)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_channel_is_named_and_harmless(level):
    values = exact.waves()
    values[..., 1] = level
    data = dd.Observations(values, names=["wave", "stuck"])
    with pytest.warns(UserWarning, match="'stuck' is constant"):
        pair = exact.build(data, dtype=torch.float32)
    assert exact.loss_and_gradient(dd.IWAE(2), *pair, data)[1].isfinite().all()


def test_large_offset_selects_float64():
    assert dd.StateSpaceModel.for_data(exact.waves()).units.loc.dtype == torch.float32
    assert dd.StateSpaceModel.for_data(exact.waves() + 1e6).units.loc.dtype == torch.float64


def test_given_noise_is_kept_and_not_learned():
    model = dd.StateSpaceModel.for_data(exact.waves(), obs_std=[0.1, 2.0], process_noise="none")
    assert_close(model.emission.noise_std, torch.tensor([0.1, 2.0]))
    assert not any(
        p.requires_grad for part in (model.emission, model.transition.noise) for p in part.parameters()
    )


def test_initial_mixture_draws_follow_its_density():
    initial = dd.InitialState(2, components=3, loc=[1, -4], scale=[0.5, 3]).double()
    exact.shake(initial, size=0.3)
    with torch.no_grad():
        mixture = initial()
        draws = mixture.sample((40_000,))
        assert_close(draws.mean(0), mixture.mean, atol=0.05, rtol=0)
        assert_close(draws.var(0), mixture.variance, atol=0, rtol=0.04)
        inner = MultivariateNormal(mixture.mean, draws.T.cov() / 4)
        assert (inner.log_prob(draws) - mixture.log_prob(draws)).exp().mean() == pytest.approx(1, abs=0.03)
