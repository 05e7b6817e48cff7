"""Standardised, interpolated observations, which the amortised guides read, and a first guess of the state."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from .batch import Batch
from .units import Units

_CLIP = 10.0  # a gross outlier must not saturate the networks
_LONGEST_MEMORY = 15.0  # time scales


def features(units: Units, batch: Batch) -> Tensor:
    """Per time: interpolated values, mask and values, then the log of the step that led here, and controls.

    All are standardised. Gaps are filled linearly and the ends with the nearest value; the values
    themselves are zero where missing.
    """
    readings = units.readings(batch.values)
    standard = (torch.cat([readings, batch.controls], -1) - units.input_loc) / units.input_scale
    values, controls = standard.tensor_split([batch.values.shape[-1]], -1)
    values = torch.where(batch.mask, values.clamp(-_CLIP, _CLIP), 0.0)
    dt = pad(batch.dt, (1, 0)).unsqueeze(-1)
    log_step = torch.where(dt > 0, dt / units.dt, 1.0).log()
    return torch.cat(
        [_interpolate(values, batch.mask, dt.cumsum(1)), batch.mask, values, log_step, controls], -1
    )


def _interpolate(values: Tensor, mask: Tensor, times: Tensor) -> Tensor:
    if mask.all():
        return values
    steps = values.shape[1]
    index = torch.arange(steps, device=values.device)[:, None]
    before = torch.where(mask, index, -1).cummax(1).values
    after = torch.where(mask, index, steps).flip(1).cummin(1).values.flip(1)
    ends = torch.where(before < 0, after, before), torch.where(after == steps, before, after)
    before, after = (end.clamp(0, steps - 1) for end in ends)
    start, stop = (times.expand_as(values).gather(1, end) for end in (before, after))
    share = torch.where(stop > start, (times - start) / (stop - start), 0.0)
    return torch.lerp(values.gather(1, before), values.gather(1, after), share)


def first_guess(units: Units, features: Tensor, lengths: Tensor) -> Tensor:
    """A standardised trajectory from the interpolated channels among the `features`.

    Hidden states start as time-shifted channels: a delay embedding, which spares training the saddle
    point where nothing depends on them. Those of a network start as `memories`.
    """
    filled = features[..., : len(units.channel_names)]
    if units.lift is not None:
        z = filled @ units.lift.T
        if not units.velocities:
            return z
        positions, changing = z.tensor_split([-units.velocities], -1)
        pace = _pace(units, features, lengths)
        return torch.cat([positions, change(_blurred(units, changing, pace), lengths) / pace], -1)
    if units.latent and units.delayed:
        steps = units.time_scale / units.dt / _pace(units, features, lengths)
        return torch.cat([filled, memories(filled, units.delayed, steps)], -1)
    channels, shift = filled.shape[-1], max(1, round(units.time_scale / units.dt))
    time, guesses = torch.arange(filled.shape[1], device=filled.device), [filled]
    for hidden in range(units.delayed):
        turn = hidden // channels
        offset = shift * (turn // 2 + 1) * (1 if turn % 2 else -1)
        index = torch.minimum((time + offset).clamp(min=0), lengths[:, None] - 1)
        guesses.append(filled[..., hidden % channels].gather(1, index).unsqueeze(-1))
    return torch.cat(guesses, -1) if units.delayed else filled


def memories(x: Tensor, count: int, time_scale: Tensor) -> Tensor:
    """Fading averages of the channels' past, over one `time_scale` (in steps) and longer, each of about unit size.

    A linear field can make them, and they tell how long ago a spike was where the channels have come to rest.
    """
    steps, order = x.shape[1], torch.arange(count, device=x.device)
    reach = _LONGEST_MEMORY ** (order.to(x) / max(count - 1, 2))
    kept = (-1 / (time_scale * reach)).exp()
    weights = (1 - kept) * kept ** torch.arange(steps).to(x)[:, None] * (1 + reach).sqrt()
    sources = x[..., order % x.shape[-1]]
    spectra = torch.fft.rfft(sources, 2 * steps, 1) * torch.fft.rfft(weights, 2 * steps, 1)
    return torch.fft.irfft(spectra, 2 * steps, 1)[:, :steps]


def change(z: Tensor, lengths: Tensor) -> Tensor:
    """Per step, by central differences within each sequence's length."""
    time = torch.arange(z.shape[1], device=z.device)
    before = (time - 1).clamp(min=0).minimum(lengths[:, None] - 1).unsqueeze(-1)
    after = (time + 1).minimum(lengths[:, None] - 1).unsqueeze(-1)
    return (z.gather(1, after.expand_as(z)) - z.gather(1, before.expand_as(z))) / (after - before).clamp(
        min=1
    )


def smooth_guess(units: Units, features: Tensor, lengths: Tensor) -> Tensor:
    """`first_guess` with some of the noise taken out."""
    z = first_guess(units, features, lengths)
    if units.latent:
        return _blurred(units, z, _pace(units, features, lengths))
    return blur(units.time_scale / units.dt, z)


def _pace(units: Units, features: Tensor, lengths: Tensor) -> Tensor:
    """Each sequence's typical step over the model's, as `(sequence, 1, 1)`. Training thins long windows."""
    log_steps = features[..., 3 * len(units.channel_names)]
    return (log_steps.sum(1) / (lengths - 1).clamp(min=1)).exp()[:, None, None]


def _blurred(units: Units, z: Tensor, pace: Tensor) -> Tensor:
    """A blur's bias grows with the square of the step, so a thinned sequence gets less of it."""
    return z.lerp(blur(units.time_scale / units.dt, z), pace.pow(-2).clamp(max=1))


def blur(time_scale: float, z: Tensor) -> Tensor:
    """A moving average well within the `time_scale`, which is in steps."""
    reach = min(10, int(time_scale / 4.8))
    if reach == 0:
        return z
    return avg_pool1d(pad(z.mT, (reach, reach), mode="replicate"), 2 * reach + 1, 1).mT
