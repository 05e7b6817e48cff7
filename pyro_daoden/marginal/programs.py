"""Write a model made of built-in parts as instructions for `kernels.Evidence`, with its parameters as inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.covariance import Covariance
from ..model.emission import Emission
from ..model.given_start import NEARLY_ZERO, ByState
from ..model.initial import FixedInitial, InitialState
from ..model.ode.field import ode_in
from ..model.ode.formula import CONSTANTS, TIME
from ..model.ode.observed import Observed
from ..model.ode.program import Writer
from ..model.positive import flags
from ..model.priors import substituted

_MOST_STATES = 16  # dense covariances in every lane cost more than the banded smoother beyond this
_MOST_ROWS = 1_300_000  # of the smoother's buffers, at 128 bytes each


def _varies(bound: BoundModel, batch: Batch) -> bool:
    """Whether a channel's noise level differs between readings."""
    return bound.emission.varies or bound.emission.known_errors(batch.conditions) is not None


def obstacle(bound: BoundModel, batch: Batch) -> str | None:
    """What keeps this model out of the kernel, if anything."""
    emission, noise, states = bound.observation, bound.noise, len(bound.loc)
    if not kernels.enabled():
        return "the kernels are off"
    if not bound.is_differentiated:
        return "its field is no ODE or polynomial"
    if noise is None or (
        noise.hidden_size and bound.read(noise, "network").ne(noise.constant_network()).any()
    ):
        return "its process noise depends on the state"
    if not isinstance(emission, Emission) or any(
        callable(part) and type(part) is not Observed for part in (emission.operator, emission.levels)
    ):
        return "its emission is a module or a function"
    if not isinstance(emission, Emission) or emission.correlated:
        return "its channels have correlated errors"
    if type(bound.initial) not in (InitialState, ByState, FixedInitial):
        return "its first state is a module of your own"
    buffers = kernels.sweep_shapes(
        states, emission.channels * (1 + _varies(bound, batch)), batch.steps, width=1, spread=False
    )
    if states > _MOST_STATES or sum(map(math.prod, buffers)) > _MOST_ROWS:
        return "it has too many states or time steps"
    return None


def step_noise(bound: BoundModel) -> Covariance:
    """Q over a step of the noise's own `dt`. It is zero for the states that have no noise of their own."""
    noise = bound.noise
    assert noise is not None
    with substituted(bound.values):
        return noise.covariance(noise.level() * noise.is_noisy())


def table_row(bound: BoundModel) -> Tensor:
    """All that the kernel reads of the model's parameters."""
    tape = bound.tape
    assert tape is not None
    parts = [tape.coefficients.flatten()]
    if bound.emission.proportional:  # the shares follow the field's last number, which is 1
        parts += [parts[0].new_ones(1), bound.read(bound.emission, "log_share").exp()]
    return torch.cat([*parts, step_noise(bound).entries.flatten(), bound.read(bound.emission, "noise_std")])


def _sum(writer: Writer, terms: Sequence[int]) -> int:
    total = terms[0] if terms else writer.number(0)
    for term in terms[1:]:
        total = writer.write("+", total, term)
    return total


def _times(writer: Writer, node: int, factor: float) -> int:
    return (
        node if factor == 1 or writer.known.get(node) == 0 else writer.write("*", node, writer.number(factor))
    )


def _readings(writer: Writer, emission: Emission, named: Callable[[str], int]) -> list[int]:
    if emission.operator is None:
        return list(range(1, 1 + emission.channels))
    if isinstance(emission.operator, Observed):
        return [formula.fold(named, writer.number, writer.apply) for formula in emission.operator.formulas]
    rows = emission.operator.tolist()
    return [_sum(writer, [_times(writer, 1 + j, own) for j, own in enumerate(row) if own]) for row in rows]


def _levels(writer: Writer, parts: Sequence[Sequence[int]]) -> list[int]:
    """What adds to each channel's `noise_std`. Each of the `parts` that is not empty has a node for every channel."""
    parts = [own for own in parts if own]
    if len(parts) == 1:
        return list(parts[0])
    squares = [[writer.write("*", node, node) for node in own] for own in zip(*parts)]
    return [writer.write("sqrt", _sum(writer, own)) for own in squares]


def _routine(writer: Writer, count: int, outputs: list[int], states: int) -> kernels.Routine:
    """For `outputs` among the first `count` instructions."""
    links = np.array(writer.slopes(count, range(1, 1 + states), outputs), np.int64).reshape(-1, 3)
    code, _, nodes = writer.cut([*outputs, *links[:, 2].tolist()])
    links[:, 2] = nodes[links[:, 2]]
    return kernels.Routine(code, writer.first_node, nodes[outputs].astype(np.uint32), links.astype(np.uint32))


def _system(bound: BoundModel, tape: kernels.Tape, batch: Batch) -> kernels.System:
    units, emission, ode = bound.units, bound.emission, ode_in(bound.field)
    states, field = len(bound.loc), tape.compiled()
    conditions, errors = batch.conditions, emission.known_errors(batch.conditions)
    known_errors = [] if errors is None else [errors.expand_as(batch.values)]
    inputs = torch.cat([conditions.controls, conditions.time, *known_errors], -1)
    shares = range(
        len(field.coefficients), len(field.coefficients) + emission.channels * emission.proportional
    )
    writer = Writer(1 + states + inputs.shape[-1], shares.stop)
    nodes = {name: 1 + j for j, name in enumerate(units.state_names)}
    parameters = [] if ode is None else ode.attributes
    for slot, name in enumerate(parameters, tape.program.columns - len(parameters)):
        nodes[name] = writer.write("coefficient", slot)
    controls = {name: 1 + states + j for j, name in enumerate([*units.control_names, TIME])}
    constants = CONSTANTS | ({} if ode is None else ode.constants)

    def named(name: str) -> int:
        known = nodes if name in constants else controls | nodes
        return known[name] if name in known else writer.number(constants[name])

    given = bound.initial.formulas if isinstance(bound.initial, ByState) else {}
    firsts = [
        given[i].fold(named, writer.number, writer.apply) if i in given else 1 + i for i in range(states)
    ]
    readings = _readings(writer, emission, named)
    formulas = emission.levels.formulas if isinstance(emission.levels, Observed) else []
    stated = [formula.fold(named, writer.number, writer.apply) for formula in formulas]
    growing = [
        writer.write("*", writer.write("coefficient", slot), signal) for slot, signal in zip(shares, readings)
    ]
    readings += _levels(
        writer, [stated, growing, range(2 + states + len(units.control_names), writer.first_node)]
    )
    count = len(writer.nodes)
    start, signals = (_routine(writer, count, outputs, states) for outputs in (firsts, readings))
    typical = bound.loc.where(flags(units.positive, bound.loc), 0.0).exp()
    return kernels.System(
        field,
        tape.intervals(batch.span(1)),
        start,
        batch.controls[:, 0].contiguous().numpy(),
        NEARLY_ZERO * typical.numpy(),
        signals,
        np.r_[np.zeros(len(shares)), writer.constants],
        np.array(list(map(kernels.FAMILIES.index, emission.families))),
        (emission.edge * emission.scale).clamp(min=kernels.least_positive(bound.loc)).numpy(),
        inputs.numpy(),
        np.zeros((0, 0, 0)) if conditions.sides is None else conditions.sides.contiguous().numpy(),
    )


@torch.no_grad()
def compile_model(bound: BoundModel, batch: Batch) -> kernels.Evidence:
    """For a float64 model that has no `obstacle`."""
    tape = bound.tape
    assert tape is not None and bound.noise is not None
    values = batch.values.masked_fill(~batch.mask, torch.nan).repeat(1, 1, 1 + _varies(bound, batch))
    points = batch.lengths.long()[:, None] + 1
    stretch = bound.noise.stretch(batch.span(1))[..., 0]
    parts = values, points, stretch, bound.loc, bound.scale
    records = kernels.Records(*(part.contiguous().numpy() for part in parts))
    sizes = len(table_row(bound)), step_noise(bound).entries.numel()
    return kernels.Evidence(_system(bound, tape, batch), records, *sizes)
