"""`StateSpaceModel.marginal` under Pyro's own inference."""

import functools

import decay
import numpy as np
import pyro
import pyro.contrib.autoname
import pyro.distributions as dist
import pytest
import torch
from decay import DATA
from exact import linear_system
from numpy.testing import assert_allclose
from pyro import poutine
from pyro.infer import HMC, MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoMultivariateNormal
from pyro.nn import PyroModule, PyroSample
from pyro.optim import ClippedAdam
from scipy import optimize, stats

import pyro_daoden as dd

SITES = "transition.field.rate", "process_std", "obs_std"


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(scope="module")
def model():
    return dd.StateSpaceModel.for_data(DATA, dtype=torch.float64, **decay.options())


def factor(function, *arguments, name="x", **given):
    return (
        poutine.trace(poutine.condition(function, given)).get_trace(*arguments).nodes[name]["fn"].log_factor
    )


def at(point):
    return dict(zip(SITES, (point[0], point[1:2], point[2:])))


def by_name(draws):
    return {name: draws[site].detach().numpy() for name, site in zip(decay.PRIORS, SITES)}


def test_it_has_the_sites_of_the_priors_and_one_factor(model):
    sites = poutine.trace(model.marginal).get_trace(DATA).nodes
    assert {name for name, site in sites.items() if site["type"] == "sample"} == {*model.priors(), "x"}
    assert set(model.priors()) == set(SITES)


def test_the_factor_and_its_gradient_are_the_kalman_filters(model):
    point = torch.tensor([1.7, 0.8, 0.4], dtype=torch.float64, requires_grad=True)
    value, plain = factor(model.marginal, DATA, **at(point)), point.detach().numpy()
    assert value.item() == pytest.approx(decay.log_likelihood(*plain), abs=1e-3)
    expected = optimize.approx_fprime(plain, lambda own: decay.log_likelihood(*own))
    assert_allclose(torch.autograd.grad(value, point)[0], expected, rtol=2e-3)


def test_what_has_no_prior_is_a_parameter_with_the_exact_gradient():
    system = linear_system()
    data, weights = system.simulate(3, 8)[0], system.model.transition.field.coefficients
    trace = poutine.trace(system.model.marginal).get_trace(data)
    assert any(name.endswith("coefficients") for name in trace.param_nodes)
    assert trace.log_prob_sum().item() == pytest.approx(
        system.posterior(data).log_evidence.sum().item(), abs=1e-6
    )
    up, down = (
        linear_system(offset=(0.3 + own, -0.2)).posterior(data).log_evidence.sum() for own in (1e-4, -1e-4)
    )
    assert torch.autograd.grad(trace.log_prob_sum(), weights)[0][0, 0].item() == pytest.approx(
        (up - down).item() / 2e-4, rel=1e-4
    )


def test_other_data_get_their_own_likelihood(model):
    point = torch.tensor([1.7, 0.8, 0.4], dtype=torch.float64)
    for values in (decay.VALUES, 2 * decay.VALUES, decay.VALUES[:1], decay.VALUES):
        value = factor(
            model.marginal, dd.Observations(values[..., None], dt=decay.DT, names=["x"]), **at(point)
        )
        assert value.item() == pytest.approx(decay.log_likelihood(*point.numpy(), values), abs=1e-3)


@pytest.mark.parametrize("kernel", [NUTS, functools.partial(HMC, num_steps=4)], ids=["NUTS", "HMC"])
def test_stock_samplers_find_the_posterior(model, kernel):
    sampler = MCMC(kernel(model.marginal, step_size=0.15, adapt_step_size=False), 50, 5, disable_progbar=True)
    sampler.run(DATA)
    assert decay.misplacement(by_name(sampler.get_samples())) < 0.3


def test_svi_with_vectorised_particles_finds_the_posterior(model):
    guide = AutoMultivariateNormal(model.marginal, init_scale=0.3)
    loss = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model.marginal, guide, ClippedAdam({"lr": 0.1, "lrd": 0.97}), loss)
    for _ in range(100):
        svi.step(DATA)
    with pyro.plate("draws", 2_000):
        assert decay.misplacement(by_name(guide(DATA))) < 0.12


def test_second_derivatives_reach_laplaces_autoguide(model):
    guide = AutoLaplaceApproximation(model.marginal)
    guide(DATA)
    order = [SITES.index(name) for name, _ in guide.prototype_trace.iter_stochastic_nodes()]
    logs, (loc, scale) = guide.loc.detach().numpy()[np.argsort(order)], np.array([*decay.PRIORS.values()]).T

    def density(step):  # that guide leaves the Jacobian out
        own = logs + step
        return decay.log_likelihood(*np.exp(own)) + (stats.norm.logpdf(own, loc, scale) - own).sum()

    expected = [-(density(step) - 2 * density(0) + density(-step)) / 1e-6 for step in 1e-3 * np.eye(3)]
    found = guide.laplace_approximation(DATA).get_posterior().precision_matrix.diagonal().detach()
    assert_allclose(found, np.array(expected)[order], rtol=0.02)


def test_it_sits_twice_inside_a_larger_model(model):
    parts = [dd.Observations(own[..., None], dt=decay.DT, names=["x"]) for own in np.split(decay.VALUES, [1])]
    base = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    noises = {"process_std": base.new_tensor([0.8]), "obs_std": base.new_tensor([0.4])}

    def larger():
        rate = pyro.sample("base", dist.LogNormal(0.0, 1.0))
        for warmth, part in enumerate(parts, 1):
            own = poutine.condition(model.marginal, noises | {SITES[0]: warmth * rate})
            with poutine.block(hide=list(SITES)), pyro.contrib.autoname.scope(prefix=f"part{warmth}"):
                own(part)

    def exact(rate):
        each = zip((rate, 2 * rate), np.split(decay.VALUES, [1]))
        return sum(decay.log_likelihood(own, 0.8, 0.4, values) for own, values in each)

    total = sum(factor(larger, name=f"part{number}/x", base=base) for number in (1, 2))
    assert total.item() == pytest.approx(exact(1.5), abs=1e-3)
    assert torch.autograd.grad(total, base)[0] == pytest.approx(
        (exact(1.501) - exact(1.499)) / 0.002, rel=2e-3
    )


class Decay(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(0.0, 1.0))

    def forward(self, z):
        return -self.rate * z


def test_a_field_of_the_users_own_is_slow_and_says_so():
    options = decay.options(field=Decay(), initial=dist.Normal(0.0, 1.0), dtype=torch.float64)
    model = dd.StateSpaceModel.for_data(DATA, **options)
    point = torch.tensor([1.7, 0.8, 0.4], dtype=torch.float64, requires_grad=True)
    with pytest.warns(dd.SlowPathWarning, match="no ODE or polynomial"):
        value = factor(model.marginal, DATA, **at(point))
    assert value.item() == pytest.approx(decay.log_likelihood(1.7, 0.8, 0.4), abs=1e-3)
    expected = optimize.approx_fprime([1.7, 0.8, 0.4], lambda own: decay.log_likelihood(*own))
    assert_allclose(torch.autograd.grad(value, point)[0], expected, rtol=5e-3)


@pytest.mark.parametrize(
    ("option", "prior", "cause"),
    [
        ("obs_std", dist.Normal(0.0, 1.0), "above zero"),
        ("process_noise", dist.Poisson(1.0), "continuous"),
        ("obs_std", dist.HalfNormal(torch.ones(3)), "one per channel"),
    ],
)
def test_a_prior_that_suits_no_noise_level_is_refused(option, prior, cause):
    with pytest.raises(ValueError, match=cause):
        dd.StateSpaceModel.for_data(DATA, **decay.options(**{option: prior}))
