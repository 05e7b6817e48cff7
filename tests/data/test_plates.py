"""A batch knows its place in the data set."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.utils.data import DataLoader

import pyro_daoden as dd

#: Each sequence's values are its own index.
DATA = dd.Observations([np.full((3 + row % 2, 1), float(row)) for row in range(7)], dt=0.5)
EPOCHS = {
    "batches": lambda size: DATA.batches(size),
    "loader": lambda size: DataLoader(DATA, size, shuffle=True, collate_fn=dd.collate),
    "cut": lambda size: (batch[:, :2] for batch in DATA.batches(size)),
}


def traced(batch):
    with poutine.trace() as tracer, batch.plate("rows") as rows:
        pyro.sample("y", dist.Normal(0.0, 1.0))
        picked = pyro.subsample(torch.arange(7.0), event_dim=0)
    return rows, picked, tracer.trace.nodes["y"]


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("epoch", EPOCHS)
def test_the_plate_has_the_true_indices_and_scale(epoch, size):
    seen = []
    for batch in EPOCHS[epoch](size):
        rows, picked, site = traced(batch)
        assert rows.tolist() == picked.tolist() == batch.values[:, 0, 0].tolist()
        assert site["scale"] == pytest.approx(7 / len(batch)) and batch.dt == 0.5
        seen += rows.tolist()
    assert sorted(seen) == list(range(7))


def test_an_unscaled_batch_keeps_its_indices():
    batch = next(DATA.batches(3, scale=False))
    rows, picked, site = traced(batch)
    assert rows.tolist() == picked.tolist() == batch.values[:, 0, 0].tolist() and site["scale"] == 1


def test_a_selection_is_a_data_set_of_its_own():
    with DATA[4:].plate() as rows:
        assert rows.tolist() == [0, 1, 2]


def test_a_replayed_guide_cannot_move_the_indices():
    batch = next(DATA.batches(3, scale=False))
    other = poutine.trace(lambda: pyro.plate("rows", 3)).get_trace()
    assert poutine.replay(traced, other)(batch)[0].tolist() == batch.values[:, 0, 0].tolist()


def test_collate_names_its_use():
    with pytest.raises(TypeError, match=r"data\[rows\]"):
        dd.collate([DATA[0], DATA[1]])


@pytest.mark.parametrize("option", ["values", "list", "controls", "times"])
def test_gradients_are_refused(option):
    live = torch.arange(4.0, requires_grad=True)
    given = {
        "values": {"values": live[:, None]},
        "list": {"values": [live[:, None], live[:2, None]]},
        "controls": {"values": np.ones((4, 1)), "controls": live},
        "times": {"values": np.ones((4, 1)), "times": live},
    }
    with pytest.raises(ValueError, match=r"carries gradients.*detach"):
        dd.Observations(**given[option])
