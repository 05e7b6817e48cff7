"""Write a model made of built-in parts as instructions for `kernels.Evidence`, with its parameters as inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.covariance import Covariance
from ..model.emission import Emission
from ..model.fields import inherits
from ..model.given_start import NEARLY_ZERO, ByState
from ..model.initial import FixedInitial, InitialState
from ..model.ode.field import ode_in
from ..model.ode.formula import CONSTANTS
from ..model.ode.observed import Observed
from ..model.ode.program import ONE, Writer
from ..model.positive import flags
from ..model.priors import substituted

_MOST_STATES = 16  # dense covariances in every lane cost more than the banded smoother beyond this
_MOST_ROWS = 1_300_000  # of the smoother's buffers, at 128 bytes each


def obstacle(bound: BoundModel, batch: Batch) -> str | None:
    """What keeps this model out of the kernel, if anything."""
    emission, noise, states = bound.observation, bound.noise, len(bound.loc)
    if not kernels.enabled():
        return "the kernels are off"
    if bound.tape is None:
        return "its field is no ODE or polynomial"
    if noise is None or (
        noise.hidden_size and bound.read(noise, "network").ne(noise.constant_network()).any()
    ):
        return "its process noise depends on the state"
    if not isinstance(emission, Emission) or (
        callable(emission.operator) and type(emission.operator) is not Observed
    ):
        return "its emission is a module or a function"
    if not inherits(emission, Emission, "gaussian"):
        return "its channels have correlated errors"
    if type(bound.initial) not in (InitialState, ByState, FixedInitial):
        return "its first state is a module of your own"
    buffers = kernels.sweep_shapes(states, emission.channels, batch.steps, width=1, spread=False)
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
    std = bound.read(bound.emission, "noise_std")
    return torch.cat([tape.coefficients.flatten(), step_noise(bound).entries.flatten(), std])


def _sum(writer: Writer, terms: Sequence[int]) -> int:
    total = terms[0] if terms else writer.number(0)
    for term in terms[1:]:
        total = writer.write("+", total, term)
    return total


def _times(writer: Writer, node: int, factor: float) -> int:
    return (
        node if factor == 1 or writer.known.get(node) == 0 else writer.write("*", node, writer.number(factor))
    )


def _field(writer: Writer, tape: kernels.Tape, inputs: int) -> list[int]:
    """Replay the tape. Its coefficient k is the node `inputs + k`."""
    (slot, term, left, right), program = (table.tolist() for table in tape.tables), tape.program
    fixed = tape.coefficients.flatten().tolist()
    nodes = [ONE]
    for j, (shift, gain) in enumerate(zip(tape.shift.tolist(), tape.gain.tolist())):
        nodes.append(_times(writer, writer.write("-", 1 + j, writer.number(shift)) if shift else 1 + j, gain))
    for k in range(len(nodes), len(left)):
        nodes.append(writer.write("*", nodes[left[k]], nodes[right[k]]))
    constants = tape.tables[0].size + program.by_parameter.shape[1]
    for number, a, b in program.code[: program.ends[0]].tolist():
        if kernels.OPERATIONS[number] != "coefficient":
            nodes.append(writer.write(kernels.OPERATIONS[number], nodes[a], nodes[b]))
        else:
            nodes.append(inputs + a if a < constants else writer.number(fixed[a]))
    outputs = []
    for i, rate in enumerate(tape.rate.tolist()):
        terms = [
            writer.write("*", inputs + k, nodes[m]) if m else inputs + k for k, m in zip(slot[i], term[i])
        ]
        terms += [nodes[program.output[i]]] if program.size else []
        outputs.append(_times(writer, _sum(writer, terms), rate))
    return outputs


def _readings(writer: Writer, emission: Emission, named: Callable[[str], int]) -> list[int]:
    if emission.operator is None:
        return list(range(1, 1 + emission.channels))
    if isinstance(emission.operator, Observed):
        return [formula.fold(named, writer.number, writer.apply) for formula in emission.operator.formulas]
    rows = emission.operator.tolist()
    return [_sum(writer, [_times(writer, 1 + j, own) for j, own in enumerate(row) if own]) for row in rows]


def _routine(
    writer: Writer, outputs: list[int], states: int, first: int, moving: Collection[int]
) -> kernels.Routine:
    """The instructions behind `outputs` and their derivatives. The steady ones read none of the `moving` inputs."""

    def behind(nodes: Sequence[int]) -> set[int]:
        needed = set(nodes)
        for (operation, *arguments), node in reversed(writer.nodes.items()):
            needed.update(arguments if node in needed and operation != "coefficient" else ())
        return needed

    plain, count = behind(outputs), max(0, max(outputs) + 1 - writer.first_node)
    slopes = [writer.derivatives(count, 1 + j, outputs) for j in range(states)]
    links = [
        (i, j, node)
        for j, own in enumerate(slopes)
        for i, node in enumerate(own)
        if writer.known.get(node) != 0
    ]
    needed, changing = plain | behind([node for *_, node in links]), set(moving)
    groups: list[list[Any]] = [[], [], []]
    for (operation, left, right), node in writer.nodes.items():
        if operation != "coefficient" and changing & {left, right}:
            changing.add(node)
        if node in needed:
            groups[0 if node not in changing else 1 if node in plain else 2].append(
                (node, operation, left, right)
            )
    ordered = [row for group in groups for row in group]
    place = {node: node for node in range(writer.first_node)} | {
        row[0]: first + k for k, row in enumerate(ordered)
    }
    code = [
        (
            kernels.OPERATIONS.index(operation),
            *((left, 0) if operation == "coefficient" else (place[left], place[right])),
        )
        for _, operation, left, right in ordered
    ]
    return kernels.Routine(
        np.array(code, np.uint32).reshape(-1, 3),
        first,
        len(groups[0]),
        len(groups[0]) + len(groups[1]),
        np.array([place[node] for node in outputs], np.uint32),
        np.array([(i, j, place[node]) for i, j, node in links], np.uint32).reshape(-1, 3),
    )


def _system(bound: BoundModel, tape: kernels.Tape) -> kernels.System:
    units, emission, ode = bound.units, bound.emission, ode_in(bound.field)
    states, inputs = len(bound.loc), 1 + len(tape.shift)
    writer = Writer(inputs + tape.coefficients.numel(), 0)
    nodes = {name: 1 + j for j, name in enumerate(units.state_names)}
    parameters = [] if ode is None else ode.attributes
    nodes |= {name: inputs + tape.tables[0].size + p for p, name in enumerate(parameters)}
    controls = {name: 1 + states + j for j, name in enumerate(units.control_names)}
    constants = CONSTANTS | ({} if ode is None else ode.constants)

    def named(name: str) -> int:
        known = nodes if name in constants else controls | nodes
        return known[name] if name in known else writer.number(constants[name])

    given = bound.initial.formulas if isinstance(bound.initial, ByState) else {}
    start = [
        given[i].fold(named, writer.number, writer.apply) if i in given else 1 + i for i in range(states)
    ]
    field, readings = _field(writer, tape, inputs), _readings(writer, emission, named)
    field, moving = field[: units.shown], set(range(1, inputs)) - set(range(1 + units.shown, 1 + states))
    routines, first = [], writer.first_node
    for outputs in (start, field, readings):
        routines.append(_routine(writer, outputs, states, first, moving))
        first += len(routines[-1].code)
    floor = kernels.least_positive(bound.loc)
    return kernels.System(
        routines[0],
        routines[1],
        routines[2],
        np.array(writer.constants, float),
        flags(units.positive, bound.loc).numpy(),
        np.full(states, floor),
        (bound.loc.where(flags(units.positive, bound.loc), 0.0) + math.log(NEARLY_ZERO)).exp().numpy(),
        bound.loc.numpy(),
        bound.scale.numpy(),
        kernels.FAMILIES.index(emission.family),
        (emission.edge * emission.scale).clamp(min=floor).numpy(),
    )


@torch.no_grad()
def compile_model(bound: BoundModel, batch: Batch) -> kernels.Evidence:
    """For a float64 model that has no `obstacle`."""
    tape, span = bound.tape, batch.span(1)
    assert tape is not None and bound.noise is not None
    records = kernels.records(
        tape,
        span,
        batch.values.masked_fill(~batch.mask, torch.nan),
        batch.lengths,
        batch.controls[:, 0],
        bound.noise.stretch(span),
    )
    sizes = tape.coefficients.numel(), step_noise(bound).entries.numel()
    return kernels.Evidence(_system(bound, tape), records, *sizes)
