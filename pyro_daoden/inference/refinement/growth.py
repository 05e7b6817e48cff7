"""Decide whether the readings' noise grows with the signal.

Taken for a constant, such a noise gives the large readings too much weight, or passes for a process noise.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from ... import scores
from ...data import statistics
from ...data.observations import Observations
from ...model.families import describe
from ...model.parameters import refinable
from . import noise
from .comparison import chance_gain, exceeds_chance
from .estimate import Candidate, Estimate
from .newton import ROUGH_TOLERANCE, maximise

_PASSES = 20  # about ten do
_CONSTANT_PARTS = torch.logspace(-6, 2, 17, dtype=torch.float64)  # of a variance, over the part that grows


def _gain_by_size(errors: Tensor, signals: Tensor) -> float:
    """The nats that one channel's white `errors` gain if their variance grows with the signal, or with its square."""
    growing = torch.stack([signals.abs(), signals.square()])
    variances = growing / growing.mean(1, keepdim=True) + _CONSTANT_PARTS[:, None, None]
    levels = (errors.square() / variances).mean(-1) / errors.square().mean()
    return float(-(variances.log().sum(-1) + len(errors) * levels.log()).nan_to_num(0, 0, 0).min() / 2)


def _with_shares(estimate: Estimate, signals: Tensor, data: Observations) -> Estimate:
    """The optimum of a model whose emission has just been given its shares."""
    bound, emission, scales = estimate.bound, estimate.bound.emission, statistics.measure(data)
    # The process noise may have taken up all of that noise, and then the data's own roughness tells its size.
    level = bound.read(emission, "noise_std").maximum(torch.from_numpy(scales.noise * scales.scale))
    typical = signals[estimate.likelihood.batch.inside].square().mean(0).sqrt()
    starts = {"log_std": level / emission.scale / 2, "log_share": level / typical}
    bound = bound.at({(emission, name): start.log() for name, start in starts.items()})
    return maximise(estimate.at(refinable(bound, *estimate.parameters.roles)), _PASSES, ROUGH_TOLERANCE)


def _is_even(estimate: Estimate) -> bool:
    """Whether its errors are of one size throughout. A wrong law for that size would bend the field to suit it."""
    sizes, seen = estimate.innovations.abs().numpy(), estimate.likelihood.batch.mask.numpy()
    return not any(own.persistent for own in scores.by_channel(sizes, seen))


def with_growth(candidate: Candidate, data: Observations) -> Estimate | None:
    """The fit of `data` in which it does, if that is better. The model's emission then keeps those levels."""
    estimate = candidate.estimate
    bound, batch, emission = estimate.bound, estimate.likelihood.batch, estimate.bound.emission
    signals = describe(bound.emit(bound.natural(estimate.evaluation.z), batch.conditions)).centre
    channels = zip(*(own.unbind(-1) for own in (estimate.innovations, signals, batch.mask)))
    by_size = sum(max(0.0, _gain_by_size(errors[seen], own[seen])) for errors, own, seen in channels)
    if not by_size > chance_gain(emission.channels):
        return None
    emission.let_grow(True)
    with suppress(FloatingPointError, torch.linalg.LinAlgError):
        rival = _with_shares(estimate, signals, data)
        gains = rival.evaluation.value - estimate.evaluation.value
        # A process noise that grows with the signal would gain that much too.
        is_of_readings = candidate.noise == noise.NONE or gains.sum() > by_size
        if exceeds_chance(gains, emission.channels) and is_of_readings and _is_even(rival):
            for name in ("log_std", "log_share"):
                emission.get_parameter(name).copy_(rival.bound.read(emission, name))
            return rival
    emission.let_grow(False)
    return None
