"""The quick densities of the first state's prior and of the emission, against torch's distributions."""

import exact
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.model.distributions import Measurements


def agree(ours, theirs, leaves, name):
    assert name in type(ours.grad_fn).__name__
    seed = torch.randn_like(ours)
    both = ((each, *torch.autograd.grad(each, leaves, seed)) for each in (ours, theirs))
    assert_close(*both, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
@pytest.mark.parametrize(("states", "components"), [(1, 1), (3, 4), (13, 2)])
def test_mixture(states, components, shape):
    scale = torch.rand(states) + 0.5
    initial = dd.InitialState(states, components=components, loc=torch.randn(states), scale=scale)
    exact.shake(initial, size=0.3)
    start, z = initial(), torch.randn(*shape, states, requires_grad=True)
    normal = dist.MultivariateNormal(start.means, scale_tril=start.whiten.inverse().tril())
    expected = dist.MixtureSameFamily(dist.Categorical(logits=start.log_weights), normal).log_prob(z)
    agree(start.log_prob(z), expected, [z, initial.table], "LogProb")


def test_mixture_far_out_and_on_nan():
    found = dd.InitialState(2, components=3)().log_prob(torch.tensor([[1e6, 0.0], [torch.nan, 0.0]]))
    assert -1e14 < found[0] < -1e11 and found[1].isnan()


@pytest.mark.parametrize("particles", [(), (4,), (2, 1)])
def test_masked_gaussian(particles):
    values, emission = torch.tensor(exact.waves(3, 5, 2)).float(), dd.Emission(2, std=[0.5, 2.0])
    z, mask = torch.randn(*particles, 3, 5, 3, requires_grad=True), values.isfinite()
    expected = dist.Normal(z[..., :2], emission.noise_std).log_prob(values.nan_to_num()) * mask
    found = Measurements(emission(z), mask).time_log_prob(values)
    agree(found, expected.sum(-1), [z, emission.log_std], "Sum")


@pytest.mark.parametrize("objective", [dd.IWAE(1), dd.IWAE(3, dreg=True), dd.FIVO(3)], ids=type)
@pytest.mark.parametrize("field", ["bilinear", "conv"])
def test_single_precision_gives_the_gradient_of_double(monkeypatch, field, objective):
    data = dd.Observations([row[:length] for row, length in zip(exact.waves(3, 9, 5), (9, 4, 7))])
    model, guide = exact.build(data, field=field, dtype=torch.float32)
    for name in ("randn", "rand"):  # the same noise in both precisions
        draw = getattr(torch, name)
        monkeypatch.setattr(torch, name, lambda shape, dtype, draw=draw, **_: draw(shape).to(dtype))
    single = exact.loss_and_gradient(objective, model, guide, data, n_step=2)
    double = exact.loss_and_gradient(objective, model.double(), guide.double(), data, n_step=2)
    assert_close(single[0].double(), double[0], rtol=1e-4, atol=0)
    assert (single[1] - double[1]).norm() < 1e-4 * double[1].norm()
