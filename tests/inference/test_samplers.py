"""Importance sampling, the two kinds of chain, and their diagnostics, on densities whose quantiles are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import signal, stats
from tqdm import tqdm

from pyro_daoden.inference.posterior import chains, nuts
from pyro_daoden.inference.posterior.diagnostics import Diagnostics
from pyro_daoden.inference.posterior.importance import Proposal, Sample, pareto_smoothed

SHARES = np.array([0.05, 0.5, 0.95])
ROUGH = Proposal(torch.tensor([0.7, 0.7]).double(), torch.tensor([[0.7, 0.0], [0.7, 0.5]]).double())


class Skewed:
    """exp(a) is Gamma(2), and b is Normal around a. A gradient is said to take so many `seconds`."""

    def __init__(self, seconds=2e-3):
        self.likelihood = SimpleNamespace(
            seconds=lambda rows: 1e-4 * rows, gradient_seconds=lambda _: seconds
        )

    def affordable(self, seconds):
        return int(seconds / 1e-4)

    def __call__(self, vectors):
        a, b = vectors.T
        return 2 * a - a.exp() - 2 * (b - a).square()

    def with_slopes(self, vectors, nudges):
        a, b = vectors.T
        return self(vectors), torch.stack([2 - a.exp() + 4 * (b - a), -4 * (b - a)], 1) @ nudges.T


def misplacement(draws):
    a, b = np.asarray(draws).reshape(-1, 2).T
    found = (
        stats.gamma(2).cdf(np.exp(np.quantile(a, SHARES))),
        stats.norm(0, 0.5).cdf(np.quantile(b - a, SHARES)),
    )
    return np.abs((found - SHARES) / np.sqrt(SHARES * (1 - SHARES))).max()


def test_nuts_alone_keeps_its_target():
    def evaluate(positions):
        return tuple(
            own.numpy() for own in Skewed().with_slopes(torch.from_numpy(positions), torch.eye(2).double())
        )

    def chain(rng):
        point, visited = nuts.Point(np.zeros(2), *(yield np.zeros(2))), []
        for _ in range(400):
            point, _ = yield from nuts.transition(point, 0.45, rng)  # long, so that the weights matter
            visited.append(point.position)
        return visited[20:]

    assert (
        misplacement(nuts.side_by_side(list(map(chain, np.random.default_rng(0).spawn(24))), evaluate)) < 0.05
    )


@pytest.mark.parametrize(("seconds", "sampler"), [(2e-3, "NUTS"), (1.0, "independence Metropolis")])
def test_chains_mix_and_find_a_skewed_posterior(seconds, sampler):
    target = Skewed(seconds)
    found = chains.sample(target, ROUGH, Sample(target, ROUGH.with_tails(), 200), tqdm(total=0, disable=True))
    assert found.sampler == sampler and found.diagnostics.mixed and misplacement(found.draws) < 0.06
    assert_allclose(found.statistics["lp"].flatten(), target(found.draws.flatten(0, 1)), atol=1e-9)


def test_jumps_from_too_narrow_a_proposal_give_way_to_nuts():
    target, narrow = Skewed(1.0), ROUGH._replace(root=ROUGH.root / 4)
    assert (
        chains.sample(target, ROUGH, Sample(target, narrow, 200), tqdm(total=0, disable=True)).sampler
        == "NUTS"
    )


def test_importance_sampling_adapts_from_a_poor_start():
    sample = Sample(Skewed(), Proposal(ROUGH.mean + 1, ROUGH.root / 3), 500)
    assert not sample.reliable
    for _ in range(12):
        sample.add(sample.next_proposal(), 1_000)
    draws = sample.resample(8_000)
    assert sample.reliable and misplacement(draws) < 0.05 and len(draws[:, 0].unique()) == 8_000


def test_a_proposal_has_scipys_density():
    points, shape = ROUGH.sample(5), (ROUGH.root @ ROUGH.root.T).numpy()
    assert_allclose(ROUGH.log_prob(points), stats.multivariate_normal(ROUGH.mean, shape).logpdf(points))
    wide = ROUGH.with_tails()
    assert_allclose(wide.log_prob(points), stats.multivariate_t(ROUGH.mean, shape, wide.dof).logpdf(points))


@pytest.mark.parametrize("shape", [0.4, 0.9])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert pareto_smoothed(torch.tensor(weights).log())[1] == pytest.approx(shape, abs=0.03)


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.8, 0.0), (0.5, 0.6)])
def test_diagnostics_are_those_of_arviz(memory, apart):
    az = pytest.importorskip("arviz")
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1_000)))
    draws[0] += apart
    found = Diagnostics.of(torch.tensor(draws)[..., None])
    assert found.r_hat == pytest.approx(float(az.rhat(draws)), abs=2e-3) and found.mixed == (not memory)
    assert found.bulk_size == pytest.approx(float(az.ess(draws, method="bulk")), rel=0.1)
    assert found.tail_size == pytest.approx(float(az.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.1)


def test_the_shape_of_nearly_even_weights_is_estimated_too():
    assert pareto_smoothed(torch.linspace(1, 1.1, 20_000).double().log())[1] == pytest.approx(-1, abs=0.1)
