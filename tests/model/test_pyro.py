"""Model and guide are ordinary Pyro objects."""

import copy
import gc

import exact
import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.nn import PyroModule, PyroParam
from pyro.optim import SGD, Adam, ClippedAdam, ExponentialLR
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.model.whitening import lasting_parameters

GUIDES = [dd.BiLSTMGuide, dd.MAPGuide]


class Decay(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroParam(torch.tensor(0.1), constraints.positive)
        self.level = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, z):
        return self.rate * (self.level - z)


@pytest.fixture(autouse=True)
def validated():
    with pyro.validation_enabled():
        yield


@pytest.fixture
def data():
    return dd.Observations(exact.waves(4), dt=0.1)


def weights(*modules):
    return torch.cat([parameters_to_vector(module.parameters()).detach() for module in modules])


def step(pair, data, optimiser, seed):
    torch.manual_seed(seed)
    return SVI(*pair, optimiser, Trace_ELBO()).step(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.parametrize("options", [{}, {"num_particles": 4, "vectorize_particles": True}])
def test_stock_loop_learns(data, kind, options):
    model = dd.StateSpaceModel.for_data(data)
    guide = kind(model, hidden_size=4)
    before, start = dd.IWAE(1).loss(model, guide, data), copy.deepcopy(lasting_parameters(model))
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02}), Trace_ELBO(**options))
    for _ in range(10):
        for batch in data.batches(3):
            svi.step(batch)
    assert svi.evaluate_loss(data) < before - 10
    assert not any(torch.equal(old, new) for old, new in zip(start, lasting_parameters(model)))


def test_vectorised_particles_average_the_elbo(data):
    pair = exact.build(data)
    loss, gradient = exact.loss_and_gradient(Trace_ELBO(4, 1, vectorize_particles=True), *pair, data)
    z = poutine.trace(pair[1]).get_trace(data).nodes["z"]["fn"]
    torch.manual_seed(1)
    prior = poutine.trace(poutine.condition(pair[0], {"z": z.rsample((4,))})).get_trace(data)
    assert_close(loss, (z.log_prob(prior.nodes["z"]["value"]).sum() - prior.log_prob_sum()) / 4)
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    "optimiser",
    [
        lambda: SGD({"lr": 1e-5}),
        lambda: Adam(lambda name: {"lr": 1e-3}),
        lambda: ExponentialLR({"optimizer": torch.optim.Adam, "optim_args": {"lr": 1e-3}, "gamma": 0.9}),
    ],
)
def test_stock_optimisers_go_downhill(data, optimiser):
    pair, optimiser = exact.build(data), optimiser()
    assert step(pair, data, optimiser, 0) > step(pair, data, optimiser, 0)


@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("shape", [(3, 3, 3), (2, 5, 4), (1, 4, 1), (3, 1, 2)])
def test_predictive(shape, parallel, kind):
    values = exact.waves(*shape) + 50 * np.arange(shape[0])[:, None, None]
    data = dd.Observations(values)
    model, guide = exact.build(data, kind, obs_std=1e-3)
    options = {"guide": guide, "num_samples": 3, "parallel": parallel, "return_sites": ["z", "x"]}
    draws = Predictive(poutine.uncondition(model), **options)(data)
    assert draws["z"].shape == draws["x"].shape == (3, *shape)
    assert_close(draws["x"], draws["z"], atol=0.01, rtol=0)
    assert not torch.equal(draws["x"][0], draws["x"][1])
    assert (draws["z"].mean((0, 2, 3)).diff() > 0).all()

    prior = Predictive(poutine.uncondition(model), num_samples=3, parallel=parallel)(data)
    assert prior["z"].shape == prior["x"].shape == (3, *shape)
    assert len(prior["z"][:, :, 0, 0].unique()) == 3 * shape[0]
    kept = Predictive(model, **options)(data)["x"]
    assert_close(kept, data.values.expand_as(kept), equal_nan=True)


def test_trace_replay_and_condition_agree(data):
    model, guide = exact.build(data)
    drawn = poutine.trace(guide).get_trace(data)
    replayed = poutine.trace(poutine.replay(model, drawn)).get_trace(data)
    conditioned = poutine.trace(poutine.condition(model, {"z": drawn.nodes["z"]["value"]})).get_trace(data)
    assert_close(replayed.log_prob_sum(), conditioned.log_prob_sum())
    assert replayed.observation_nodes == ["x"]
    for name in "zx":
        site = replayed.nodes[name]
        assert [frame.name for frame in site["cond_indep_stack"]] == ["sequences"]
        assert (site["fn"].batch_shape, site["fn"].event_shape) == ((4,), (9, 2))
    with pytest.raises(ValueError, match="shape"):
        poutine.trace(poutine.condition(model, {"z": torch.zeros(4, 8, 2)})).get_trace(data).log_prob_sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("field", [lambda: "bilinear", Decay])
def test_render_model(data, field, dtype):
    pytest.importorskip("graphviz")
    model, guide = exact.build(data, field=field(), dtype=dtype)
    source = pyro.render_model(model, (data,), render_distributions=True, render_params=True).source
    assert "z -> x" in source and "sequences" in source
    assert "sequences" in pyro.render_model(guide, (data,)).source
    assert np.isfinite(step((model, guide), data, Adam({}), 0))


def test_bare_tensors(data):
    pair = exact.build(data)
    for bare, wrapped in ((data.values, data), (data.values[0], data[:1])):
        assert_close(*(exact.loss_and_gradient(Trace_ELBO(), *pair, given) for given in (bare, wrapped)))


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("field", ["bilinear", "mlp"])
@pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
def test_sequences_shorter_than_the_forecast(data, steps, field):
    model, guide = exact.build(data, field=field)
    pairs = [(objective, guide) for objective in (Trace_ELBO(), dd.IWAE(2, dreg=True), dd.FIVO(2))]
    for objective, used in [*pairs, (dd.DetermLoss(), dd.MAPGuide(model))]:
        one, three = (
            exact.loss_and_gradient(objective, model, used, data[:, :steps], n_step=n)
            for n in (1, np.int64(3))
        )
        assert_close(one, three)


@pytest.mark.parametrize("field", [lambda: "bilinear", Decay])
@pytest.mark.parametrize("disturbance", ["twin", "wider", "copy", "clear"])
def test_training_is_undisturbed(data, field, disturbance):
    alone, optimiser = exact.build(data, field=field()), Adam({"lr": 0.01})
    start = weights(*alone)
    expected = [step(alone, data, optimiser, seed) for seed in range(3)]
    assert (weights(alone[0]) != start[: len(weights(alone[0]))])[:2].all()

    pair, losses = exact.build(data, field=field()), []
    other = exact.build(data, field=field(), seed=5, state_dim=3 if disturbance == "wider" else 2)
    for seed in range(3):
        losses.append(step(pair, data, optimiser, seed))
        if disturbance == "clear":
            pyro.clear_param_store()
            continue
        other = copy.deepcopy(pair) if disturbance == "copy" else other
        before = weights(other[0])
        step(other, data, optimiser, 9)
        assert (weights(other[0]) != before)[:2].all()
    assert losses == expected
    assert torch.equal(weights(*pair), weights(*alone))


@pytest.mark.parametrize("field", [lambda: "bilinear", Decay])
@pytest.mark.parametrize("objective", [Trace_ELBO, dd.IWAE, dd.FIVO])
@pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
def test_module_local_params(data, field, objective):
    expected = exact.loss_and_gradient(objective(), *exact.build(data, field=field()), data)
    with pyro.settings.context(module_local_params=True), pyro.get_param_store().scope():
        pair = exact.build(data, field=field())
        module = objective()(*pair)
        torch.manual_seed(1)
        loss = module(data)
        gradient = parameters_to_vector(torch.autograd.grad(loss, list(module.parameters())))
        assert not list(pyro.get_param_store().keys())
    assert_close((loss, gradient), expected)


@pytest.mark.parametrize("field", [lambda: "bilinear", Decay])
def test_param_store_state_restores_a_model(data, field):
    store = pyro.get_param_store()
    with store.scope():
        pair, optimiser = exact.build(data, field=field()), Adam({"lr": 0.01})
        step(pair, data, optimiser, 0)
        saved = copy.deepcopy(store.get_state())
        expected = step(pair, data, optimiser, 1)
        store.set_state(saved)
        assert step(pair, data, optimiser, 1) == expected
        assert step(pair, data, optimiser, 1) < expected


def test_collected_models_leave_the_store(data):
    with pyro.get_param_store().scope():
        model, guide = exact.build(data, field=Decay())
        kept, _ = exact.build(data)
        step((model, guide), data, Adam({}), 0)
        del model, guide
        gc.collect()
        kept(data)
        assert len(pyro.get_param_store().keys()) == len(list(kept.parameters()))


def test_a_traced_objective_is_refused_with_the_remedy(data):
    model = dd.StateSpaceModel.for_data(data)
    objective = pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True)
    with pytest.raises(ValueError, match="use Trace_ELBO"):
        objective.loss_and_grads(model, dd.BiLSTMGuide(model), data.values.float())


def test_wake_sleep_trains_the_guide_on_dreams(data):
    model = dd.StateSpaceModel.for_data(data)
    guide = dd.BiLSTMGuide(model, hidden_size=4)
    objective = pyro.infer.ReweightedWakeSleep(4, insomnia=0.0, max_plate_nesting=1)
    losses = objective.loss_and_grads(model, guide, data)
    gradient = torch.cat([p.grad.flatten() for p in guide.parameters() if p.grad is not None])
    assert torch.tensor(losses).isfinite().all() and gradient.isfinite().all() and gradient.any()
