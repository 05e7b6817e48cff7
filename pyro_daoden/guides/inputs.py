"""What the amortised guides read: standardised, interpolated observations and a first guess of the state."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.units import Units

_CLIP = 10.0  # a gross outlier must not saturate the networks


def interpolate(values: Tensor, mask: Tensor, dt: Tensor) -> Tensor:
    """Fill gaps along time linearly; ends repeat the nearest value, and an empty channel gets zeros."""
    if bool(mask.all()):
        return values
    steps = values.shape[1]
    index = torch.arange(steps, device=values.device)[:, None]
    before = torch.where(mask, index, -1).cummax(1).values
    after = torch.where(mask, index, steps).flip(1).cummin(1).values.flip(1)
    left, right = torch.where(before < 0, after, before), torch.where(after == steps, before, after)
    left, right = left.clamp(0, steps - 1), right.clamp(0, steps - 1)
    time = torch.nn.functional.pad(dt.double().cumsum(1), (1, 0)).unsqueeze(-1).expand_as(values)
    start = time.gather(1, left)
    fraction = ((time - start) / (time.gather(1, right) - start)).nan_to_num(0, 0, 0)
    return torch.lerp(values.gather(1, left), values.gather(1, right), fraction.to(values))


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


def context(units: Units, batch: Batch) -> Tensor:
    """Per time: the log of the step that led to it, and the standardised controls."""
    channels = batch.values.shape[-1]
    step = torch.nn.functional.pad(torch.where(batch.dt > 0, batch.dt / units.dt, 1.0).log(), (1, 0))
    controls = (batch.controls - units.input_loc[channels:]) / units.input_scale[channels:]
    return torch.cat([step.unsqueeze(-1), controls], -1)
