import copy

import exact
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from torch.testing import assert_close

import pyro_daoden as dd

KINDS = {
    "dense": (2, {}),
    "ring": (5, {"field": "conv"}),
    "mlp": (2, {"field": "mlp"}),
    "own field": (2, {"field": exact.OwnField()}),
    "memories": (1, {"field": "mlp", "state_dim": 3}),
    "velocities": (4, {"field": "mlp", "state_dim": 2}),
    "hidden": (1, {"state_dim": 3}),
    "wide": (13, {"degree": 1}),
    "positive": (2, {"initial": dist.LogNormal(1.0, 0.5)}),
}


def proposal(guide, data, **options):
    return poutine.trace(guide).get_trace(data, **options).nodes["z"]["fn"]


def ragged(channels, lengths=(14, 4, 1, 9)):
    values = exact.waves(len(lengths), max(lengths), channels)
    return dd.Observations([row[:length] for row, length in zip(values, lengths)])


@pytest.mark.parametrize("n_step", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_density_of_a_draw_equals_that_of_its_copy(kind, n_step):
    data = ragged(KINDS[kind][0])
    model, guide = exact.build(data, **KINDS[kind][1])
    q = proposal(guide, data, n_step=n_step)
    z = q.rsample((2,))
    own, copied = q.log_prob(z), q.log_prob(z.clone())
    assert_close(own, copied)
    free = [*model.parameters(), *guide.parameters()]
    options = {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    assert_close(*(torch.autograd.grad(density.sum(), free, **options) for density in (own, copied)))


@pytest.mark.parametrize("kind", ["dense", "own field", "positive"])
def test_density_is_the_change_of_variables(kind):
    data = dd.Observations(exact.waves(1, 4) - 1.99 * (kind == "positive"))
    q = proposal(exact.build(data, **KINDS[kind][1])[1], data, n_step=2)
    white = torch.randn(1, 4, 2).double()
    white[0, 0, 0] = -4
    jacobian = torch.autograd.functional.jacobian(lambda e: q.walk(e)[0], white).reshape(8, 8)
    expected = dist.Normal(0, 1).log_prob(white).sum() - jacobian.slogdet()[1]
    assert_close(q.log_prob(q.walk(white)[0].detach())[0], expected)


def test_first_state_respects_a_positive_prior():
    data = dd.Observations(exact.waves() - 2.5)
    _, guide = exact.build(data, dtype=torch.float32, **KINDS["positive"][1])
    q = proposal(guide, data)
    z = q.sample((500,))
    assert (z[..., 0, :] > 0).all()
    assert_close(q.log_prob(z.clone()), q.log_prob(z), atol=0.1, rtol=0)


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("kind", ["dense", "ring", "own field", "hidden", "memories", "velocities"])
def test_padding_changes_nothing(kind, stride):
    data = ragged(KINDS[kind][0])
    model, _ = exact.build(data, **KINDS[kind][1])
    guide, point = (make(model, hidden_size=4, stride=stride) for make in (dd.BiLSTMGuide, dd.MAPGuide))
    exact.shake(guide, point)
    q = proposal(guide, data, n_step=2)
    z = q.sample()
    alone = [proposal(guide, data[i], n_step=2).log_prob(z[i, :n]) for i, n in enumerate(data.lengths)]
    assert_close(q.log_prob(z), torch.cat(alone))
    rows = [exact.loss_and_gradient(Trace_ELBO(), model, point, data[i], n_step=2) for i in range(4)]
    whole = exact.loss_and_gradient(Trace_ELBO(), model, point, data, n_step=2)
    assert_close(whole, tuple(map(sum, zip(*rows))))


@pytest.mark.parametrize("steps", [1, 2, 7, 100])
def test_lengths_not_seen_in_training(steps):
    _, guide = exact.build(dd.Observations(exact.waves()))
    values = torch.tensor(exact.waves(2, steps, seed=1))
    values[1] = torch.nan
    z = guide(values)
    assert z.shape == values.shape and z.isfinite().all()


def test_first_state_depends_on_later_observations():
    values = torch.tensor(exact.waves(1, 12, missing=0))
    _, guide = exact.build(values, dd.MAPGuide)
    changed = values.clone()
    changed[0, 5] += 1
    assert (guide(values) != guide(changed))[0, [0, 5, -1]].all()


def test_ring_guide_commutes_with_rotation():
    values = torch.tensor(exact.waves(2, 6, 6))
    _, guide = exact.build(values, dd.MAPGuide, field="conv")
    assert_close(guide(values.roll(2, -1)), guide(values).roll(2, -1))


@pytest.mark.parametrize(
    ("preset", "channels", "options"),
    [("lorenz63", 3, {}), ("lorenz96", 40, {"field": "conv"}), ("legendre", 128, {"state_dim": 3})],
)
def test_presets_reach_every_parameter(preset, channels, options):
    data = dd.Observations(exact.waves(2, 8, channels))
    model = dd.StateSpaceModel.for_data(data, **options)
    guide = dd.BiLSTMGuide(model, preset=preset)
    exact.shake(guide, size=0.02)
    assert np.isfinite(dd.IWAE(2).loss_and_grads(model, guide, data))
    assert all(p.grad.isfinite().all() and p.grad.any() for p in guide.parameters())


def test_guide_owns_only_its_parameters_and_copies_with_its_model():
    data = dd.Observations(exact.waves())
    model, guide = exact.build(data, dd.MAPGuide)
    assert not set(model.parameters()) & set(guide.parameters())
    expected, other = guide(data), copy.deepcopy(guide)
    exact.shake(model)
    assert_close(other(data), expected)
    assert not torch.allclose(guide(data), expected)


def test_map_guide_keeps_the_process_noise_from_collapsing():
    model, _ = exact.build(dd.Observations(exact.waves()), dd.MAPGuide)
    torch.nn.init.constant_(model.transition.noise.log_level, -50)
    assert (model.transition.noise.level() > 0.01 * model.units.scale).all()


def test_bad_arguments_are_named():
    model = dd.StateSpaceModel.for_data(exact.waves())
    for name, value in (("hidden_size", 0), ("stride", 1.5), ("preset", "lorenz")):
        with pytest.raises(ValueError, match=name):
            dd.BiLSTMGuide(model, **{name: value})
    with pytest.raises(TypeError, match="StateSpaceModel itself"):
        dd.BiLSTMGuide(poutine.uncondition(model))
