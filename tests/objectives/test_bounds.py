"""The bounds against the exact evidence of a linear-Gaussian system."""

import math

import exact
import pytest
import torch
from pyro.infer import RenyiELBO, Trace_ELBO
from torch.testing import assert_close

import pyro_daoden as dd


@pytest.fixture(scope="module")
def problem():
    """A guide that is only roughly fitted, by a plain torch optimiser, so that the bounds have gaps."""
    torch.manual_seed(0)
    system = exact.linear_system()
    data, _ = system.simulate(3, 6)
    guide = dd.BiLSTMGuide(system.model, hidden_size=8)
    module, optimiser = dd.IWAE(4)(system.model, guide), torch.optim.Adam(guide.parameters(), 0.02)
    for step in range(80):
        optimiser.zero_grad()
        module(data, n_step=1 + step % 3).backward()
        optimiser.step()
    return system, guide, data


def repeated(objective, problem, count, **options):
    """`(count, sequence)` independent estimates."""
    system, guide, data = problem
    return objective.terms(system.model, guide, data.values.repeat(count, 1, 1), **options).bound.view(
        count, -1
    )


@pytest.mark.parametrize("n_step", [1, 3])
@pytest.mark.parametrize("kind", [dd.IWAE, dd.FIVO])
def test_bounds_rise_to_the_evidence(problem, kind, n_step):
    evidence = problem[0].posterior(problem[2], n_step).log_evidence
    gaps = [
        evidence - repeated(kind(k), problem, n, n_step=n_step).mean(0)
        for k, n in ((1, 400), (4, 400), (10_000, 6))
    ]
    assert (gaps[0] > gaps[1]).all() and (gaps[1] > gaps[2].abs()).all()
    assert gaps[2].abs().max() < 0.15


@pytest.mark.parametrize("n_step", [1, 2, 3])
@pytest.mark.parametrize("threshold", [0.5, 1.0])
def test_fivo_estimates_the_evidence_without_bias(problem, threshold, n_step):
    evidence = problem[0].posterior(problem[2], n_step).log_evidence
    ratios = (repeated(dd.FIVO(8, threshold=threshold), problem, 1500, n_step=n_step) - evidence).exp()
    error = ratios.std(0) / math.sqrt(len(ratios))
    assert (error < 0.06).all()
    assert ((ratios.mean(0) - 1).abs() < 4 * error).all()


@pytest.mark.parametrize("options", [{}, {"n_step": 3}, {"kl_weight": 0.3}])
def test_special_cases_coincide(problem, options):
    system, guide, data = problem
    batch = next(data.batches(2))

    def run(objective):
        return exact.loss_and_gradient(objective, system.model, guide, batch, **options)

    assert_close(run(dd.IWAE(1)), run(Trace_ELBO()))
    assert_close(run(dd.FIVO(1)), run(Trace_ELBO()))
    assert_close(run(dd.FIVO(5, threshold=0)), run(dd.IWAE(5)))
    assert not torch.allclose(run(dd.FIVO(5, threshold=1))[0], run(dd.IWAE(5))[0])


def test_renyi_elbo_is_iwae(problem):
    system, guide, data = problem
    loss, gradient = exact.loss_and_gradient(dd.IWAE(5), system.model, guide, data)
    free = [p for module in (system.model, guide) for p in module.parameters() if p.requires_grad]
    for parameter in free:
        parameter.grad = None
    torch.manual_seed(1)
    renyi = RenyiELBO(alpha=0, num_particles=5, max_plate_nesting=1, vectorize_particles=True)
    assert renyi.loss_and_grads(system.model, guide, data) == pytest.approx(loss.item())
    assert_close(torch.cat([p.grad.flatten() for p in free]), gradient)


@pytest.mark.parametrize("kind", [dd.IWAE, dd.FIVO])
def test_batch_is_the_sum_of_its_sequences(problem, kind):
    system, guide, data = problem
    together = repeated(kind(3), problem, 1000)
    for row in range(len(data)):
        alone = repeated(kind(3), (system, guide, data[row]), 1000)[:, 0]
        assert abs(alone.mean() - together[:, row].mean()) < 4 * alone.std() * math.sqrt(2 / 1000)


@pytest.mark.parametrize("kind", [dd.IWAE, dd.FIVO])
def test_minibatch_scale_stays_outside_the_bound(problem, kind):
    system, guide, data = problem
    objective, losses = kind(3), []
    for scale in (False, True):
        torch.manual_seed(0)
        losses.append(objective.loss(system.model, guide, next(data.batches(2, scale=scale))))
    total = -objective.last_terms.bound.sum().item()
    assert losses == pytest.approx([total, 1.5 * total])


@pytest.mark.parametrize("kl_weight", [1.0, 0.4])
def test_dreg_has_the_mean_of_the_plain_gradient(problem, kl_weight):
    system, guide, data = problem
    many = dd.Observations(data.values[:1, :3].repeat(500, 1, 1), dt=data.dt, allow_unobserved=True)
    pairs = [
        [
            exact.loss_and_gradient(
                dd.IWAE(3, dreg=dreg), system.model, guide, many, seed=seed, kl_weight=kl_weight
            )
            for dreg in (False, True)
        ]
        for seed in range(24)
    ]
    assert all(plain[0] == doubly[0] for plain, doubly in pairs)
    differences = torch.stack([plain[1] - doubly[1] for plain, doubly in pairs])
    scores = differences.mean(0) / (differences.std(0) / math.sqrt(24) + 1e-9)
    assert differences.abs().max() > 1
    assert scores.square().mean() < 2.5
    assert scores.abs().max() < 6
