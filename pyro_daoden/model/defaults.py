"""Choose a model's parts, units and starting values from the data alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..data import statistics
from ..data.observations import Observations
from . import inputs
from .batch import Batch
from .emission import Emission, MLPOperator
from .fields import MLPField, PolynomialField, ResidualField
from .initial import DENSE_STATES, FixedInitial, InitialState
from .transition import LEAST_NOISE, ProcessNoise, Transition
from .units import Units, regress

MAX_STATES = 5_000
MAX_CHANNELS = 20_000
STEPS_PER_TIME_SCALE = 5
NETWORK_ENTRIES = 5_000  # fewer observed values cannot support a variance network
_WHITENING_ENTRIES = 100_000  # of the data; second moments need no more
TAIL = 1e-6  # takes over six widths from the first state's mixture, and is all but never drawn


def require_positive(values: Tensor, names: list[str]) -> None:
    """Refuse what a log-normal emission cannot have produced."""
    bad = (values <= 0).nonzero()
    if len(bad):
        sequence, step, channel = bad[0].tolist()
        raise ValueError(
            f"A log-normal emission needs positive values, but channel {names[channel]!r} is "
            f"{float(values[sequence, step, channel]):g} at step {step} of sequence {sequence}. "
            "Mark it as missing, add an offset, or use another emission."
        )


def _choose_dtype(scales: statistics.Scales, dtype: torch.dtype | None) -> torch.dtype:
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    # float32 cannot resolve small changes on a large offset, nor square extreme units.
    extreme = (np.abs(scales.loc) > 300 * scales.scale) | (np.abs(np.log10(scales.scale)) > 12)
    return dtype or (torch.float64 if extreme.any() else torch.get_default_dtype())


def _principal_components(x: Tensor, states: int) -> Tensor:
    """`(channel, state)` loadings of the leading components, for scores of unit variance."""
    seen = x.isfinite().to(x)
    filled = x.nan_to_num()
    variances, axes = torch.linalg.eigh(filled.T @ filled / (seen.T @ seen).clamp(min=1))
    return (axes[:, -states:] * variances[-states:].clamp(min=1e-4).sqrt()).flip(1)


@torch.enable_grad()
def _invert(operator: Any, x_loc: Tensor, x_scale: Tensor, states: int) -> tuple[Tensor, Tensor, Tensor]:
    """A location and scale of states that a known operator maps onto the data's, and the way back."""
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(256, states, generator=generator).to(x_loc)
    observe = operator if callable(operator) else lambda z: z @ operator.T
    if observe(white).shape != (256, len(x_loc)):
        raise ValueError(f"operator must map {states} states to {len(x_loc)} channels. Check state_dim.")
    best: tuple[float, Tensor, Tensor] | None = None
    for size in (1.0, float(x_scale.mean()), float(x_scale.mean().sqrt())):
        free = torch.zeros(2, states).to(x_loc).requires_grad_()
        optimiser = torch.optim.Adam([free], lr=0.05)
        for _ in range(150):
            x = observe(size * (0.1 + free[0] + free[1].exp() * white))
            miss = ((x.mean(0) - x_loc) / x_scale).asinh().square() + (x.std(0) / x_scale).log().square()
            loss = miss.sum() + 1e-4 * free.square().sum()
            if not loss.isfinite():
                break
            free.grad = torch.autograd.grad(loss, free)[0]
            optimiser.step()
        if loss.isfinite() and (best is None or loss.item() < best[0]):
            best = loss.item(), size * (0.1 + free[0].detach()), size * free[1].detach().exp()
    if best is None:
        raise ValueError("operator gave NaN or a constant channel. It must be finite for any real state.")
    x = observe(best[1] + best[2] * white).detach()
    return best[1], best[2], regress((x - x_loc) / x_scale, white)


def _frame(
    data: Observations, scales: statistics.Scales, states: int, operator: Any, ring: bool, dtype: torch.dtype
) -> tuple[Units, Any]:
    """The units, and the observation operator that goes with them."""
    part, channels = statistics.sample(data), len(data.names)
    x_loc, x_scale = (torch.tensor(value, dtype=dtype) for value in scales[:2])
    active = (torch.arange(part.shape[1]) < part.lengths[:, None]).numpy()
    u_loc, u_scale = (torch.tensor(v, dtype=dtype) for v in statistics.spread(part.controls.numpy()[active]))
    names, lift, delayed = [f"z{i + 1}" for i in range(states)], None, 0
    if operator is not None:
        loc, scale, lift = _invert(operator, x_loc, x_scale, states)
    elif states < channels:
        loadings = _principal_components(((part.values - x_loc) / x_scale).flatten(0, 1).to(dtype), states)
        loc, scale, lift = x_loc.new_zeros(states), x_loc.new_ones(states), loadings.pinverse()
        operator = MLPOperator(x_loc, x_scale, x_scale[:, None] * loadings)
    else:
        if ring:  # sites share their equation, so they must share their units
            pooled = (x_scale.square() + (x_loc - x_loc.mean()).square()).mean().sqrt()
            x_loc, x_scale = x_loc.mean().expand(channels), pooled.expand(channels)
        delayed = states - channels
        source = torch.arange(states) % channels
        loc, scale = x_loc[source], x_scale[source]
        names = data.names + [f"h{i + 1}" + "_" * (f"h{i + 1}" in data.names) for i in range(delayed)]
    units = Units(
        loc=loc,
        scale=scale,
        input_loc=torch.cat([x_loc, u_loc]),
        input_scale=torch.cat([x_scale, u_scale]),
        lift=lift,
        delayed=delayed,
        dt=data.dt,
        time_scale=scales.time,
        state_names=names,
        channel_names=list(data.names),
        control_names=list(data.control_names),
    )
    return units, operator


def _field(field: Any, degree: int, physics: nn.Module | None, units: Units) -> nn.Module:
    states, channels = len(units.loc), len(units.channel_names)
    shared: dict[str, Any] = {
        "control_dim": len(units.control_names),
        "loc": torch.cat([units.loc, units.input_loc[channels:]]),
        "scale": torch.cat([units.scale, units.input_scale[channels:]]),
        "time_scale": units.time_scale,
    }
    if field in ("bilinear", "conv"):
        field = PolynomialField(states, degree=degree, radius=2 if field == "conv" else None, **shared)
    elif field == "mlp":
        field = MLPField(states, **shared)
    elif not isinstance(field, nn.Module):
        raise ValueError(f'field must be "bilinear", "conv", "mlp" or a torch.nn.Module, not {field!r}.')
    if physics is not None and not isinstance(physics, nn.Module):
        raise ValueError(f"physics must be a torch.nn.Module, not {physics!r}.")
    return field if physics is None else ResidualField(physics, field)


def starting_noise(units: Units) -> float:
    """A process noise per step, in standard deviations, with which a field of zero can follow the data."""
    return 0.3 * math.sqrt(units.dt / units.time_scale)


def _noise(kind: str | None, data: Observations, units: Units, ring: bool) -> ProcessNoise:
    states = len(units.loc)
    if kind is None:
        enough = int(statistics.sample(data).mask.sum()) >= NETWORK_ENTRIES
        kind = "network" if enough and states <= DENSE_STATES and not ring else "constant"
    if kind not in ("network", "constant", "none"):
        raise ValueError(f'process_noise must be "network", "constant" or "none", not {kind!r}.')
    level = 1e-3 if kind == "none" else starting_noise(units)
    noise = ProcessNoise(
        states,
        std=level * units.scale,
        hidden_size=16 if kind == "network" else 0,
        shared=ring,
        floor=torch.tensor(LEAST_NOISE, dtype=units.loc.dtype),
        loc=units.loc,
        scale=units.scale,
        dt=units.dt,
    )
    return noise.requires_grad_(kind != "none")


def initial_state(units: Units, sequences: int) -> InitialState:
    """Few sequences give few first states, and a flexible prior would collapse onto them."""
    components = min(16, max(1, sequences // 12)) if len(units.loc) <= 6 else 1
    floor = max(0.02, 0.7 / math.sqrt(max(1, sequences)))
    return InitialState(
        len(units.loc), components=components, floor=floor, loc=units.loc, scale=units.scale, tail=TAIL
    )


def whiten(transition: nn.Module, units: Units, data: Observations) -> None:
    """Whiten every polynomial field in `transition` over a first guess of the states behind `data`."""
    sizes = len(units.loc), len(units.control_names)
    for field in transition.modules():
        if isinstance(field, PolynomialField) and (field.state_dim, field.control_dim) == sizes:
            batch = Batch.of(statistics.sample(statistics.sample(data), _WHITENING_ENTRIES), units.loc)
            z = units.loc + units.scale * inputs.smooth_guess(
                units, inputs.features(units, batch), batch.lengths
            )
            inside = torch.arange(batch.steps, device=z.device) < batch.lengths[:, None]
            field.whiten(z[inside], batch.controls[inside])


def build(
    data: Observations,
    *,
    state_dim: int | None = None,
    field: Any = "bilinear",
    obs_std: Any = None,
    degree: int = 2,
    physics: nn.Module | None = None,
    operator: Any = None,
    emission: Any = "gaussian",
    process_noise: str | None = None,
    initial: Any = None,
    substeps: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[nn.Module, nn.Module, nn.Module, Units]:
    """The transition, emission, initial state and units; `StateSpaceModel.for_data` lists the options."""
    channels, ring = len(data.names), field == "conv"
    if operator is not None and not callable(operator):
        operator = torch.as_tensor(np.asarray(operator, dtype=float).copy())
        if operator.dim() != 2 or operator.shape != (channels, state_dim or operator.shape[-1]):
            raise ValueError(f"operator has shape {tuple(operator.shape)}; expected ({channels}, state_dim).")
        state_dim = operator.shape[1]
    states = channels if state_dim is None else state_dim
    for name, value in (("state_dim", states), ("substeps", 1 if substeps is None else substeps)):
        if not isinstance(value, int) or value < 1:
            raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    if states > MAX_STATES or channels > MAX_CHANNELS:
        raise ValueError(
            f"{states:,} states and {channels:,} channels exceed the limits of {MAX_STATES:,} and {MAX_CHANNELS:,}. "
            "Check that the shape is (sequence, time, channel), or pass a smaller state_dim."
        )
    if ring and (states != channels or operator is not None):
        raise ValueError('field="conv" needs one state per channel. Omit state_dim and operator.')

    scales = statistics.measure(data)
    dtype = _choose_dtype(scales, dtype)
    units, operator = _frame(
        data, scales, states, operator.to(dtype) if hasattr(operator, "to") else operator, ring, dtype
    )
    if (
        units.delayed
        and isinstance(initial, Distribution)
        and (*initial.batch_shape, *initial.event_shape) == (states,)
    ):
        # The user's prior is all that is known of a hidden state's size.
        for own, given in ((units.loc, initial.mean), (units.scale, initial.stddev)):
            own[channels:] = torch.where(given.isfinite(), given.to(own), own)[channels:]
    substeps = substeps or math.ceil(STEPS_PER_TIME_SCALE * units.dt / units.time_scale)
    transition = Transition(
        _field(field, degree, physics, units),
        _noise(process_noise, data, units, ring),
        max_step=units.dt / substeps,
    )

    if not isinstance(emission, nn.Module):
        start = np.clip(scales.noise, 0.1, 0.7) * scales.scale
        if emission == "lognormal":
            require_positive(statistics.sample(data).values, data.names)
            start = start / scales.loc
        std = torch.as_tensor(
            np.asarray(start if obs_std is None else obs_std, dtype=float).copy(), dtype=dtype
        )
        if std.shape not in ((), (channels,)):
            raise ValueError(f"obs_std must be one number or {channels}, one per channel, not {obs_std}.")
        scale = units.input_scale[:channels]
        emission = Emission(
            channels, operator=operator, family=emission, std=std, learn=obs_std is None, scale=scale
        )
    elif obs_std is not None:
        raise ValueError("obs_std has no effect on your own emission module. Set the noise there.")

    if initial is None:
        initial = initial_state(units, len(data))
    elif not isinstance(initial, nn.Module):
        shape = tuple(initial.batch_shape + initial.event_shape) if hasattr(initial, "event_shape") else None
        if shape not in ((), (states,)):
            raise ValueError(
                f"initial must be a distribution over {states} states or a module, not {initial!r}."
            )
        initial = FixedInitial(initial, states)
    return transition.to(dtype), emission.to(dtype), initial.to(dtype), units
