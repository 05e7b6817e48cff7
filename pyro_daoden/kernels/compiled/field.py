"""The compiled field and its adjoint, for one block of lanes. Polynomials, equations and sums of terms all run here.

    dz_i/dt = rate_i · Σ node · coefficient

The nodes lie on a tape. Node 0 is 1. Then come the variables, `(state or input - shift) · gain`, and then the result
of each instruction. So no field needs a compilation of its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .instructions import run, run_adjoint
from .jit import inlined
from .lanes import load, pick, store


class Sums(NamedTuple):
    """Sum r has the `terms` from `starts[r]` up to `starts[r + 1]`. A term is `(node, coefficient, column)`."""

    starts: np.ndarray
    terms: np.ndarray


class Links(NamedTuple):
    """The entries of the Jacobian A, each by the state that it `reads`. Equation i has those from `starts[i]` on."""

    starts: np.ndarray
    reads: np.ndarray
    sums: Sums


class Field(NamedTuple):
    """`coefficient` is one vector for all lanes, or `(coefficient, lane)`. `sums` has one for each state.

    The first instructions of `code` are plain `products`. `logs` is empty, or as in `logarithms`. So are the
    `links`, unless `code` has their nodes.
    """

    coefficient: np.ndarray
    code: np.ndarray
    products: int
    sums: Sums
    shift: np.ndarray
    gain: np.ndarray
    rate: np.ndarray
    logs: np.ndarray
    links: Links


@inlined
def nodes(field: Field) -> int:
    """How many rows of the tape one evaluation takes."""
    return 1 + len(field.shift) + len(field.code)


@inlined
def fill_tape(field: Field, point: np.ndarray, tape: np.ndarray, base: int) -> None:
    """From the row `base` on, for the states and inputs in `point`."""
    first = 1 + len(field.shift)
    store(tape, base, 1.0)
    for j in range(len(field.shift)):
        store(tape, base + 1 + j, (load(point, j) - field.shift[j]) * field.gain[j])
    for k in range(
        field.products
    ):  # a polynomial has no other instructions, and so is spared the interpreter
        store(
            tape, base + first + k, load(tape, base + field.code[k, 1]) * load(tape, base + field.code[k, 2])
        )
    if len(field.code) > field.products:
        run(field.code[field.products :], field.coefficient, tape, base, first + field.products)


@inlined
def add_up(sums: Sums, number: int, coefficient: np.ndarray, tape: np.ndarray, base: int) -> Any:
    """One of the `sums`, of the nodes from `base` on."""
    total = load(tape, base) * 0.0
    for k in range(sums.starts[number], sums.starts[number + 1]):
        total = total + load(tape, base + sums.terms[k, 0]) * pick(coefficient, sums.terms[k, 1])
    return total


@inlined
def link_at(field: Field, state: int, link: int, tape: np.ndarray, base: int) -> Any:
    """One entry of A in the equation of this `state`."""
    total = add_up(field.links.sums, link, field.coefficient, tape, base)
    return total * (field.rate[state] * field.gain[field.links.reads[link]])


@inlined
def add_up_adjoint(
    sums: Sums,
    number: int,
    coefficient: np.ndarray,
    tape: np.ndarray,
    base: int,
    seed: Any,
    node_grad: np.ndarray,
    coefficient_grad: np.ndarray,
) -> None:
    """From the gradient `seed` of that sum, add to those of the nodes and the coefficients."""
    for k in range(sums.starts[number], sums.starts[number + 1]):
        node = sums.terms[k, 0]
        slot = sums.terms[k, 1]
        store(coefficient_grad, slot, load(coefficient_grad, slot) + seed * load(tape, base + node))
        store(node_grad, node, load(node_grad, node) + seed * coefficient[slot])


@inlined
def fill_tape_adjoint(
    field: Field,
    tape: np.ndarray,
    base: int,
    node_grad: np.ndarray,
    coefficient_grad: np.ndarray,
    state_grad: np.ndarray,
) -> None:
    """From `node_grad`, which is left at zero, to `state_grad`."""
    first = 1 + len(field.shift)
    if len(field.code) > field.products:
        run_adjoint(
            field.code[field.products :],
            field.coefficient,
            tape,
            base,
            first + field.products,
            node_grad,
            coefficient_grad,
        )
    for k in range(field.products - 1, -1, -1):
        left = field.code[k, 1]
        right = field.code[k, 2]
        seed = load(node_grad, first + k)
        store(node_grad, left, load(node_grad, left) + seed * load(tape, base + right))
        store(node_grad, right, load(node_grad, right) + seed * load(tape, base + left))
    for j in range(len(field.rate)):
        store(state_grad, j, load(node_grad, 1 + j) * field.gain[j])
    for node in range(len(node_grad)):
        store(node_grad, node, 0.0)
