"""The first state and the dynamics of a model in float64, for one block of lanes with parameters of their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import logarithms
from .field import Field
from .instructions import run
from .jit import helper, inlined
from .lanes import load, store
from .runge_kutta import Intervals, Scratch, advance
from .tangents import Tangents, differentiate, pull_back


class Routine(NamedTuple):
    """Formulas in the states' values, the controls and the field's coefficients. `output` has the node of each.

    The tape has 1, those variables, and from the node `first` on what the `code` writes. A row of `links` names a
    formula, a state, and the node with that derivative.
    """

    code: np.ndarray
    first: int
    output: np.ndarray
    links: np.ndarray


class Dynamics(NamedTuple):
    """All that moves the states, with its buffers. `intervals` have a forecast for each sequence and step.

    `start` gives all first states from the free ones and the `first_controls`, and has `first_logs` as its `logs`.
    """

    field: Field
    intervals: Intervals
    work: Scratch
    tangents: Tangents
    start: Routine
    first_logs: np.ndarray
    first_controls: np.ndarray
    tape: np.ndarray
    same_row: np.ndarray


@helper
def evaluate(
    routine: Routine,
    coefficient: np.ndarray,
    logs: np.ndarray,
    z: np.ndarray,
    tape: np.ndarray,
    values: np.ndarray,
) -> None:
    """Run `routine` at the states `z`. `values` gets those of the positive ones."""
    store(tape, 0, 1.0)
    for i in range(len(z)):
        store(tape, 1 + i, load(z, i))
    if len(logs):
        logarithms.to_values(logs, tape[1 : 1 + len(z)], values)
    run(routine.code, coefficient, tape, np.int64(0), routine.first)


@inlined
def _begin(dynamics: Dynamics, sequence: int) -> None:
    start, work, jacobian = dynamics.start, dynamics.work, dynamics.tangents.jacobian
    states = len(work.state)
    for j in range(dynamics.first_controls.shape[1]):
        store(dynamics.tape, 1 + states + j, dynamics.first_controls[sequence, j])
    evaluate(start, dynamics.field.coefficient, dynamics.first_logs, work.state, dynamics.tape, work.ends)
    for i in range(states):
        store(work.state, i, load(dynamics.tape, start.output[i]))
    for k in range(len(jacobian)):
        store(jacobian, k, 0.0)
    for link in range(len(start.links)):
        store(
            jacobian,
            start.links[link, 0] * states + start.links[link, 1],
            load(dynamics.tape, start.links[link, 2]),
        )
    if len(dynamics.first_logs):
        logarithms.to_logarithms(dynamics.first_logs, work.state, work.ends)


@helper
def arrive(dynamics: Dynamics, sequence: int, time: int, with_jacobian: bool) -> None:
    """Carry `work.state` on to this `time`. At time 0 that fills in the first states that are given."""
    field, work, tangents = dynamics.field, dynamics.work, dynamics.tangents
    links, method = field.links, dynamics.intervals.method
    if time == 0:
        _begin(dynamics, sequence)
    else:
        steps = len(dynamics.intervals.table) // len(dynamics.first_controls)
        taken = advance(field, dynamics.intervals, work, dynamics.same_row, sequence * steps + time - 1)
        if with_jacobian:
            differentiate(field, work.tape, len(method.b) * taken, tangents.links)
            for row in range(len(work.state)):
                reads_states = links.starts[row + 1] > links.starts[row]
                pull_back(links, method, work, tangents, taken * reads_states, row, np.int64(0))
    if with_jacobian and len(field.logs):
        logarithms.to_logarithms_adjoint(field.logs, tangents.jacobian, work.ends)
        logarithms.to_values_adjoint(field.logs, tangents.jacobian, work.ends)
