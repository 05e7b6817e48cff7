"""What the amortised guides read: standardised, interpolated observations and a first guess of the state."""

from __future__ import annotations

import torch
from torch import Tensor

from ..dynamics.flow import array
from ..dynamics.kernels.gaps import fill
from ..model.batch import Batch
from ..model.units import Units

_CLIP = 10.0  # a gross outlier must not saturate the networks


def interpolate(values: Tensor, mask: Tensor, dt: Tensor) -> Tensor:
    """Fill gaps along time linearly; ends repeat the nearest value, and an empty channel gets zeros."""
    filled = values.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
    time = torch.nn.functional.pad(dt.cpu().double().cumsum(1), (1, 0))
    fill(filled.numpy(), array(mask.cpu()), array(time))
    return filled.to(values.device)


def standardise(units: Units, batch: Batch) -> tuple[Tensor, Tensor]:
    """The standardised values, zero where missing, and their interpolation."""
    channels = batch.values.shape[-1]
    values = (batch.values - units.input_loc[:channels]) / units.input_scale[:channels]
    values = torch.where(batch.mask, values.clamp(-_CLIP, _CLIP), 0.0)
    return values, interpolate(values, batch.mask, batch.dt)


def first_guess(units: Units, filled: Tensor, lengths: Tensor) -> Tensor:
    """A standardised trajectory from interpolated channels.

    Hidden states start as time-shifted channels: a delay embedding, which spares training the saddle
    point where nothing depends on them.
    """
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
    padded = torch.nn.functional.pad(z.mT, (reach, reach), mode="replicate")
    return torch.nn.functional.avg_pool1d(padded, 2 * reach + 1, 1).mT


def context(units: Units, batch: Batch) -> Tensor:
    """Per time: the log of the step that led to it, and the standardised controls."""
    channels = batch.values.shape[-1]
    step = torch.nn.functional.pad(torch.where(batch.dt > 0, batch.dt / units.dt, 1.0).log(), (1, 0))
    controls = (batch.controls - units.input_loc[channels:]) / units.input_scale[channels:]
    return torch.cat([step.unsqueeze(-1), controls], -1)
