"""What all objectives offer, and the two point-estimate losses written out by hand."""

import exact
import pytest
import torch
from pyro import poutine
from pyro.infer import ELBO, Trace_ELBO
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

import pyro_daoden as dd

CASES = [
    (dd.IWAE(4), dd.BiLSTMGuide),
    (dd.IWAE(4, dreg=True), dd.BiLSTMGuide),
    (dd.FIVO(4), dd.BiLSTMGuide),
    (dd.DetermLoss(), dd.MAPGuide),
]


@pytest.mark.parametrize("n_step", [1, 2, 4])
def test_map_and_determ_are_the_papers_formulas(n_step):
    system = exact.linear_system()
    data, _ = system.simulate(2, 7)
    guide = dd.MAPGuide(system.model, hidden_size=4, noise_floor=0)
    z = guide(data, n_step=n_step).detach()
    misfit = (z @ system.H.T - data.values)[data.mask]
    joint = Normal(0, system.R.diagonal().sqrt().expand(2, 7, 3)[data.mask]).log_prob(misfit).sum()
    joint += MultivariateNormal(system.m0, system.P0).log_prob(z[:, 0]).sum()
    squares = 0.3 * misfit.square().sum()
    for k in range(1, 7):
        lag = 1 if k < n_step else n_step
        forecast = z[:, k - lag]
        for _ in range(lag):
            forecast = forecast @ system.A.T + system.b
        joint += MultivariateNormal(forecast, lag * system.Q).log_prob(z[:, k]).sum()
        squares += (z[:, k] - forecast).square().sum()
    assert Trace_ELBO().loss(system.model, guide, data, n_step=n_step) == pytest.approx(-joint.item())
    assert dd.DetermLoss(0.3).loss(system.model, guide, data, n_step=n_step) == pytest.approx(squares.item())


@pytest.mark.parametrize(("objective", "kind"), CASES)
def test_all_forms_agree(objective, kind):
    data = dd.Observations(exact.waves())
    model, guide = exact.build(data, kind)
    loss, gradient = exact.loss_and_gradient(objective, model, guide, data)
    assert isinstance(objective, ELBO)
    for form in (objective.loss, objective.loss_and_grads):
        torch.manual_seed(1)
        assert form(model, guide, data) == pytest.approx(loss.item())
    module = objective(model, guide)
    torch.manual_seed(1)
    module(data).backward()
    grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in module.parameters()]
    assert_close(torch.cat([grad.flatten() for grad in grads]), 2 * gradient)


@pytest.mark.parametrize("kind", [dd.IWAE, dd.FIVO])
def test_terms_and_annealing(kind):
    data = dd.Observations(exact.waves())
    model, guide = exact.build(data)
    torch.manual_seed(1)
    q = poutine.trace(guide).get_trace(data)
    p = poutine.trace(poutine.replay(model, q)).get_trace(data)
    emission, transition, log_q = (
        s["fn"].log_prob(s["value"]) for s in (p.nodes["x"], p.nodes["z"], q.nodes["z"])
    )
    torch.manual_seed(1)
    terms = kind(1).terms(model, guide, data, kl_weight=0.25)
    expected = emission + 0.25 * (transition - log_q), emission, transition, -log_q, torch.ones(3).double()
    assert_close(tuple(terms), expected)
    ess = kind(16).terms(model, guide, data).ess
    assert ((ess >= 1) & (ess < 16)).all()


@pytest.mark.parametrize(("objective", "kind"), CASES)
def test_scale_and_mask_handlers_apply(objective, kind):
    data = dd.Observations(exact.waves())
    keep = torch.tensor([True, False, True])
    pair = [poutine.scale(poutine.mask(part, mask=keep), scale=0.1) for part in exact.build(data, kind)]
    loss = objective.loss(*pair, data)
    assert loss == pytest.approx(-0.1 * objective.last_terms.bound[keep].sum().item())


def test_misuse_is_explained():
    data = dd.Observations(exact.waves())
    model, guide = exact.build(data)
    point = dd.MAPGuide(model)
    for call, message in [
        (lambda: dd.IWAE(0), "num_particles"),
        (lambda: dd.FIVO(4, threshold=2), "threshold"),
        (lambda: dd.DetermLoss(0), "obs_weight"),
        (lambda: dd.IWAE(2).loss(guide, model, data), "in that order"),
        (lambda: dd.FIVO(2).loss(guide, model, data), "in that order"),
        (lambda: dd.DetermLoss().loss(model, guide, data), "Use MAPGuide"),
        (lambda: dd.FIVO(2).loss(model, point, data), "BiLSTMGuide"),
        (lambda: dd.IWAE(2, dreg=True).loss_and_grads(model, point, data), "BiLSTMGuide"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
