"""Choose a model's units: from the channels where they show the states, and otherwise from the model itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data import statistics
from ..data.observations import Observations, with_values
from . import embedding
from .by_channel import channels_of
from .emission import COUNTS, RELATIVE, as_emission
from .operators import MLPOperator
from .positive import to_values
from .units import Units, regress, with_logarithms
from .wiring import Wiring

_ADAM_STEPS, _OVERFLOW = 150, 1e6
_LEAST_COUNT = 0.5  # stands for a count of zero
_ALIKE = 0.1  # standard deviations, within which an emission counts as passing the states on
#: The layers of a learned operator. Behind a network, it must draw sharp pictures of few states.
_LAYERS, _LATENT_LAYERS = (16,), (32, 64)
_LATENT_PACE = 5.0  # of its learning, since little of a linear start is worth keeping there
_LEAST_SPREAD = 0.05  # of a hidden state's size; one that hardly moves still needs room


class Path(NamedTuple):
    """States `(point, state)` under which the model follows some data, and the `readings` that it gives there.

    States that rest along it may have a `least_scale`.
    """

    z: Tensor
    readings: Tensor
    least_scale: Tensor | None = None


def floors(data: Observations, scales: statistics.Scales, wiring: Wiring, emission: Any) -> Tensor | None:
    """`Units.floor`: the channels of positive states are logarithms, down to where their noise takes over."""
    relative = channels_of(emission, len(data.names), *RELATIVE)
    logged = [
        source in wiring.positive or (own and source is None) for source, own in zip(wiring.sources, relative)
    ]
    if not (wiring.positive and any(logged)):
        return None
    least = np.clip(scales.noise, 0.01, 0.3) * scales.scale
    least = np.where(relative, np.nanmin(statistics.sample(data).values, (0, 1)) * 1e-9, least)
    least = np.where(channels_of(emission, len(data.names), *COUNTS), _LEAST_COUNT, least)
    return torch.tensor(least * np.array(logged, dtype=float))


def measure_readings(data: Observations, floor: Tensor) -> statistics.Scales:
    """The scales of `data` after `Units.readings`."""
    part = statistics.sample(data)[:]
    return statistics.measure(with_values(part, with_logarithms(part.values, floor).numpy()))


@torch.enable_grad()
def _minimise(loss_at: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
    """Adam's bounded steps find the valley without overflowing, and L-BFGS follows it to its end."""
    from scipy.optimize import minimize  # its import takes time that few programs need to spend

    optimiser = torch.optim.Adam([free.requires_grad_()], lr=0.05)
    for _ in range(_ADAM_STEPS):
        loss = loss_at(free)
        if not loss.isfinite():
            return free.detach()
        free.grad = torch.autograd.grad(loss, free)[0]
        optimiser.step()

    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(flat).to(free).view_as(free).requires_grad_()
        loss = loss_at(point)
        if not loss.isfinite():
            return _OVERFLOW, np.zeros_like(flat)
        return loss.item(), torch.autograd.grad(loss, point)[0].nan_to_num().flatten().double().numpy()

    start = free.detach().flatten().double().numpy()
    found = minimize(with_gradient, start, jac=True, method="L-BFGS-B", options={"maxfun": _ADAM_STEPS})
    return torch.tensor(found.x).to(free).view_as(free)


@torch.no_grad()
def _invert(
    observe: Callable[[Tensor], Tensor], x_loc: Tensor, x_scale: Tensor, states: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A location and scale of states that a known operator maps onto the data's, and the way back."""
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(256, states, generator=generator).to(x_loc)
    if observe(white).shape != (256, len(x_loc)):
        raise ValueError(f"operator must map {states} states to {len(x_loc)} channels. Check state_dim.")

    def mismatch(size: float, free: Tensor) -> Tensor:
        x = observe(size * (0.1 + free[0] + free[1].exp() * white))
        miss = ((x.mean(0) - x_loc) / x_scale).asinh().square() + (x.std(0) / x_scale).log().square()
        return miss.sum() + 1e-4 * free.square().sum()

    found = []
    for size in (1.0, float(x_scale.mean()), float(x_scale.mean().sqrt())):
        free = _minimise(partial(mismatch, size), x_loc.new_zeros(2, states))
        if (loss := mismatch(size, free)).isfinite():
            found.append((float(loss), size * (0.1 + free[0]), size * free[1].exp()))
    if not found:
        raise ValueError("operator gave NaN or a constant channel. It must be finite for any real state.")
    _, loc, scale = min(found, key=lambda own: own[0])
    return loc, scale, regress((observe(loc + scale * white) - x_loc) / x_scale, white)


def _own_reading(
    emission: Any, loc: Tensor, scale: Tensor, channels: int
) -> Callable[[Tensor], Tensor] | None:
    """The typical reading of the user's emission, unless that is about the first states at these scales."""
    if not isinstance(emission, nn.Module):
        return None

    def read(z: Tensor) -> Tensor:
        try:
            return as_emission(emission).observe(z).to(z)
        except (ValueError, NotImplementedError):  # its distribution refuses these states, or overflows
            return z[..., :1].expand(*z.shape[:-1], channels) * torch.nan

    small = torch.linspace(0.1, 1, 5).to(loc)[:, None].expand(-1, len(loc))
    z = loc + scale * small
    with torch.no_grad():
        passes_on = ((read(z) - z[:, :channels]).abs() < _ALIKE * scale[:channels]).all()
        has_none = read(z).isnan().all() and read(small).isnan().all()
    return None if passes_on or has_none else read


def _from_channels(
    wiring: Wiring, x_loc: Tensor, x_scale: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A state's location and scale are its channel's. A hidden state borrows them, until a path tells better."""
    own = [
        wiring.sources.index(i) if i in wiring.sources else i % len(x_loc) for i in range(len(wiring.names))
    ]
    loc, scale = x_loc[own], x_scale[own]
    for state, channel in enumerate(own):
        is_logged = floor is not None and floor[channel] > 0
        if state in wiring.positive and not is_logged:
            loc[state], scale[state] = (loc[state].abs() + scale[state]).log(), 1.0
        elif is_logged and state not in wiring.positive and wiring.named:
            loc[state] = scale[state] = loc[state].exp()
    return loc, scale


def _from_path(path: Path, wiring: Wiring, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """`loc` and `scale`, with the path's for the states that no channel shows."""
    z, loc, scale = path.z.to(loc), loc.clone(), scale.clone()
    for state in set(range(len(loc))) - set(wiring.sources):
        size = 1.0 if state in wiring.positive else float(z[:, state].abs().max())
        least = 0.0 if path.least_scale is None else float(path.least_scale[state])
        loc[state] = z[:, state].mean()
        scale[state] = max(float(z[:, state].std(correction=0)), _LEAST_SPREAD * size, least) or 1.0
    return loc, scale


def units_for(
    data: Observations,
    scales: statistics.Scales,
    wiring: Wiring,
    dtype: torch.dtype,
    *,
    emission: Any = None,
    ring: bool = False,
    floor: Tensor | None = None,
    path: Path | None = None,
    latent: bool = False,
    shared_scale: bool = False,
) -> tuple[Units, Any]:
    """The units, and the observation operator that goes with them. `scales` are those of `Units.readings`."""
    part, channels, states = statistics.sample(data), len(data.names), len(wiring.names)
    x_loc, x_scale = (torch.tensor(value, dtype=dtype) for value in scales[:2])
    active = (torch.arange(part.shape[1]) < part.lengths[:, None]).numpy()
    u_loc, u_scale = (torch.tensor(v, dtype=dtype) for v in statistics.spread(part.controls.numpy()[active]))
    operator = wiring.operator.to(dtype) if hasattr(wiring.operator, "to") else wiring.operator
    floor = None if floor is None else floor.to(dtype)
    if ring:  # sites share their equation, so they must share their units
        pooled = (x_scale.square() + (x_loc - x_loc.mean()).square()).mean().sqrt()
        x_loc, x_scale = x_loc.mean().expand(channels), pooled.expand(channels)
    elif shared_scale:
        x_scale = x_scale[~scales.constant | scales.constant.all()].square().mean().sqrt().expand(channels)
    loc, scale = _from_channels(wiring, x_loc, x_scale, floor)
    reading, lift, velocities = operator, None, 0
    if operator is None and states >= channels and not (wiring.named or wiring.positive or ring):
        reading = _own_reading(emission, loc, scale, channels)
        wiring = wiring if reading is None else wiring._replace(sources=[None] * channels)

    def standard(x: Tensor) -> Tensor:
        return x if floor is None else with_logarithms(x, floor)

    if path is not None or wiring.named:
        lift = loc.new_zeros(states, channels)
        if path is not None:
            loc, scale = _from_path(path, wiring, loc, scale)
            lift = regress(
                (standard(path.readings.to(loc)) - x_loc) / x_scale, (path.z.to(loc) - loc) / scale
            )
        for state in set(wiring.sources) - {None}:
            lift[state] = torch.eye(channels)[wiring.sources.index(state)]
    elif reading is not None:
        read = reading if callable(reading) else lambda z: z @ reading.T
        loc, scale, lift = _invert(
            lambda z: standard(read(to_values(z, wiring.positive))), x_loc, x_scale, states
        )
    elif states < channels:
        x = ((part.values - x_loc) / x_scale).to(dtype)
        start = (
            embedding.slow_features(x, part.lengths, states, scales.time / data.dt)
            if latent
            else embedding.principal_components(x, states)
        )
        loc, scale = x_loc.new_zeros(states), x_loc.new_ones(states)
        lift, velocities = start.lift, start.velocities
        varying = x_scale * torch.from_numpy(~scales.constant)
        sizes = () if wiring.linear else _LATENT_LAYERS if latent else _LAYERS
        pace = _LATENT_PACE if latent else 1.0
        operator = MLPOperator(x_loc, pace * varying, varying[:, None] * start.loadings, sizes=sizes)
    units = Units(
        loc=loc,
        scale=scale,
        input_loc=torch.cat([x_loc, u_loc]),
        input_scale=torch.cat([x_scale, u_scale]),
        lift=lift,
        delayed=states - channels if lift is None else 0,
        dt=data.dt,
        time_scale=scales.time,
        state_names=wiring.names,
        channel_names=list(data.names),
        control_names=list(data.control_names),
        positive=wiring.positive,
        emptying=wiring.emptying,
        floor=floor,
        interpolation=data.interpolation,
        sources=wiring.sources if path is not None else None,
        velocities=velocities,
        latent=latent,
    )
    return units, operator
