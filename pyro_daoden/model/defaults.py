"""Choose a model's parts, units and starting values from the data alone."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution

from ..data import statistics
from ..data.observations import Observations
from . import effects, inputs, noise_priors, reading_noise, scaling
from .batch import Batch
from .by_channel import families_of
from .emission import GAUSSIANS
from .fields import PolynomialField, ResidualField
from .given_start import DEFAULT_WIDTH, by_state
from .initial import DENSE_STATES, TAIL_WIDTH, FixedInitial, InitialState
from .latent import thinning
from .network import MLP, REACH, MLPField
from .ode.field import ODE, ode_in
from .ode.formula import TIME, Formula
from .positive import flags, to_values
from .process_noise import LEAST_NOISE, NoiseByState, ProcessNoise
from .transition import Transition
from .units import Units
from .wiring import wire

MAX_STATES = 5_000
MAX_CHANNELS = 20_000
STEPS_PER_TIME_SCALE = 5
NETWORK_ENTRIES = 5_000  # fewer observed values cannot support a variance network
_WHITENING_ENTRIES = 100_000  # of the data; second moments need no more
# Of an interval. A reading in the midst of the ramp is off by 1 % of what the switch does in one.
_SWITCH_SHARE = 1 / 8
TAIL = 1e-6  # takes over six widths from the first state's mixture, and is all but never drawn


def _choose_dtype(
    data: Observations,
    scales: statistics.Scales,
    dtype: torch.dtype | None,
    *,
    timed: list[Formula],
    relative: bool,
) -> torch.dtype:
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    # float32 cannot resolve small changes on a large offset, nor square extreme units.
    extreme = (np.abs(scales.loc) > 300 * scales.scale) | (np.abs(np.log10(scales.scale)) > 12)
    part = statistics.sample(data)
    if timed:  # nor late times, or on which side of a switch they lie
        extreme |= float(part.times.abs().max()) > 1_000 * data.dt or any(own.compares for own in timed)
    if relative:  # nor many decades, or the log-density of large counts
        sizes = part.values[part.values > 0]
        extreme |= bool(len(sizes) and (sizes.max() > 1e4 * sizes.min() or sizes.min() < 1e-8))
    return dtype or (torch.float64 if extreme.any() else torch.get_default_dtype())


def _field(field: Any, degree: int, physics: nn.Module | None, units: Units, rows: int) -> nn.Module:
    states, channels = len(units.loc), len(units.channel_names)
    # A field reads values. For one that spans decades, these are near its least and its typical size.
    positive, typical = flags(units.positive, units.loc), to_values(units.loc, units.positive)
    loc = torch.where(positive, typical / units.scale.cosh().square(), units.loc)
    scale = torch.where(positive, typical * units.scale.sinh(), units.scale)
    shared: dict[str, Any] = {
        "control_dim": len(units.control_names),
        "loc": torch.cat([loc, units.input_loc[channels:]]),
        "scale": torch.cat([scale, units.input_scale[channels:]]),
        "time_scale": units.time_scale,
    }
    if field in ("bilinear", "conv"):
        field = PolynomialField(states, degree=degree, radius=2 if field == "conv" else None, **shared)
    elif isinstance(field, MLP):
        reach = REACH if physics is None else None  # known physics decide how far the states go
        field = MLPField(states, sizes=field.sizes(states, units.latent, rows), reach=reach, **shared)
    elif not isinstance(field, nn.Module):
        raise ValueError(
            f'field must be "bilinear", "conv", "mlp", an MLP, an ODE or a torch.nn.Module, not {field!r}.'
        )
    if physics is not None and not isinstance(physics, nn.Module):
        raise ValueError(f"physics must be an ODE or a torch.nn.Module, not {physics!r}.")
    return field if physics is None else ResidualField(physics, field)


def starting_noise(units: Units) -> float:
    """A process noise per step, in standard deviations, with which a field of zero can follow the data."""
    return 0.3 * math.sqrt(units.dt / units.time_scale)


def _noise(kind: Any, data: Observations, units: Units, ring: bool) -> ProcessNoise:
    states, kind = len(units.loc), "constant" if isinstance(kind, Distribution) else kind
    stated = noise_priors.by_state(kind, units) if isinstance(kind, Mapping) else {}
    if isinstance(kind, Mapping):
        kind = "none" if list(stated.values()) == [0.0] * units.shown else "constant"
    if kind is None:
        enough = int(statistics.sample(data).mask.sum()) >= NETWORK_ENTRIES
        kind = "network" if enough and states <= DENSE_STATES and not (ring or units.latent) else "constant"
    if not isinstance(kind, str) or kind not in ("network", "constant", "full", "none"):
        raise ValueError(
            f'process_noise must be "network", "constant", "full", "none", a prior or a dict by state, not {kind!r}.'
        )
    make: Any = ProcessNoise
    if stated := stated if kind != "none" else {}:
        make = partial(NoiseByState, free=[place for place in range(units.shown) if place not in stated])
    level = 1e-3 if kind == "none" else starting_noise(units)
    exact = flags(units.positive, units.loc) & (kind == "none")  # however many decades such a state spans
    scale = torch.where(exact, units.scale.clamp(max=1), units.scale)
    noise = make(
        states,
        std=level * scale,
        hidden_size=16 if kind == "network" else 0,
        shared=ring and not stated,
        floor=torch.tensor(LEAST_NOISE, dtype=units.loc.dtype),
        loc=units.loc,
        scale=units.scale,
        dt=units.dt,
        deterministic=kind == "none",
        still=units.still,
        correlated=kind == "full",
    )
    for place, std in stated.items():
        if isinstance(std, float):
            noise.state(place, std)
    return noise.requires_grad_(False) if kind == "none" else noise


def initial_state(units: Units, sequences: int) -> InitialState:
    """Few sequences give few first states, and a flexible prior would collapse onto them."""
    components = min(16, max(1, sequences // 12)) if len(units.loc) <= 6 else 1
    floor = max(0.02, 0.7 / math.sqrt(max(1, sequences)))
    return InitialState(
        len(units.loc),
        components=components,
        floor=floor,
        loc=units.loc,
        scale=units.scale,
        tail=TAIL,
        positive=units.positive,
    )


def whiten(transition: nn.Module, units: Units, data: Observations) -> None:
    """Whiten every polynomial field in `transition` over a first guess of the states behind `data`."""
    sizes = len(units.loc), len(units.control_names)
    for field in transition.modules():
        if isinstance(field, PolynomialField) and (field.state_dim, field.control_dim) == sizes:
            batch = Batch.of(statistics.small_sample(data, _WHITENING_ENTRIES), units.loc)
            z = units.loc + units.scale * inputs.smooth_guess(
                units, inputs.features(units, batch), batch.lengths
            )
            values, weights = to_values(z[batch.inside], units.positive), None
            if units.positive:  # a small value needs a small step, since its change counts relative to it
                ratios = field.scale[: len(units.loc)] / (values * units.scale)
                weights = ratios.where(flags(units.positive, z), 1.0).square().mean(-1).sqrt()
            field.whiten(values, batch.controls[batch.inside], weights)


def _initial(initial: Any, data: Observations, units: Units) -> nn.Module:
    states, initial = len(units.loc), {} if initial is None and units.still else initial
    if initial is None or isinstance(initial, nn.Module):
        return initial_state(units, len(data)) if initial is None else initial
    if isinstance(initial, Mapping):
        censored = statistics.sample(data).censored is not None  # limits hide the states' spread
        return by_state(initial, units, TAIL_WIDTH if censored else DEFAULT_WIDTH)
    shape = tuple(initial.batch_shape + initial.event_shape) if hasattr(initial, "event_shape") else None
    if shape not in ((), (states,)):
        raise ValueError(
            f"initial must be a distribution over {states} states, a dict by state or a module, not {initial!r}."
        )
    return FixedInitial(initial, states)


def _check_size(states: int, channels: int, substeps: Any) -> None:
    if substeps is not None and (not isinstance(substeps, int) or substeps < 1):
        raise ValueError(f"substeps must be a positive integer, not {substeps!r}.")
    if states > MAX_STATES or channels > MAX_CHANNELS:
        raise ValueError(
            f"{states:,} states and {channels:,} channels exceed the limits of {MAX_STATES:,} and {MAX_CHANNELS:,}. "
            "Check that the shape is (sequence, time, channel), or pass a smaller state_dim."
        )


def _own_copy(part: Any, data: Observations) -> Any:
    """Equations are bound to one model's controls and dtype, so that the user's stay free for another."""
    if isinstance(part, ODE):
        part = copy.deepcopy(part)
        part.connect(data.control_names)
        intervals = statistics.sample(data).times.diff().numpy()
        if part.timed and part.switch_time is None and intervals.any():
            part.take_switch_time(float(np.quantile(intervals[intervals > 0], 0.25)) * _SWITCH_SHARE)
    return part


def build(
    data: Observations,
    path: scaling.Path | None = None,
    plain_states: bool = False,
    plain_networks: bool = False,
    /,
    *,
    state_dim: int | None = None,
    field: Any = "bilinear",
    obs_std: Any = None,
    degree: int = 2,
    physics: nn.Module | None = None,
    operator: Any = None,
    observe: Any = None,
    emission: Any = None,
    process_noise: Any = None,
    initial: Any = None,
    positive: Any = None,
    shared_scale: bool = False,
    substeps: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Transition, nn.Module, nn.Module, Units]:
    """The transition, emission, initial state and units; `StateSpaceModel.for_data` lists the options.

    A `path` gives hidden states their scales. `plain_states` and `plain_networks` are for the checkpoints that
    `io.migrations` marks so.
    """
    channels, ring = len(data.names), field == "conv"
    field = MLP((32,) if plain_networks else None) if field == "mlp" else field
    gaussian = emission if isinstance(emission, str) and emission in GAUSSIANS else None
    emission = "gaussian" if emission is None or gaussian else families_of(emission, data.names)
    _check_size(state_dim if isinstance(state_dim, int) else channels, channels, substeps)
    field, physics = _own_copy(field, data), _own_copy(physics, data)
    ode = ode_in(field) or ode_in(physics)
    for own in (ode_in(field), ode_in(physics)):
        effects.check_options(own, physics, initial)
    if positive is None and (plain_states or isinstance(initial, nn.Module)):
        positive = False  # the user's module is a prior of plain values
    wiring = wire(
        data,
        ode,
        state_dim=state_dim,
        operator=operator,
        observe=observe,
        emission=emission,
        positive=positive,
    )
    latent = isinstance(field, MLP) and physics is None and not (wiring.is_one_to_one or plain_networks)
    if ring and not (wiring.is_one_to_one and len(wiring.positive) in (0, channels)):
        raise ValueError(
            'field="conv" needs one state per channel, all alike. Omit state_dim, operator and positive.'
        )
    reading_noise.require_support(emission, Batch.of(statistics.sample(data), data.times), data.names)

    scales = statistics.measure(data)
    if len(wiring.names) >= channels:  # otherwise no state is spent on one
        statistics.warn_of_constants(data, scales)
    formulas = [*getattr(wiring.operator, "formulas", []), *(ode.read() if ode else [])]
    timed = [formula for formula in formulas if TIME in formula.names]
    dtype = _choose_dtype(data, scales, dtype, timed=timed, relative=bool(wiring.positive))
    floor = scaling.floors(data, scales, wiring, emission)
    readings = scales if floor is None else scaling.measure_readings(data, floor)
    own = None if plain_states else emission
    units, operator = scaling.units_for(
        data,
        readings,
        wiring,
        dtype,
        emission=own,
        ring=ring,
        floor=floor,
        path=path,
        latent=latent,
        shared_scale=shared_scale,
    )
    operator, emission = effects.add_effects(ode, units, operator, emission)
    if path is None and isinstance(initial, Distribution):
        _centre_hidden_states(units, initial)
    widest = 1 if substeps else thinning(units)  # a thinned row must cost one step too
    substeps = substeps or math.ceil(STEPS_PER_TIME_SCALE * units.dt / units.time_scale)
    transition = Transition(
        _field(field, degree, physics, units, int(data.lengths.sum())),
        _noise(process_noise, data, units, ring),
        max_step=units.dt * widest / substeps,
        positive=units.positive,
    )
    emission = reading_noise.emission_for(emission, gaussian, obs_std, operator, data, scales, units, ode)
    initial = _initial(initial, data, units)
    priors = noise_priors.given_in({"obs_std": obs_std, "process_noise": process_noise}, units)
    noise_priors.hand_over(transition, emission, priors)
    return transition.to(dtype), emission.to(dtype), initial.to(dtype), units


def _centre_hidden_states(units: Units, initial: Distribution) -> None:
    """A prior says where a hidden state starts. Its width may say only how well that is known."""
    if initial.batch_shape + initial.event_shape != units.loc.shape:
        return
    for state in set(range(len(units.loc) - units.delayed, len(units.loc))) - set(units.positive):
        mean, width = initial.mean[state], initial.stddev[state]
        if mean.isfinite() and width.isfinite():
            units.loc[state], units.scale[state] = mean, width.maximum(units.scale[state].to(width))
