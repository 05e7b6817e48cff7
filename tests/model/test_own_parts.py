"""Parts that a user supplies, under every objective."""

import copy
import functools

import exact
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoGuideList, AutoMultivariateNormal, AutoNormal
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.nn.module import to_pyro_module_
from pyro.optim import Adam
from torch import nn
from torch.testing import assert_close

import pyro_daoden as dd

pytestmark = pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")


class Spring(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3))

    def forward(self, z):
        return self.rate * torch.stack([z[..., 1] - 3, (3 - z[..., 0]).sin()], -1)


class PyroSpring(PyroModule):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    forward = Spring.forward


class Walk(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_std = nn.Parameter(torch.zeros(2))

    def forward(self, z, dt):
        return dist.Laplace(z + 0.1 * dt * (3 - z), 0.2 * self.log_std.exp() * dt.sqrt())


class Sensor(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(2))

    def forward(self, z):
        return dist.Normal(self.gain * z, 0.3).to_event(1)


class Start(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.full((2,), 3.0))

    def forward(self):
        return dist.Normal(self.centre, 1.0)


OPTIONS = {
    "module": lambda: {"field": Spring()},
    "pyro module": lambda: {"field": PyroSpring(PyroParam(torch.tensor(0.3), dist.constraints.positive))},
    "mlp": lambda: {"field": "mlp"},
    "physics": lambda: {"physics": Spring()},
    "own emission and start": lambda: {"emission": Sensor(), "initial": Start()},
    "student": lambda: {"emission": "student"},
    "lognormal": lambda: {"emission": "lognormal", "initial": dist.LogNormal(1.0, 0.5)},
    "matrix": lambda: {"operator": [[1, 0, 0.5], [0, 1, -0.5]]},
    "function": lambda: {"operator": lambda z: z + z.flip(-1).tanh()},
    "hidden states": lambda: {"state_dim": 5},
    "learned operator": lambda: {"state_dim": 1},
}


@pytest.fixture
def data():
    with pyro.validation_enabled():
        yield dd.Observations(exact.waves(3, 5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*OPTIONS, "by hand"])
def test_every_objective_trains_it(data, name, dtype):
    if name == "by hand":
        model = dd.StateSpaceModel(Walk().to(dtype), Sensor().to(dtype), Start().to(dtype))
    else:
        model = dd.StateSpaceModel.for_data(data, dtype=dtype, substeps=1, **OPTIONS[name]())
    guide, point = dd.BiLSTMGuide(model, hidden_size=4), dd.MAPGuide(model, hidden_size=4)
    exact.shake(model, guide, point, size=0.02)
    ragged, n_step = dd.Observations([data.values[0], data.values[1, :3]]), 1 + (dtype == torch.float64)
    pairs = [(objective, guide) for objective in (Trace_ELBO(), dd.IWAE(3), dd.FIVO(3, threshold=0))]
    losses = []
    for objective, used in [*pairs, (Trace_ELBO(), point), (dd.DetermLoss(), point)]:
        torch.manual_seed(1)
        before = [p.detach().clone() for p in model.parameters()]
        SVI(model, used, Adam({"lr": 1e-4}), objective).step(ragged, n_step=n_step)
        moved = [not torch.equal(old, new) for old, new in zip(before, model.parameters())]
        assert any(moved) if isinstance(objective, dd.DetermLoss) else all(moved)
        assert all(p.isfinite().all() for module in (model, used) for p in module.parameters())
    for objective in (dd.IWAE(3), dd.FIVO(3, threshold=0), dd.FIVO(3, threshold=1)):
        losses.append(exact.loss_and_gradient(objective, model, guide, ragged, n_step=n_step))
    assert_close(losses[0], losses[1], atol=1e-2, rtol=1e-3)
    assert losses[2][1].isfinite().all()
    draws = Predictive(poutine.uncondition(model), num_samples=2, parallel=True)(ragged, n_step=n_step)
    assert (draws["x"].shape, draws["x"].dtype) == ((2, 2, 5, 2), dtype)


@pytest.mark.parametrize("n_step", [1, 2])
def test_own_parts_give_the_exact_density(n_step):
    system = exact.linear_system(drift=np.zeros((2, 2)))

    class Drift(nn.Module):
        def forward(self, z, dt):
            return dist.MultivariateNormal(z + system.b * dt / system.dt, system.Q)

    class Reading(nn.Module):
        def forward(self, z):
            return dist.Normal(z @ system.H.T, system.R.diagonal().sqrt())

    own = dd.StateSpaceModel(Drift(), Reading(), dist.MultivariateNormal(system.m0, system.P0))
    data, z = system.simulate(2, 5)
    conditioned = (poutine.condition(model, {"z": z}) for model in (own, system.model))
    assert_close(*(poutine.trace(m).get_trace(data, n_step=n_step).log_prob_sum() for m in conditioned))


@pytest.mark.parametrize("family", ["student", "lognormal"])
def test_emission_families(data, family):
    model, _ = exact.build(data, emission=family, obs_std=0.2)
    z = 2 + torch.rand(3, 5, 2).double()
    site = poutine.trace(poutine.condition(model, {"z": z})).get_trace(data).nodes["x"]
    law = dist.StudentT(4, z, 0.2) if family == "student" else dist.LogNormal(z.log(), 0.2)
    expected = (law.log_prob(data.values.nan_to_num(1)) * data.mask).sum((1, 2))
    assert_close(site["fn"].log_prob(site["value"]), expected)


def test_emission_whose_support_excludes_one(data):
    class Fraction(nn.Module):
        def forward(self, z):
            return dist.Beta(2 + z.square(), 2 + z.abs())

    fractions = dd.Observations(data.values / 5)
    pair = exact.build(fractions, emission=Fraction())
    assert exact.loss_and_gradient(Trace_ELBO(), *pair, fractions)[1].isfinite().all()


def test_correlated_emission_is_refused(data):
    class Joint(nn.Module):
        def forward(self, z):
            return dist.MultivariateNormal(z, torch.eye(2))

    with pytest.raises(ValueError, match="independent channels"):
        dd.StateSpaceModel.for_data(data, emission=Joint())(data)


@functools.cache
def _searched(dtype):
    data = dd.Observations(exact.waves(3, 5))
    field = PyroSpring(PyroSample(dist.LogNormal(-1.0, 0.5)))
    return dd.StateSpaceModel.for_data(data, field=field, dtype=dtype, substeps=1)


def with_prior(dtype=torch.float32):
    """For the `data`. It is a copy, since the search for a start takes seconds."""
    return copy.deepcopy(_searched(dtype))


def combined(model, style, auto=AutoNormal, kind=dd.BiLSTMGuide):
    auto = auto(model.priors)
    if style == "argument":
        return kind(model, hidden_size=4, parameter_guide=auto), auto
    states = kind(model, hidden_size=4)
    if style == "list":
        guide = AutoGuideList(model.priors)
        guide.append(auto)
        guide.append(lambda *args, **kwargs: {"z": states(*args, **kwargs)})
        return guide, auto
    return lambda *args, **kwargs: (auto(*args, **kwargs), states(*args, **kwargs)), auto


@pytest.mark.parametrize("style", ["argument", "function", "list"])
@pytest.mark.parametrize(
    ("auto", "dtype"),
    [(AutoNormal, torch.float32), (AutoMultivariateNormal, torch.float64), (AutoDelta, torch.float32)],
)
def test_priors_train_under_every_bound(data, style, auto, dtype):
    vectorised = Trace_ELBO(3, vectorize_particles=True)
    model = with_prior(dtype)
    for objective in (vectorised, Trace_ELBO(), dd.IWAE(3), dd.IWAE(3, dreg=True), dd.FIVO(3)):
        with pyro.get_param_store().scope():
            guide, parameters = combined(model, style, auto)
            svi = SVI(model, guide, Adam({"lr": 0.01}), objective)
            assert np.isfinite(svi.step(data))
            before = [p.detach().clone() for p in parameters.parameters()]
            assert np.isfinite(svi.step(next(data.batches(2)), n_step=2))
            assert not torch.equal(before[0], next(parameters.parameters()))


@pytest.mark.parametrize("style", ["argument", "function", "list"])
@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_pairs_each_draw_with_its_parameters(data, style, parallel):
    with pyro.get_param_store().scope():
        model = with_prior(torch.float64)
        guide, _ = combined(model, style, kind=dd.MAPGuide)
        name = "transition.field.rate"
        options = {"num_samples": 3, "parallel": parallel, "return_sites": [name, "z", "x"]}
        draws = Predictive(poutine.uncondition(model), guide=guide, **options)(data)
        assert draws["x"].shape == (3, 3, 5, 2)
        assert len(draws[name].unique()) == 3
        for rate, z in zip(draws[name].flatten(), draws["z"]):
            drawn = poutine.trace(guide).get_trace(data)
            drawn.nodes[name]["value"] = rate
            drawn.remove_node("z")
            assert_close(poutine.trace(poutine.replay(guide, drawn)).get_trace(data).nodes["z"]["value"], z)


def random_coefficients(data):
    model = dd.StateSpaceModel.for_data(data)
    field = model.transition.field
    to_pyro_module_(field)
    field.spread = PyroSample(dist.LogNormal(-3.0, 0.1))
    field.coefficients = PyroSample(lambda self: dist.Normal(torch.zeros(2, 6), self.spread[..., None, None]))
    return model


def random_sensor(data):
    sensor = Sensor()
    to_pyro_module_(sensor)
    sensor.gain = PyroSample(dist.Normal(torch.ones(2), 0.1))
    return dd.StateSpaceModel.for_data(data, emission=sensor)


def derived_rate(data):
    field = PyroSpring(None)
    del field.rate
    field.log_rate = PyroSample(dist.Normal(-1.0, 0.3))
    field.rate = PyroSample(lambda self: self.log_rate.exp())
    return dd.StateSpaceModel.for_data(data, field=field)


@pytest.mark.parametrize("make", [random_coefficients, random_sensor, derived_rate])
def test_priors_of_any_shape_and_place(data, make):
    model = make(data)
    guide, auto = combined(model, "argument")
    guide(data)
    for objective in (Trace_ELBO(2, 1, vectorize_particles=True), dd.IWAE(2), dd.FIVO(2)):
        loss = objective.differentiable_loss(model, guide, data)
        assert all(g.isfinite().all() and g.all() for g in torch.autograd.grad(loss, list(auto.parameters())))
    for given in (guide, None):
        draws = Predictive(poutine.uncondition(model), guide=given, num_samples=2, parallel=True)(data)
        assert draws["x"].shape == (2, 3, 5, 2)


def test_prior_adds_its_density_once_per_particle(data):
    model, fixed = with_prior(torch.float64), Spring()
    plain = dd.StateSpaceModel.for_data(data, field=fixed, dtype=torch.float64, substeps=1)
    rates, z = torch.tensor([[0.2], [0.5], [0.9]]), 3 + torch.randn(3, 3, 5, 2).double()
    given = poutine.condition(model, {"transition.field.rate": rates, "z": z})
    trace = poutine.trace(pyro.plate("particles", 3, dim=-2)(given)).get_trace(data)
    expected = dist.LogNormal(-1.0, 0.5).log_prob(rates).sum()
    for rate, path in zip(rates, z):
        nn.init.constant_(fixed.rate, rate.item())
        expected = (
            expected + poutine.trace(poutine.condition(plain, {"z": path})).get_trace(data).log_prob_sum()
        )
    assert_close(trace.log_prob_sum(), expected)


def test_one_particle_weighs_priors_as_the_elbo_does(data):
    model = with_prior(torch.float64)
    guide, batch = combined(model, "argument")[0], next(data.batches(2))
    guide(data)
    expected = exact.loss_and_gradient(Trace_ELBO(), model, guide, batch, kl_weight=0.5)
    for objective in (dd.IWAE(1), dd.FIVO(1)):
        result = exact.loss_and_gradient(objective, model, guide, batch, kl_weight=0.5)
        assert_close(result, expected, atol=1e-4, rtol=1e-5)


def test_priors_without_a_guide_or_a_density_are_explained(data):
    model = with_prior()
    with pytest.raises(ValueError, match="parameter_guide=AutoNormal"):
        dd.BiLSTMGuide(model)(data)
    listed = AutoGuideList(model)
    listed.append(AutoNormal(model))
    listed.append(dd.BiLSTMGuide(model))
    with pytest.raises(ValueError, match=r"AutoGuideList on model\.priors"):
        Trace_ELBO().loss(model, listed, data)
    with pytest.raises(ValueError, match="cannot weigh priors"):
        dd.DetermLoss().loss(model, combined(model, "argument", kind=dd.MAPGuide)[0], data)


def test_an_overridden_forecast_is_the_mean_of_the_density(data):
    class Shifted(dd.Transition):
        def forecast(self, z, span):
            return super().forecast(z, span) + 0.5

    transition = Shifted(dd.PolynomialField(2), dd.ProcessNoise(2, std=0.3, floor=0.0, dt=data.dt))
    model = dd.StateSpaceModel(transition, dd.Emission(2), dist.Normal(torch.zeros(2), 1.0).to_event(1))
    site = pyro.poutine.trace(model).get_trace(data).nodes["z"]
    z = site["value"]
    first, steps = dist.Normal(0.0, 1.0).log_prob(z[:, 0]), dist.Normal(0.5, 0.3).log_prob(z.diff(dim=1))
    torch.testing.assert_close(site["fn"].log_prob(z), first.sum(1) + steps.sum((1, 2)))
