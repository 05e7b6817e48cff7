"""A linear-Gaussian model inside a larger one, against the exact evidence of readings and outcomes together."""

import math

import exact
import own_guides
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from torch.testing import assert_close

import pyro_daoden as dd

STEPS, EFFECT_SD, OUTCOME_SD = 6, 0.5, 0.7
#: The outcome reads the whole path, so that it matters which particle continued which.
LOADINGS = torch.linspace(-0.6, 0.9, 2 * STEPS).double().view(STEPS, 2)
OBJECTIVES = {"iwae": dd.IWAE, "fivo": lambda count: dd.FIVO(count, threshold=0.9)}
each_objective = pytest.mark.parametrize("kind", OBJECTIVES.values(), ids=OBJECTIVES)


class Problem:
    """y ~ N(LOADINGS · z + u, OUTCOME_SD), with an effect u ~ N(0, EFFECT_SD) per sequence."""

    def __init__(self):
        torch.manual_seed(0)
        self.system = exact.linear_system()
        self.data, z = self.system.simulate(4, STEPS)
        self.y = (z * LOADINGS).sum((1, 2)) + torch.randn(4)
        self.inner = dd.BiLSTMGuide(self.system.model, hidden_size=8)
        module, optimiser = (
            dd.IWAE(4)(self.system.model, self.inner),
            torch.optim.Adam(self.inner.parameters(), 0.02),
        )
        for _ in range(60):
            optimiser.zero_grad()
            module(self.data).backward()
            optimiser.step()

    def evidence(self):
        known, weights = self.system.posterior(self.data), LOADINGS.flatten()
        variance = known.covariance @ weights @ weights + EFFECT_SD**2 + OUTCOME_SD**2
        return known.log_evidence + dist.Normal(known.mean.flatten(1) @ weights, variance.sqrt()).log_prob(
            self.y
        )

    def pair(self, effect_first):
        """Model and guide. The guide of a late effect reads z."""

        def effect(batch, loc):
            with batch.plate("effects"):
                return pyro.sample("u", dist.Normal(loc, EFFECT_SD))

        def model(batch):
            u = effect(batch, 0.0) if effect_first else None
            z = self.system.model.sample(batch).z
            u = u if effect_first else effect(batch, 0.0)
            with batch.plate() as rows:
                pyro.sample(
                    "y", dist.Normal((z * LOADINGS).sum((-2, -1)) + u, OUTCOME_SD), obs=self.y[rows % 4]
                )

        def guide(batch):
            if effect_first:
                effect(batch, 0.1)
            z = self.inner(batch)
            if not effect_first:
                effect(batch, 0.3 * (self.y[batch.indices % 4] - (z * LOADINGS).sum((-2, -1))))

        return model, guide

    def repeated(self, count):
        return dd.Observations(self.data.values.repeat(count, 1, 1), dt=self.data.dt)


@pytest.fixture(scope="module")
def problem():
    return Problem()


@each_objective
@pytest.mark.parametrize("effect_first", [True, False])
def test_bounds_rise_to_the_joint_evidence(problem, kind, effect_first):
    gaps = [
        problem.evidence()
        - kind(k).terms(*problem.pair(effect_first), problem.repeated(n)).bound.view(n, 4).mean(0)
        for k, n in ((1, 400), (8, 400), (10_000, 4))
    ]
    assert (gaps[0] > gaps[1]).all() and (gaps[1] > gaps[2].abs()).all()
    assert gaps[2].abs().max() < 0.08


@each_objective
def test_minibatches_average_to_the_full_batch(problem, kind):
    pair, data = problem.pair(True), problem.repeated(300)
    full = kind(4).terms(*pair, data).bound
    losses = [kind(4).loss(*pair, batch) for batch in data.batches(100)]
    error = full.view(300, 4).var(0).mean().mul(2 * len(data)).sqrt()
    assert abs(sum(losses) / len(losses) + full.sum()) < 4 * error < 0.03 * full.sum().abs()


@pytest.mark.parametrize(("kind", "effect_first"), [(dd.IWAE, True), (dd.IWAE, False), (dd.FIVO, True)])
def test_one_particle_is_pyros_elbo(problem, kind, effect_first):
    """FIVO draws a late effect twice, so there its random numbers are others."""
    batch, weights = next(problem.data.batches(2)), list(problem.inner.parameters())
    found = []
    for objective in (Trace_ELBO(), kind(1)):
        torch.manual_seed(1)
        loss = objective.differentiable_loss(*problem.pair(effect_first), batch)
        found.append((loss, torch.autograd.grad(loss, weights)))
    assert_close(*found)


@each_objective
def test_a_shared_weight_counts_once_even_in_a_plate_of_the_batchs_size(problem, kind):
    def weight():
        with pyro.plate("features", 4), torch.random.fork_rng():
            return pyro.sample("w", dist.Normal(0.0, 1.0))

    def model(batch):
        z = problem.system.model.sample(batch).z
        assert weight().shape == (4,)
        pyro.factor("constant", torch.tensor(-2.0))
        with pyro.plate("outcomes", 4, dim=-1), poutine.scale(scale=3.0):
            pyro.factor("y", 0 * z[..., 0, 0] - 1)

    def guide(batch):
        problem.inner(batch)
        weight()

    losses = []
    for pair in ((problem.system.model, problem.inner), (model, guide)):
        torch.manual_seed(1)
        losses.append(kind(8).loss(*pair, problem.data))
    assert losses[1] - losses[0] == pytest.approx(2 + 3 * 4)


def _summed(batch, z):
    pyro.factor("y", -z.square().sum())


def _joint(batch, z):
    pyro.sample("y", dist.Normal(z[..., -1, 0], 1.0).to_event(1), obs=torch.zeros(2))


def _unscaled(batch, z):
    with pyro.plate("outcomes", len(batch), dim=-1):
        pyro.factor("y", z[..., -1, 0])


def _per_time(batch, z):
    with batch.plate("outcomes"), pyro.plate("time", STEPS, dim=-2):
        pyro.factor("y", z[..., 0].mT)


def _unguided(batch, z):
    pyro.sample("y", dist.Normal(0.0, 1.0))


@each_objective
@pytest.mark.parametrize("site", [_summed, _joint, _unscaled, _per_time, _unguided])
@pytest.mark.parametrize("form", ["loss", "differentiable_loss"])
def test_what_cannot_be_weighed_is_refused(problem, kind, site, form):
    def model(batch):
        site(batch, problem.system.model.sample(batch).z)

    with pytest.raises(ValueError, match="cannot weigh the site 'y'") as caught:
        getattr(kind(3), form)(model, problem.inner, next(problem.data.batches(2)))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("make", [None, own_guides.Convolution, own_guides.per_sequence])
def test_dreg_has_the_mean_of_the_plain_gradient(problem, make):
    if make is None:
        (model, guide), data = problem.pair(False), problem.repeated(100)
    else:
        data = dd.Observations(exact.waves(200, 3, 1), dt=0.1)
        model = dd.StateSpaceModel.for_data(data, obs_std=0.2)
        guide = make(model)
    with pyro.get_param_store().scope():
        guide(data)
        weights = list((problem.inner if make is None else guide).parameters())

        def gradient(dreg, seed):
            torch.manual_seed(seed)
            loss = dd.IWAE(3, dreg=dreg).differentiable_loss(model, guide, data)
            return torch.cat([own.flatten() for own in torch.autograd.grad(loss, weights)])

        differences = torch.stack([gradient(True, seed) - gradient(False, seed) for seed in range(24)])
    scores = differences.mean(0) / (differences.std(0) / math.sqrt(24) + 1e-9)
    assert differences.abs().max() > 0.1 and scores.square().mean() < 2.5


@pytest.mark.parametrize("call", ["sample", "marginal"])
def test_a_parameter_value_per_sequence_is_refused(call):
    data = dd.Observations(exact.waves(3, channels=1), dt=0.1, names=["x"])
    field = dd.ODE("x' = -k * x", params={"k": dist.LogNormal(0.0, 1.0)})
    model = dd.StateSpaceModel.for_data(data, field=field)
    with pytest.raises(ValueError, match="PerSequence"):
        poutine.condition(getattr(model, call), {"transition.field.k": torch.tensor([0.1, 0.2, 0.3])})(data)


@pytest.mark.parametrize("objective", [dd.IWAE(1), dd.FIVO(1)])
def test_terms_per_time_add_up_to_the_elbo_and_its_gradient(problem, objective):
    pair, batch, weights = problem.pair(True), next(problem.data.batches(2)), list(problem.inner.parameters())
    torch.manual_seed(1)
    expected = Trace_ELBO().differentiable_loss(*pair, batch)
    torch.manual_seed(1)
    terms = objective.differentiable_terms(*pair, batch)
    loss = -(terms.scale * (terms.emission + terms.transition + terms.entropy)).sum() - terms.other
    assert_close(*((own, torch.autograd.grad(own, weights)) for own in (loss, expected)))


def test_terms_per_time_are_the_densities_of_each_step():
    data = dd.Observations([row[:n] for row, n in zip(exact.waves(2, 5), (5, 3))], dt=0.1)
    system = exact.linear_system(operator=((1.0, 0.0), (0.0, 1.0)), obs_std=(0.5, 0.7))
    guide = own_guides.Convolution(system.model).double()
    with pyro.get_param_store().scope(), poutine.trace() as outer, poutine.block(expose_types=["param"]):
        torch.manual_seed(1)
        terms = dd.IWAE(1).differentiable_terms(system.model, guide, data)
    torch.manual_seed(1)
    z, inside = guide.posterior(data).rsample(), torch.arange(5) < data.lengths[:, None]
    steps = dist.MultivariateNormal(z[:, :-1] @ system.A.T + system.b, system.Q).log_prob(z[:, 1:])
    first = dist.MultivariateNormal(system.m0, system.P0).log_prob(z[:, :1])
    readings = dist.Normal(z, system.R.diagonal().sqrt()).log_prob(data.values.nan_to_num()) * data.mask
    assert_close(terms.emission, readings.sum(-1))
    assert_close(terms.transition, torch.cat([first, steps], 1) * inside)
    assert_close(terms.entropy, -guide.posterior(data).log_prob(z).sum(-1) * inside)
    assert any("convolution" in name for name in outer.trace.nodes)  # so that SVI would train it
