"""A particle filter that only chooses ancestors. Rows are `(particle, sequence)`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .lanes import LANES, if_positive, load, pull, push, squareplus, store
from .polynomial import Intervals, Polynomial, Scratch
from .recurrence import Block, Law, Plan, propose


class Target(NamedTuple):
    """The model's densities, in the guide's units and flat over `(sequence, time - 1)`.

    The process noise is `stretch · (floor + level · squareplus(net(parent, forecast)))`. The whitened
    residual of a channel is `reading - weight · (operator · z)`; `dof` is 0 for Gaussian residuals.
    `quadratic` is the guide's own ½‖ε‖² per `(row, time - 1)`.
    """

    stretch: np.ndarray
    floor: np.ndarray
    level: np.ndarray
    w_in: np.ndarray
    b_in: np.ndarray
    w_out: np.ndarray
    b_out: np.ndarray
    reading: np.ndarray
    weight: np.ndarray
    operator: np.ndarray
    dof: float
    quadratic: np.ndarray


class Buffers(NamedTuple):
    """Lanes for the variance network, the readings, and the weight's two factors."""

    hidden: np.ndarray
    stretch: np.ndarray
    reading: np.ndarray
    weight: np.ndarray
    factors: np.ndarray


@helper
def _weigh(
    target: Target, work: Scratch, block: Block, lanes: Buffers, step: int, first: int, log_weight: np.ndarray
) -> None:
    """Add log p(z | parent) p(x | z) / q(z | parent), up to what all particles of a sequence share."""
    states, index = len(target.level), block.index
    pull(lanes.stretch, target.stretch, index[2], step)
    pull(lanes.reading, target.reading, index[2], step)
    pull(lanes.weight, target.weight, index[2], step)
    for k in range(len(target.b_in)):
        total = load(block.parent, 0) * 0.0 + target.b_in[k]
        for i in range(states):
            total = total + load(block.parent, i) * target.w_in[k, i]
            total = total + load(work.state, i) * target.w_in[k, states + i]
        store(lanes.hidden, k, if_positive(total, total, 0.0))
    squares = load(block.forecast, 0) * 0.0
    count = min(LANES, len(log_weight) - first)
    product = squares + 1.0
    for i in range(states):
        lift = load(block.forecast, 0) * 0.0 + target.b_out[i]
        for k in range(len(target.b_in)):
            lift = lift + load(lanes.hidden, k) * target.w_out[i, k]
        store(lanes.factors, 0, lift)
        squareplus(lanes.factors, np.int64(0))
        std = load(lanes.factors, 0) * target.level[i] + target.floor[i]
        shock = (load(block.value, i) - load(work.state, i)) / (std * load(lanes.stretch, 0))
        squares = squares + shock * shock
        product = product * load(block.ratio, i) * (target.level[i] + target.floor[i]) / std
        if i % 8 == 7 or i == states - 1:  # one logarithm serves several states without overflow
            store(lanes.factors, 0, product)
            product = load(block.forecast, 0) * 0.0 + 1.0
            for lane in range(count):
                log_weight[first + lane] += math.log(lanes.factors[0, lane])
    for c in range(len(target.operator)):
        total = load(block.forecast, 0) * 0.0
        for i in range(states):
            total = total + load(block.value, i) * target.operator[c, i]
        residual = load(lanes.reading, c) - load(lanes.weight, c) * total
        if target.dof == 0:
            squares = squares + residual * residual
        else:
            store(lanes.factors, 0, residual * residual / target.dof)
            for lane in range(count):
                log_weight[first + lane] -= (target.dof + 1) / 2 * math.log1p(lanes.factors[0, lane])
    store(lanes.factors, 0, squares)
    for lane in range(count):
        log_weight[first + lane] += target.quadratic[index[1, lane] + step] - lanes.factors[0, lane] / 2


@helper
def _resample(log_weight: np.ndarray, weights: np.ndarray, threshold: float, u: float, out: np.ndarray) -> bool:
    """Systematic resampling of one sequence, if its effective sample size is below the threshold."""
    particles, top, total, squares = len(weights), -np.inf, 0.0, 0.0
    for k in range(particles):
        top = max(top, log_weight[k])
    for k in range(particles):
        weights[k] = math.exp(log_weight[k] - top) if log_weight[k] > -np.inf else 0.0
        total += weights[k]
        squares += weights[k] ** 2
    if not total * total < threshold * particles * squares:
        return False
    chosen, covered = 0, weights[0]
    for k in range(particles):
        while covered < (k + u) * total / particles and chosen < particles - 1:
            chosen += 1
            covered += weights[chosen]
        out[k], log_weight[k] = chosen, 0.0
    return True


@kernel
def ancestors(
    field: Polynomial,
    intervals: Intervals,
    work: Scratch,
    law: Law,
    plan: Plan,
    block: Block,
    noise: np.ndarray,
    z: np.ndarray,
    target: Target,
    lanes: Buffers,
    log_weight: np.ndarray,
    lengths: np.ndarray,
    uniform: np.ndarray,
    threshold: float,
    memory: np.ndarray,
    weights: np.ndarray,
    chosen: np.ndarray,
    resampled: np.ndarray,
) -> None:
    """Fill `plan.parents`, and `chosen[step, sequence, particle]` wherever `resampled[sequence, step]`.

    `memory[0, lag, row]` is the row that holds a particle's own past, `lag` steps before the newest;
    `memory[1]` is scratch.
    """
    sequences, depth = plan.sequences, memory.shape[1]
    for step in range(len(plan.source)):
        for b in range(sequences):
            picks = chosen[step, b]
            if step + 1 < lengths[b] and _resample(log_weight[b::sequences], weights, threshold, uniform[b, step], picks):
                resampled[b, step] = True
                for lag in range(depth):
                    for k in range(len(picks)):
                        memory[1, lag, k] = memory[0, lag, picks[k] * sequences + b]
                    for k in range(len(picks)):
                        memory[0, lag, k * sequences + b] = memory[1, lag, k]
        for row in range(plan.rows):
            plan.parents[row, step] = memory[0, step - plan.source[step], row]
            for lag in range(depth - 1, 0, -1):
                memory[0, lag, row] = memory[0, lag - 1, row]
            memory[0, 0, row] = row
        for first in range(0, plan.rows, LANES):
            propose(field, intervals, work, law, plan, block, noise, z, first, step)
            push(block.value, z, block.index[0], step + 1, min(LANES, plan.rows - first))
            _weigh(target, work, block, lanes, step, first, log_weight)
