"""The backward sweep of the information filter, and its adjoint. `guides.messages` has it in plain torch.

One sequence is in each lane. Arrays are float64 and flat over `(sequence, time)`, or over `time - 1` for those of
steps. A matrix is one row of such an array, and `states²` rows of a buffer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, load, pull, push, scratch, store


class Terms(NamedTuple):
    """J, c and q² of each step, S and g of each time, then A and u of each step; or their gradients."""

    jacobian: np.ndarray
    offset: np.ndarray
    variance: np.ndarray
    information: np.ndarray
    score: np.ndarray
    ahead: np.ndarray
    pull: np.ndarray


class Buffers(NamedTuple):
    """One step's `terms` and their `grad`, and room for matrices and vectors. `rows` point to times, then steps."""

    terms: Terms
    grad: Terms
    one: np.ndarray
    two: np.ndarray
    vector: np.ndarray
    other: np.ndarray
    rows: np.ndarray


def make_buffers(terms: Terms) -> Buffers:
    """Buffers that fit `terms`."""
    sizes, states = [part.shape[1] for part in terms], terms.offset.shape[1]
    lanes = scratch([*sizes, *sizes, states**2, states**2, states, states], np.float64)
    own, grad = Terms(*lanes[: len(sizes)]), Terms(*lanes[len(sizes) : -4])
    return Buffers(own, grad, *lanes[-4:], np.zeros((2, LANES), np.int64))  # type: ignore[call-arg]


@helper
def _multiply(a: np.ndarray, down: int, across: int, b: np.ndarray, out: np.ndarray) -> None:
    """`out = a b`, where `a[i, k]` is the row `i · down + k · across`. So `a` may be transposed."""
    states = down * across
    columns = len(b) // states
    for i in range(states):
        for j in range(columns):
            total = load(a, i * down) * load(b, j)
            for k in range(1, states):
                total = total + load(a, i * down + k * across) * load(b, k * columns + j)
            store(out, i * columns + j, total)


@helper
def _symmetrise(a: np.ndarray, states: int) -> None:
    for i in range(states):
        for j in range(i):
            mean = (load(a, i * states + j) + load(a, j * states + i)) * 0.5
            store(a, i * states + j, mean)
            store(a, j * states + i, mean)


@helper
def _solve(m: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Turn the matrix `a` and the vector `b` into m⁻¹ a and m⁻¹ b. `m` is similar to a positive definite matrix."""
    states = len(b)
    for k in range(states):
        reciprocal = 1.0 / load(m, k * states + k)
        store(b, k, load(b, k) * reciprocal)
        for j in range(k * states, (k + 1) * states):
            store(m, j, load(m, j) * reciprocal)
            store(a, j, load(a, j) * reciprocal)
        for i in range(states):
            if i != k:
                factor = load(m, i * states + k)
                store(b, i, load(b, i) - factor * load(b, k))
                for j in range(states):
                    store(m, i * states + j, load(m, i * states + j) - factor * load(m, k * states + j))
                    store(a, i * states + j, load(a, i * states + j) - factor * load(a, k * states + j))


@helper
def _read_step(terms: Terms, work: Buffers, first: int, count: int, steps: int, step: int) -> None:
    for lane in range(LANES):
        sequence = first + min(lane, count - 1)
        work.rows[0, lane], work.rows[1, lane] = sequence * (steps + 1), sequence * steps
    pull(work.terms.jacobian, terms.jacobian, work.rows[1], step)
    pull(work.terms.offset, terms.offset, work.rows[1], step)
    pull(work.terms.variance, terms.variance, work.rows[1], step)


@helper
def _multiplier(here: Terms, out: np.ndarray) -> None:
    """u - A c."""
    _multiply(here.ahead, len(out), np.int64(1), here.offset, out)
    for i in range(len(out)):
        store(out, i, load(here.pull, i) - load(out, i))


@kernel
def forward(terms: Terms, source: np.ndarray, work: Buffers) -> None:
    """Add each time's message to the `information` and `score` of its `source`. Fill the zeroed `ahead` and `pull`."""
    here, states, steps, unit = work.terms, len(work.vector), len(source), np.int64(1)
    sequences, times, rows = len(terms.offset) // steps, work.rows[0], work.rows[1]
    for first in range(0, sequences, LANES):
        count = min(LANES, sequences - first)
        for step in range(steps - 1, -1, -1):
            _read_step(terms, work, first, count, steps, step)
            pull(here.ahead, terms.information, times, step + 1)
            pull(here.pull, terms.score, times, step + 1)
            _symmetrise(here.ahead, states)
            for i in range(states):
                for j in range(states):
                    own = 1.0 if i == j else 0.0
                    store(
                        work.one,
                        i * states + j,
                        load(here.ahead, i * states + j) * load(here.variance, j) + own,
                    )
            _solve(work.one, here.ahead, here.pull)
            push(here.ahead, terms.ahead, rows, step, count)
            push(here.pull, terms.pull, rows, step, count)

            _multiply(here.ahead, states, unit, here.jacobian, work.one)
            _multiply(here.jacobian, unit, states, work.one, here.information)
            _multiplier(here, work.vector)
            _multiply(here.jacobian, unit, states, work.vector, here.score)
            push(here.information, terms.information, times, source[step], count)
            push(here.score, terms.score, times, source[step], count)


@helper
def _message_adjoint(work: Buffers) -> None:
    """From the gradients of the source's S and g to those of J and c, and on to those of A and u."""
    here, grad, states, unit = work.terms, work.grad, len(work.vector), np.int64(1)
    multiplier, carried = work.vector, work.other
    _symmetrise(grad.information, states)
    _multiplier(here, multiplier)
    _multiply(here.jacobian, states, unit, grad.score, carried)
    _multiply(here.jacobian, states, unit, grad.information, work.one)
    _multiply(here.ahead, states, unit, work.one, grad.jacobian)
    _multiply(here.ahead, states, unit, carried, grad.offset)
    for i in range(states):
        store(grad.offset, i, 0.0 - load(grad.offset, i))
        store(grad.pull, i, load(grad.pull, i) + load(carried, i))
        for j in range(states):
            at = i * states + j
            store(
                grad.jacobian, at, load(grad.jacobian, at) * 2.0 + load(multiplier, i) * load(grad.score, j)
            )
            total = load(grad.ahead, at) - load(carried, i) * load(here.offset, j)
            for k in range(states):
                total = total + load(work.one, i * states + k) * load(here.jacobian, j * states + k)
            store(grad.ahead, at, total)


@helper
def _step_adjoint(work: Buffers) -> None:
    """From the gradients of A = K S and u = K g to those of S, g and q², where K = I - A q²."""
    here, grad, states, unit = work.terms, work.grad, len(work.vector), np.int64(1)
    _multiply(here.ahead, states, unit, grad.ahead, work.one)
    _multiply(here.ahead, states, unit, grad.pull, work.vector)
    for i in range(states):
        variance = load(here.variance, i)
        store(grad.score, i, load(grad.pull, i) - variance * load(work.vector, i))
        # The gradient of S before the factor K on its right, and that of q².
        total = load(work.vector, i) * load(here.pull, i)
        for j in range(states):
            at = i * states + j
            total = total + load(work.one, at) * load(here.ahead, j * states + i)
            store(work.two, at, load(grad.ahead, at) - variance * load(work.one, at))
        store(grad.variance, i, 0.0 - total)
    _multiply(work.two, states, unit, here.ahead, work.one)
    for i in range(states):
        for j in range(states):
            through = load(work.one, i * states + j) + load(grad.score, i) * load(here.pull, j)
            store(
                grad.information,
                i * states + j,
                load(work.two, i * states + j) - through * load(here.variance, j),
            )
    _symmetrise(grad.information, states)


@kernel
def backward(terms: Terms, source: np.ndarray, work: Buffers, grads: Terms) -> None:
    """`grads` comes with those of the four results and zeros, and leaves with those of the five inputs."""
    here, grad, steps = work.terms, work.grad, len(source)
    sequences, times, rows = len(terms.offset) // steps, work.rows[0], work.rows[1]
    for first in range(0, sequences, LANES):
        count = min(LANES, sequences - first)
        for step in range(steps):
            _read_step(terms, work, first, count, steps, step)
            pull(here.ahead, terms.ahead, rows, step)
            pull(here.pull, terms.pull, rows, step)
            pull(grad.ahead, grads.ahead, rows, step)
            pull(grad.pull, grads.pull, rows, step)
            pull(grad.information, grads.information, times, source[step])
            pull(grad.score, grads.score, times, source[step])
            _message_adjoint(work)
            _step_adjoint(work)
            push(grad.jacobian, grads.jacobian, rows, step, count)
            push(grad.offset, grads.offset, rows, step, count)
            push(grad.variance, grads.variance, rows, step, count)
            push(grad.information, grads.information, times, step + 1, count)
            push(grad.score, grads.score, times, step + 1, count)
