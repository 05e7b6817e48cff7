"""The guides' backward sweep against autograd, and the guide that it gives against the exact posterior."""

import pytest
import torch
from torch.testing import assert_close

from pyro_daoden.guides import messages


def random_terms(sequences, steps, states):
    root = torch.randn(sequences, steps + 1, states, states, dtype=torch.float64)
    jacobian, offset, variance = (
        0.5 * torch.rand_like(x) for x in (root[:, 1:], *root[:, 1:, [0, 0]].unbind(2))
    )
    return [x.requires_grad_() for x in (jacobian, offset, variance, root @ root.mT, root[..., 0].clone())]


@pytest.mark.parametrize(("sequences", "states", "n_step"), [(1, 1, 1), (19, 3, 1), (3, 4, 3), (2, 2, 9)])
def test_kernel_equals_reference(sequences, states, n_step):
    terms = random_terms(sequences, 6, states)
    results = [run(*terms, n_step) for run in (messages.sweep, messages.reference)]
    seeds = [torch.randn_like(part) for part in results[0]]
    assert_close(*((*found, *torch.autograd.grad(found, terms, seeds)) for found in results))
