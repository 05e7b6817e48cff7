"""Draws that run away are replaced by the smoother's, which are exact for a linear system."""

import numpy as np
import pytest
import torch
from exact import linear_system

import pyro_daoden as dd
from pyro_daoden.guides.proposal import Proposal


@pytest.mark.parametrize("wrong", [400.0, torch.nan])
@pytest.mark.parametrize("method", ["full", "map"])
def test_only_the_lost_sequence_is_smoothed(monkeypatch, method, wrong):
    data = linear_system(operator=np.eye(2), obs_std=(0.2, 0.3)).simulate(3, 12)[0]
    result = dd.fit(data, method=method, steps=30, hidden_size=4, degree=1, refine=False, progress=False)
    exact = dd.Fit(result.model, dd.LaplaceGuide(result.model, diffusion=False)).reconstruct(
        data[1:2], num_samples=4000
    )
    torch.manual_seed(0)
    before, walk = result.reconstruct(data, num_samples=4000), Proposal.walk

    def astray(*arguments):
        z, terms = walk(*arguments)
        z[..., 1, 8:, :] = wrong
        return z, terms

    monkeypatch.setattr(Proposal, "walk", astray)
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="ran away"):
        after = result.reconstruct(data, num_samples=4000)
    np.testing.assert_array_equal(after[:, ::2], before[:, ::2])
    np.testing.assert_allclose(after[:, 1].mean("draw"), exact[:, 0].mean("draw"), atol=0.02)
    spread = exact[:, 0].std("draw") * (method == "full")
    np.testing.assert_allclose(after[:, 1].std("draw"), spread, rtol=0.1, atol=1e-3)
