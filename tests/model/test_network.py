"""`dd.MLP`, learned operators, and the scales of many channels."""

import exact
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import pyro_daoden as dd

DATA = dd.Observations(exact.waves(4, 12, 3), dt=0.1)


def shaken(size, **options):
    model = dd.StateSpaceModel.for_data(DATA, dtype=torch.float64, **options)
    exact.shake(model, size=size)
    return dd.Fit(model, dd.LaplaceGuide(model))


@given(hidden=st.lists(st.integers(1, 9), min_size=1, max_size=3), reach=st.sampled_from([1.0, 30.0]))
def test_a_network_of_any_size_follows_its_own_field(hidden, reach):
    torch.manual_seed(0)
    result = shaken(0.3, field=dd.MLP(hidden), substeps=40)
    field, start = result.model.transition.field, 3 + reach * np.array([0.5, -1.0, 0.2])
    with torch.no_grad():
        solved = solve_ivp(lambda _, z: field(torch.tensor(z)).numpy(), (0, 0.3), start, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(result.simulate(start, 3).values[0, -1], solved.y[:, -1], atol=1e-4)
    assert [len(layer.bias) for layer in (field.hidden, *field.deeper)] == hidden


@pytest.mark.parametrize("objective", [dd.IWAE(2), dd.FIVO(3)], ids=["iwae", "fivo"])
@pytest.mark.parametrize("states", [2, 3, 5])
@pytest.mark.filterwarnings("error::pyro_daoden.SlowPathWarning")
def test_the_kernels_give_the_loss_and_gradient_of_plain_torch(objective, states):
    model, guide = exact.build(DATA, field=dd.MLP((6, 5)), state_dim=states)
    ours = exact.loss_and_gradient(objective, model, guide, DATA)
    with dd.use_kernels(False):
        assert_close(ours, exact.loss_and_gradient(objective, model, guide, DATA))


@pytest.mark.parametrize("seed", range(3))
def test_no_weights_make_a_run_diverge(seed):
    torch.manual_seed(seed)
    run = shaken(1.0, field="mlp").simulate([1e3, -1e3, 0.0], 2000, stochastic=True).values
    assert np.abs(run[:, 1000:]).max() < 200


@pytest.mark.parametrize("hidden", [(), (0,), (8, -1), "wide", 2.5])
def test_bad_sizes_are_refused(hidden):
    with pytest.raises(ValueError, match="units of each layer"):
        dd.MLP(hidden)


def test_a_linear_operator_stays_linear():
    emission = shaken(1.0, operator="linear", state_dim=2).model.emission
    a, b = torch.randn(2, 5, 2, dtype=torch.float64)
    assert_close(emission((a + b) / 2).mean, (emission(a).mean + emission(b).mean) / 2)
    assert not torch.allclose(emission(a).mean, emission(b).mean)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"operator": "linear"}, "state_dim below 3"), ({"operator": "affine"}, 'a function or "linear"')],
)
def test_a_learned_operator_says_what_it_needs(options, words):
    with pytest.raises(ValueError, match=words):
        dd.StateSpaceModel.for_data(DATA, **options)


def test_a_shared_scale_keeps_faint_noise_out_of_the_states():
    rng = np.random.default_rng(0)
    signal = np.sin(0.3 * np.arange(40) + rng.uniform(0, 6, (10, 1)))[..., None]
    hum = 0.01 * np.sin(2.0 * np.arange(40) + rng.uniform(0, 6, (10, 1)))[..., None]
    values = np.concatenate([signal, hum, hum, hum], -1)

    def reach(**options):
        emission = dd.StateSpaceModel.for_data(values, state_dim=1, **options).emission
        return abs(float((emission(torch.ones(1)).mean - emission(torch.zeros(1)).mean).detach()[0]))

    assert reach(shared_scale=True) == pytest.approx(signal.std(), rel=0.02)
    assert reach() < 0.2 * signal.std()


def test_other_rounding_of_a_constant_channel_changes_no_state():
    rng = np.random.default_rng(0)
    values = np.concatenate([exact.waves(4, 30, 4, missing=0), 1e-14 * rng.normal(size=(4, 30, 1))], -1)
    result = dd.Fit(*exact.build(dd.Observations(values), state_dim=2))
    means = []
    for rounding in (0.0, 1e-7):
        torch.manual_seed(0)
        means.append(result.reconstruct(values + rounding * (np.arange(5) == 4)).mean("draw"))
    np.testing.assert_allclose(*means, atol=1e-4)


def test_holding_moves_only_the_noise_that_is_learned():
    learned = dd.StateSpaceModel.for_data(DATA, field="mlp", state_dim=2)
    stated = dd.StateSpaceModel.for_data(
        DATA, field="mlp", state_dim=2, obs_std=0.01, process_noise={"z1": 1.0, "z2": 1.0}
    )
    z = torch.zeros(2)
    with torch.no_grad():
        held = learned.transition(z, 0.1).stddev
        learned.transition.noise.log_level += 3
        for model in (learned, stated):
            model.hold_noise()
        assert_close(learned.transition(z, 0.1).stddev, held)
        assert_close(stated.transition(z, 0.1).stddev, torch.full([2], 0.1**0.5), rtol=0.01, atol=0)
        assert_close(stated.emission(z).stddev, torch.full([3], 0.01))
