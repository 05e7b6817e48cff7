"""The encoder's kernels against plain torch and pandas."""

import exact
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.model import inputs

KINDS = {"single": (1, {}), "dense": (3, {}), "wide": (13, {"degree": 1}), "ring": (6, {"field": "conv"})}


def prepared(kind, lengths, **options):
    channels, settings = KINDS[kind]
    rng, values = np.random.default_rng(0), exact.waves(len(lengths), max(lengths), channels)
    data = dd.Observations(
        [row[:length] for row, length in zip(values, lengths)],
        times=[rng.uniform(0.5, 1.5, length).cumsum() for length in lengths],
        controls=[rng.normal(size=(length, 2)) for length in lengths],
    )
    model = dd.StateSpaceModel.for_data(data, dtype=torch.float32, **settings)
    guide = dd.BiLSTMGuide(model, **options)
    exact.shake(guide, size=0.1)
    return guide, model.prepare(data)


def agree(runs, leaves):
    outputs = [run() for run in runs]
    seeds = [torch.randn_like(output) for output in outputs[0]]
    ours, theirs = ((*each, *torch.autograd.grad(each, leaves, seeds, retain_graph=True)) for each in outputs)
    assert_close(ours, theirs, atol=2e-4, rtol=2e-4)
    again = torch.autograd.grad(outputs[0], leaves, seeds)  # the first pass has used up the tape
    assert_close(again, ours[len(seeds) :], atol=0, rtol=0)


@pytest.mark.parametrize(
    ("kind", "lengths", "hidden_size", "stride"),
    [
        ("dense", [30] * 4, 32, 4),
        ("dense", [29, 1, 7, 12, 3], 9, 3),
        ("single", [11], 16, 1),
        ("wide", [4, 9], 40, 2),
        ("ring", [9, 4, 13, 13, 2, 5, 8], 32, 2),
    ],
)
def test_encoder_kernel_equals_reference(kind, lengths, hidden_size, stride):
    guide, batch = prepared(kind, lengths, hidden_size=hidden_size, stride=stride)
    encoder = guide.encoder
    arguments = inputs.features(guide.model.units, batch), guide.columns, batch.lengths
    assert "Encode" in type(encoder(*arguments)[0].grad_fn).__name__
    agree([lambda run=run: run(*arguments) for run in (encoder, encoder.reference)], [encoder.weights])


def test_a_weight_that_is_not_finite_shows_in_the_outputs():
    guide, batch = prepared("dense", [8, 8])
    with torch.no_grad():
        guide.encoder.weights[0] = torch.nan
    assert guide._encode(batch).outputs.isnan().all()


def test_features_interpolate_in_time():
    guide, batch = prepared("dense", [25])
    batch.mask[0, :3, 0] = batch.mask[0, -4:, 0] = batch.mask[0, :, 2] = False
    units = guide.model.units
    filled, mask, values, step, controls = inputs.features(units, batch)[0].split([3, 3, 3, 1, 2], -1)
    standard = (torch.cat([batch.values, batch.controls], -1)[0] - units.input_loc) / units.input_scale
    seen = standard[:, :3].where(batch.mask[0], torch.nan)
    frame = pd.DataFrame(seen.numpy(), index=np.append(0, batch.dt[0].cumsum(0).numpy()))
    assert_close(
        filled, torch.tensor(frame.interpolate("index", limit_direction="both").fillna(0).to_numpy())
    )
    assert_close((mask, values, controls), (batch.mask[0].float(), seen.nan_to_num(), standard[:, 3:]))
    assert_close(step[1:, 0].exp() * units.dt, batch.dt[0])


@pytest.mark.parametrize("steps", [1, 3, 40])
def test_blur_is_a_moving_average(steps):
    z = torch.randn(2, steps, 3)
    padded = torch.nn.functional.pad(z.mT, (4, 4), mode="replicate")
    assert_close(inputs.blur(20, z), torch.nn.functional.avg_pool1d(padded, 9, 1).mT)
