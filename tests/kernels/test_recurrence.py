"""The guides' compiled recurrence against the loop in plain torch."""

import copy

import exact
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.guides.analysis import Analysis
from pyro_daoden.guides.recurrence import Recurrence

KINDS = {
    "dense": {},
    "cubic": {"degree": 3},
    "ring": {"field": "conv"},
    "controls": {},
    "substeps": {"substeps": 3},
    "mlp": {"field": dd.MLP((5, 3))},
    "tangent": {"field": exact.OwnField()},
}


def random_recurrence(kind, sequences, steps, n_step, particles, dtype=torch.float64):
    states, rng = 5 if kind == "ring" else 2, np.random.default_rng(0)
    data = dd.Observations(
        exact.waves(sequences, steps + 1, states, missing=0),
        times=rng.uniform(0.5, 1.5, (sequences, steps + 1)).cumsum(1),
        controls=rng.normal(size=(sequences, steps + 1, 2)) if kind == "controls" else None,
    )
    model = dd.StateSpaceModel.for_data(data, dtype=dtype, **copy.deepcopy(KINDS[kind]))
    exact.shake(model, size=0.02)

    def draw(*shape):
        return (0.3 * torch.randn(shape, dtype=dtype)).requires_grad_()

    neighbours = (torch.arange(states)[:, None] + torch.arange(2)) % states
    linear = [(states,), (states, states)] if kind == "tangent" else [(0,), (0,)]
    per_step = [draw(sequences, steps, *tail) for tail in [(states,), (states, 2), (states,), (3,), *linear]]
    per_step[2] = (per_step[2].detach().abs() + 0.05).requires_grad_()
    analysis = Analysis(*per_step, draw(3, states), draw(2 * states, 3), neighbours)
    recurrence = Recurrence(model.bind()[0][0], analysis, model.prepare(data).span(n_step), n_step)
    first, noise = draw(particles, sequences, states), draw(particles, sequences, steps, states)
    inputs = [first, noise, *(part for part in analysis[:-1] if part.numel())]
    if kind == "mlp":
        inputs.extend(model.transition.field.parameters())
    elif kind != "tangent":
        inputs.append(model.transition.field.coefficients)
    assert recurrence.bound.kernel_tape() is not None or analysis.linearised
    return recurrence, inputs


@pytest.mark.parametrize(
    ("sequences", "particles", "n_step", "resampled", "dtype"),
    [
        (1, 1, 1, False, torch.float64),
        (7, 5, 3, False, torch.float64),
        (7, 5, 2, True, torch.float64),
        (4, 4, 1, True, torch.float32),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_kernel_equals_reference(kind, sequences, particles, n_step, resampled, dtype):
    recurrence, inputs = random_recurrence(kind, sequences, 5, n_step, particles, dtype)
    parents = torch.randint(particles, (particles, sequences, 5)) if resampled else None
    outputs = [run(*inputs[:2], parents) for run in (recurrence, recurrence.reference)]
    seeds = [torch.randn_like(output) for output in outputs[0]]
    ours, theirs = ((*output, *torch.autograd.grad(output, inputs, seeds)) for output in outputs)
    assert_close(ours, theirs, **({"atol": 1e-4, "rtol": 1e-4} if dtype == torch.float32 else {}))


@pytest.mark.parametrize("kind", KINDS)
def test_gradcheck(kind):
    recurrence, inputs = random_recurrence(kind, 2, 4, 2, 2)
    parents = torch.randint(2, (2, 2, 4))
    assert torch.autograd.gradcheck(lambda *x: recurrence(*x[:2], parents), inputs, fast_mode=True)


def test_exploding_forecast_is_clipped():
    recurrence, inputs = random_recurrence("dense", 2, 4, 1, 1, torch.float32)
    with torch.no_grad():
        inputs[0][0, 0] = 1e6
    z, _ = recurrence(*inputs[:2])
    assert z[..., 1:, :].abs().max() < 1e3


def test_no_gradient_passes_a_clipped_forecast():
    recurrence, inputs = random_recurrence("tangent", 2, 4, 1, 1)
    with torch.no_grad():
        inputs[0][0, 0] = 1e4
    runs = recurrence, recurrence.reference
    ours, theirs = (torch.autograd.grad(run(*inputs[:2])[0][..., 1:, :].sum(), inputs) for run in runs)
    assert_close(ours, theirs)
    assert not ours[0][0, 0].any()
