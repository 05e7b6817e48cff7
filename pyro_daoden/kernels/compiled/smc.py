"""A particle filter that only chooses ancestors. Rows are `(particle, sequence)`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .density import Buffers, Noise, evaluate
from .field import Field
from .instructions import run
from .jit import helper, kernel
from .lanes import LANES, load, pull, push, store
from .recurrence import Analysis, Block, Plan, propose
from .runge_kutta import Intervals, Scratch


class Readings(NamedTuple):
    """The emission in the guide's units, flat over `(sequence, time - 1)`, with buffers for one block.

    The whitened residual of a channel is `value - weight · (operator · features)`; `dof` is 0 if it is Gaussian.
    The features are the states, and then what the `code` makes of those with these `coefficient`s.
    """

    value: np.ndarray
    weight: np.ndarray
    operator: np.ndarray
    dof: float
    code: np.ndarray
    coefficient: np.ndarray
    features: np.ndarray
    value_lanes: np.ndarray
    weight_lanes: np.ndarray


class Lookahead(NamedTuple):
    """The tables of `guides.lookahead`, flat over `(sequence, time - 1)`, with buffers for one block."""

    arrived: np.ndarray
    sent: np.ndarray
    lanes: np.ndarray
    total: np.ndarray


@helper
def _look_ahead(lookahead: Lookahead, z: np.ndarray, sign: float, log_weight: np.ndarray) -> None:
    """Add `sign` times the log factor that is in the lanes."""
    table, states = lookahead.lanes, len(z)
    total = load(z, 0) * 0.0
    for i in range(states):
        slope = load(table, states + i)
        for j in range(states):
            slope = slope - load(table, (2 + i) * states + j) * (load(z, j) - load(table, j)) * 0.5
        total = total + slope * (load(z, i) - load(table, i))
    store(lookahead.total, 0, total)
    for lane in range(len(log_weight)):
        log_weight[lane] += sign * lookahead.total[0, lane]


@helper
def _weigh(
    noise: Noise,
    lanes: Buffers,
    readings: Readings,
    forecast: np.ndarray,
    block: Block,
    step: int,
    log_weight: np.ndarray,
) -> None:
    """Add log p(z | parent) p(x | z) + Σ log ratio. With ½‖ε‖², that is the weight up to a sequence's constant."""
    states, rows = len(noise.level), block.places[2]
    pull(lanes.stretch, noise.stretch, rows, step)
    pull(readings.value_lanes, readings.value, rows, step)
    pull(readings.weight_lanes, readings.weight, rows, step)
    for i in range(states):
        store(lanes.before, i, load(block.parent, i))
        store(lanes.after, i, load(block.value, i))
    evaluate(noise, lanes, forecast, states > 0)
    zero = load(lanes.stretch, 0) * 0.0
    product = zero + 1.0
    for i in range(states):
        product = product * load(block.ratio, i)
        if i % 8 == 7 or i == states - 1:
            store(lanes.out, 1, product)
            product = zero + 1.0
            for lane in range(len(log_weight)):
                log_weight[lane] += math.log(lanes.out[1, lane])
    for i in range(states):
        store(readings.features, i, load(block.value, i))
    run(readings.code, readings.coefficient, readings.features, np.int64(0), states)
    for c in range(len(readings.operator)):
        total = zero
        for i in range(len(readings.features)):
            total = total + load(readings.features, i) * readings.operator[c, i]
        residual = load(readings.value_lanes, c) - load(readings.weight_lanes, c) * total
        if readings.dof == 0:
            store(lanes.out, 0, load(lanes.out, 0) - residual * residual * 0.5)
        else:
            store(lanes.out, 1, residual * residual / readings.dof)
            for lane in range(len(log_weight)):
                log_weight[lane] -= (readings.dof + 1) / 2 * math.log1p(lanes.out[1, lane])
    for lane in range(len(log_weight)):
        log_weight[lane] += lanes.out[0, lane]


@helper
def _resample(
    log_weight: np.ndarray, weights: np.ndarray, threshold: float, u: float, out: np.ndarray
) -> bool:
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
    field: Field,
    intervals: Intervals,
    work: Scratch,
    analysis: Analysis,
    plan: Plan,
    block: Block,
    noise: np.ndarray,
    z: np.ndarray,
    process: Noise,
    lanes: Buffers,
    readings: Readings,
    lookahead: Lookahead,
    quadratic: np.ndarray,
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
            if step + 1 < lengths[b] and _resample(
                log_weight[b::sequences], weights, threshold, uniform[b, step], picks
            ):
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
            propose(field, intervals, work, analysis, plan, block, noise, z, first, step)
            push(block.value, z, block.places[0], step + 1, min(LANES, plan.rows - first))
            own = log_weight[first : first + LANES]
            _weigh(process, lanes, readings, work.state, block, step, own)
            if len(lookahead.lanes):
                pull(lookahead.lanes, lookahead.arrived, block.places[2], step)
                _look_ahead(lookahead, block.value, 1.0, own)
                pull(lookahead.lanes, lookahead.sent, block.places[2], step)
                _look_ahead(lookahead, block.parent, -1.0, own)
        for row in range(plan.rows):
            log_weight[row] += quadratic[row, step]
