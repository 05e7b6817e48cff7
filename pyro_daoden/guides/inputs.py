"""What the amortised guides read: standardised, interpolated observations and a first guess of the state."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels.compiled import inputs as kernels
from ..model.batch import Batch
from ..model.flow import array
from ..model.units import Units


def features(units: Units, batch: Batch) -> Tensor:
    """Per time: interpolated values, mask and values, then the log of the step that led here, and controls.

    All are standardised. Gaps are filled linearly and the ends with the nearest value; the values
    themselves are zero where missing.
    """
    count, steps, channels = batch.values.shape
    given = batch.values, batch.mask, batch.dt, batch.controls, units.input_loc, units.input_scale
    out = torch.zeros(count, steps, 3 * channels + 1 + batch.controls.shape[-1], dtype=batch.values.dtype)
    kernels.read(*(array(tensor.cpu()) for tensor in given), float(units.dt), out.numpy())
    return out.to(batch.values.device)


def first_guess(units: Units, features: Tensor, lengths: Tensor) -> Tensor:
    """A standardised trajectory from the interpolated channels among the `features`.

    Hidden states start as time-shifted channels: a delay embedding, which spares training the saddle
    point where nothing depends on them.
    """
    filled = features[..., : len(units.channel_names)]
    if units.lift is not None:
        return filled @ units.lift.T
    channels, shift = filled.shape[-1], max(1, round(units.time_scale / units.dt))
    time, guesses = torch.arange(filled.shape[1], device=filled.device), [filled]
    for hidden in range(units.delayed):
        turn = hidden // channels
        offset = shift * (turn // 2 + 1) * (1 if turn % 2 else -1)
        index = torch.minimum((time + offset).clamp(min=0), lengths[:, None] - 1)
        guesses.append(filled[..., hidden % channels].gather(1, index).unsqueeze(-1))
    return torch.cat(guesses, -1) if units.delayed else filled


def blur(units: Units, z: Tensor) -> Tensor:
    """A moving average well within the time scale, so that the networks need not cancel the noise themselves."""
    reach = min(10, int(units.time_scale / units.dt / 4.8))
    if reach == 0:
        return z
    out = torch.empty(z.shape, dtype=z.dtype)
    kernels.blur(array(z.cpu()), reach, out.numpy())
    return out.to(z.device)
