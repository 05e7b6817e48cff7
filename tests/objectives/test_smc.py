import exact
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.objectives import smc

KINDS = {
    "plain": (2, {}),
    "network": (2, {"process_noise": "network"}),
    "student": (2, {"emission": "student"}),
    "matrix": (2, {"operator": [[1, 0, 0.5], [0, 1, -0.5]]}),
    "hidden": (2, {"state_dim": 3}),
    "mlp": (2, {"field": dd.MLP((5, 3))}),
    "learned operator": (4, {"field": "mlp", "state_dim": 2}),
    "learned matrix": (4, {"operator": "linear", "state_dim": 2}),
    "ring": (10, {"field": "conv"}),
    "float32": (2, {"dtype": torch.float32}),
}


def filter_inputs(kind, n_step):
    (channels, options), rng, lengths = KINDS[kind], np.random.default_rng(0), (9, 4, 1, 9, 6)
    data = dd.Observations(
        [row[:length] for row, length in zip(exact.waves(5, 9, channels), lengths)],
        times=[rng.uniform(0.7, 1.3, length).cumsum() for length in lengths],
        controls=[rng.normal(size=(length, 1)) for length in lengths],
    )
    model, guide = exact.build(data, **options)
    exact.shake(guide, size=1.0)  # a good guide would never be resampled
    prior, proposal = (
        poutine.trace(f).get_trace(data, n_step=n_step).nodes["z"]["fn"] for f in (model, guide)
    )
    white = proposal.white((7,))
    return prior, proposal, white, torch.rand(5, 8, dtype=white.dtype)


@pytest.mark.filterwarnings("error::pyro_daoden.SlowPathWarning")
@pytest.mark.parametrize("n_step", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_kernel_chooses_the_references_ancestors(kind, n_step):
    inputs = filter_inputs(kind, n_step)
    for threshold in (0.6, 0.9):
        ours, theirs = smc.ancestry(*inputs, threshold), smc.reference(*inputs, threshold)
        assert_close(tuple(ours), tuple(theirs))
        assert ours.resampled.any() and not ours.resampled[1, 3:].any()


@pytest.mark.parametrize("n_step", [1, 3])
def test_traced_lineages_are_ordinary_draws(n_step):
    prior, proposal, white, uniform = filter_inputs("plain", n_step)
    ancestry = smc.ancestry(prior, proposal, white, uniform, 0.9)
    z, _ = proposal.walk(white, ancestry.parents)
    last = torch.arange(7)[:, None].expand(7, 5)
    assert_close(ancestry.paths(z, last), proposal.walk(ancestry.paths(white, last))[0])


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=9).filter(any), st.floats(0.01, 0.99), st.integers(1, 20)
)
def test_systematic_counts_are_within_one_of_their_share(shares, uniform, count):
    weights = torch.tensor(shares).double()[:, None] / sum(shares)
    picks = smc.systematic(weights, torch.tensor([uniform]).double(), count)
    assert ((picks[:, 0].bincount(minlength=len(shares)) - count * weights[:, 0]).abs() < 1).all()


def test_slow_path_is_announced():
    data = dd.Observations(exact.waves())
    with pytest.warns(dd.SlowPathWarning):
        dd.FIVO(2).loss(*exact.build(data, field=exact.OwnField()), data)
