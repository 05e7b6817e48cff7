"""An interpreter for a user's equations, and its adjoint, for one block of lanes.

A row of `code` is `(operation, left, right)`. Row k writes the node `first + k` from two earlier nodes, so no
model needs a compilation of its own. A root or a fractional power is zero and flat from zero down, so that a state
may reach zero. In all derivatives, zero times infinity is zero.

Networks have three operations of their own. `clip` holds `left` within ±`right`. `affine` weighs the nodes from `left`
up to `right` and adds a bias, and `neuron` is the tanh of that. Those two take the coefficients in turn.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import helper, inlined
from .lanes import LANES, exponential, if_positive, if_zero, load, pick, single_tanh, store

#: `coefficient` reads the number `left` of those. The last three serve derivatives.
OPERATIONS = (
    *("coefficient", "+", "-", "*", "/", "chain", "clip", "affine", "neuron"),
    *("^", "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "min", "max", "above", "log or zero"),
)
COEFFICIENT, ADD, SUBTRACT, MULTIPLY, DIVIDE, CHAIN, CLIP, AFFINE, NEURON = range(9)
POWER, SIN, COS, TAN, EXP, LOG, SQRT, TANH, ABS, MIN, MAX, ABOVE, LOG_OR_ZERO = range(9, len(OPERATIONS))


@inlined
def chain(a: Any, b: Any) -> Any:
    """a · b, and zero if either is."""
    return if_zero(a, 0.0, if_zero(b, 0.0, a * b))


@inlined
def _above(a: float, b: float) -> float:
    return 1.0 if a > b else 0.5 if a == b else 0.0


@inlined
def _power(a: float, b: float) -> float:
    return 0.0 if a <= 0 and b % 1 != 0 else a**b


@helper
def _value(operation: int, a: float, b: float) -> float:
    if operation == POWER:
        return _power(a, b)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return 0.0 if a <= 0 else math.sqrt(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ABS:
        return abs(a)
    if operation == MIN:
        return a if a < b or a != a else b
    if operation == MAX:
        return a if a > b or a != a else b
    if operation == ABOVE:
        return _above(a, b)
    return math.log(a) if a > 0 else 0.0


@helper
def _slopes(operation: int, a: float, b: float, value: float) -> tuple[float, float]:
    """By `a` and by `b`."""
    if operation == POWER:
        return 0.0 if b == 0 else b * _power(a, b - 1), value * math.log(a) if a > 0 else 0.0
    if operation == SIN:
        return math.cos(a), 0.0
    if operation == COS:
        return -math.sin(a), 0.0
    if operation == TAN:
        return 1 + value * value, 0.0
    if operation == EXP:
        return value, 0.0
    if operation == LOG:
        return 1 / a, 0.0
    if operation == SQRT:
        return 0.0 if a <= 0 else 0.5 / value, 0.0
    if operation == TANH:
        return 1 - value * value, 0.0
    if operation == ABS:
        return 2 * _above(a, 0.0) - 1, 0.0
    if operation == MIN:
        return _above(b, a), _above(a, b)
    if operation == MAX:
        return _above(a, b), _above(b, a)
    return 1 / a if operation == LOG_OR_ZERO and a > 0 else 0.0, 0.0


@inlined
def _affine(coefficient: np.ndarray, slot: int, tape: np.ndarray, start: int, count: int) -> Any:
    """Two sums, so that each product need not wait for the one before."""
    odd = load(tape, start) * 0.0
    even = odd + pick(coefficient, slot + count)
    for j in range(0, count - 1, 2):
        even = even + load(tape, start + j) * pick(coefficient, slot + j)
        odd = odd + load(tape, start + j + 1) * pick(coefficient, slot + j + 1)
    if count % 2:
        even = even + load(tape, start + count - 1) * pick(coefficient, slot + count - 1)
    return even + odd


@helper
def run(code: np.ndarray, coefficient: np.ndarray, tape: np.ndarray, base: int, first: int) -> None:
    """Fill the nodes from `first` on. Node k is the row `base + k` of `tape`."""
    slot = np.int64(0)
    for k in range(len(code)):
        operation, out = code[k, 0], base + first + k
        if operation in (AFFINE, NEURON):
            count = np.int64(code[k, 2]) - np.int64(code[k, 1])
            total = _affine(coefficient, slot, tape, base + np.int64(code[k, 1]), count)
            slot += count + 1
            if operation == NEURON and tape.itemsize == 4:
                total = single_tanh(total)
            elif operation == NEURON:
                total = 1.0 - 2.0 / (exponential(2.0 * total) + 1.0)
            store(tape, out, total)
            continue
        if operation == COEFFICIENT:
            store(tape, out, pick(coefficient, code[k, 1]))
            continue
        left, right = base + code[k, 1], base + code[k, 2]
        a, b = load(tape, left), load(tape, right)
        if operation == MULTIPLY:
            store(tape, out, a * b)
        elif operation == ADD:
            store(tape, out, a + b)
        elif operation == SUBTRACT:
            store(tape, out, a - b)
        elif operation == DIVIDE:
            store(tape, out, a / b)
        elif operation == CHAIN:
            store(tape, out, chain(a, b))
        elif operation == EXP:
            store(tape, out, exponential(a))
        elif operation == CLIP:
            store(tape, out, if_positive(a - b, b, if_positive(0.0 - a - b, 0.0 - b, a)))
        else:
            for lane in range(LANES):
                tape[out, lane] = _value(operation, float(tape[left, lane]), float(tape[right, lane]))


@inlined
def _add(grad: np.ndarray, row: int, value: Any) -> None:
    store(grad, row, load(grad, row) + value)


@helper
def run_adjoint(
    code: np.ndarray,
    coefficient: np.ndarray,
    tape: np.ndarray,
    base: int,
    first: int,
    grad: np.ndarray,
    coefficient_grad: np.ndarray,
) -> None:
    """Pass the gradients in `grad` of the nodes from `first` on to the earlier nodes, and to the coefficients."""
    slot = np.int64(0)
    for k in range(len(code)):
        if code[k, 0] in (AFFINE, NEURON):
            slot += np.int64(code[k, 2]) - np.int64(code[k, 1]) + 1
    for k in range(len(code) - 1, -1, -1):
        operation, left, right, seed = code[k, 0], code[k, 1], code[k, 2], load(grad, first + k)
        if operation in (AFFINE, NEURON):
            start = np.int64(left)
            count = np.int64(right) - start
            slot -= count + 1
            if operation == NEURON:
                output = load(tape, base + first + k)
                seed = seed * (1.0 - output * output)
            _add(coefficient_grad, slot + count, seed)
            for j in range(count):
                _add(coefficient_grad, slot + j, seed * load(tape, base + start + j))
                _add(grad, start + j, seed * pick(coefficient, slot + j))
        elif operation == CLIP:
            _add(grad, left, if_zero(load(tape, base + first + k) - load(tape, base + left), seed, 0.0))
        elif operation == COEFFICIENT:
            _add(coefficient_grad, left, seed)
        elif operation in (ADD, SUBTRACT):
            _add(grad, left, seed)
            _add(grad, right, seed if operation == ADD else 0.0 - seed)
        elif operation in (MULTIPLY, CHAIN):
            _add(grad, left, chain(seed, load(tape, base + right)))
            _add(grad, right, chain(seed, load(tape, base + left)))
        elif operation == DIVIDE:
            share = chain(seed, 1.0 / load(tape, base + right))
            _add(grad, left, share)
            _add(grad, right, 0.0 - chain(share, load(tape, base + first + k)))
        else:
            for lane in range(LANES):
                own, value = grad[first + k, lane], float(tape[base + first + k, lane])
                a, b = float(tape[base + left, lane]), float(tape[base + right, lane])
                by_a, by_b = _slopes(operation, a, b, value)
                grad[left, lane] += own * by_a if own != 0 and by_a != 0 else 0.0
                grad[right, lane] += own * by_b if own != 0 and by_b != 0 else 0.0
