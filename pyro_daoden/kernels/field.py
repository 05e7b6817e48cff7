"""The compiled field on NumPy arrays: its values, its flow, and the flow's Jacobians."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import threads
from .compiled import flow, tangents
from .compiled.field import Field, Links, Sums
from .compiled.lanes import LANES, scratch
from .compiled.runge_kutta import COUNT, CURVES, FLOWS, STEP, Intervals, Scratch, Tableau, make_scratch
from .door import expect
from .program import Program
from .tableaux import IMPLICIT_COST, RK4

_NO_SUMS = Sums(np.zeros(0, np.uint32), np.zeros((0, 3), np.uint32))
_NO_LINKS = Links(np.zeros(0, np.uint32), np.zeros(0, np.uint32), _NO_SUMS)


def intervals(
    dt: np.ndarray, counts: np.ndarray, curves: np.ndarray, method: Tableau = RK4, flows: Any = 1.0
) -> Intervals:
    """Of the lengths `dt` `(forecast, interval)`, each in `counts` equal steps. `curves` are as in `Span.curves`.

    `flows` is 0 for those that are jumps.
    """
    expect("the counts of steps", counts, dt.shape)
    expect("the inputs", curves, [*dt.shape, *curves.shape[-2:]])
    width = CURVES + curves.shape[-2] * curves.shape[-1]
    table = np.empty((*dt.shape, width), dt.dtype)
    table[..., STEP] = dt / np.maximum(counts, 1)
    table[..., COUNT] = counts
    table[..., FLOWS] = flows
    table[..., CURVES:] = curves.reshape(*dt.shape, width - CURVES)
    most_steps = int(counts.max(0, initial=0).sum())
    return Intervals(table.reshape(len(dt), dt.shape[1] * width), width, most_steps, method)


def step_cost(intervals: Intervals) -> int:
    """That of one of their steps, in steps of RK4."""
    return IMPLICIT_COST if intervals.method.a[0, 0] else 1


class Integration(NamedTuple):
    """The leading arguments of every kernel that integrates."""

    field: Field
    intervals: Intervals
    work: Scratch

    @property
    def work_per_point(self) -> int:
        """Roughly the cost of one forecast, in the multiplications of a matrix product."""
        operations = len(self.field.sums.terms) + len(self.field.code)
        return 8 * operations * self.intervals.most_steps * step_cost(self.intervals) + 200 * len(
            self.field.rate
        )

    def fresh(self) -> Integration:
        """The same with zeroed buffers."""
        return self._replace(work=make_scratch(self.field, self.intervals))

    def reset(self) -> Integration:
        """The same buffers, ready for an adjoint pass."""
        self.work.coefficient_grad.fill(0)
        return self

    def coefficient_gradient(self) -> np.ndarray:
        """What the adjoint passes have added up."""
        return self.work.coefficient_grad[:-1].sum(1)


class Linearisation(NamedTuple):
    """F(z), ∂F/∂z and ∂F/∂θ of each point."""

    forecast: np.ndarray
    by_state: np.ndarray
    by_coefficient: np.ndarray


class CompiledField:
    """A `program` with its `coefficients`, which are one vector or `(coefficient, lane)`.

    `frame` has the `shift`, `gain` and `rate` of `compiled.field`, and `logs` is as in `compiled.logarithms`.
    """

    def __init__(
        self,
        program: Program,
        coefficients: np.ndarray,
        frame: tuple[np.ndarray, ...] | None = None,
        logs: np.ndarray | None = None,
    ) -> None:
        self.program = program
        self.dtype = coefficients.dtype
        expect(
            "the field's coefficients, flattened",
            coefficients,
            [program.size, *[LANES] * (coefficients.ndim > 1)],
        )
        self.coefficients = np.ones(
            (program.size + 1, *coefficients.shape[1:]), self.dtype
        )  # the last is `UNIT`
        self.coefficients[:-1] = coefficients
        if frame is None:
            ones = np.ones(program.variables, self.dtype)
            frame = 0 * ones, ones, ones[: program.states]
        self.shift, self.gain, self.rate = frame
        expect("the field's loc", self.shift, [program.variables])
        expect("the field's scale", self.gain, [program.variables])
        expect("the field's rates", self.rate, [program.states])
        self.logs = np.zeros((0, program.states), self.dtype) if logs is None else logs
        expect("the positive states", self.logs, [0 if logs is None else 4, program.states])

    def arrays(self, end: int, links: Links = _NO_LINKS) -> Field:
        """For the kernels, with the instructions up to `end`."""
        program = self.program
        frame = self.shift, self.gain, self.rate
        return Field(
            self.coefficients, program.code[:end], program.products, program.rates, *frame, self.logs, links
        )

    def _over(self, intervals: Intervals, links: bool) -> Field:
        inputs = self.program.variables - self.program.states
        curves = intervals.width - CURVES
        if curves % inputs if inputs else curves:
            raise ValueError(f"The field reads {inputs} inputs, which the intervals do not have.")
        if links or intervals.method.a[0, 0]:
            return self.arrays(self.program.ends[1], self.program.links)
        return self.arrays(self.program.ends[0])

    def over(self, intervals: Intervals, links: bool = False) -> Integration:
        """Ready to integrate. With `links`, the tape has the nodes for the Jacobian too."""
        field = self._over(intervals, links)
        return Integration(field, intervals, make_scratch(field, intervals))

    def _shares(self, integration: Integration, z: np.ndarray, passes: int) -> list[tuple[int, int]]:
        expect("the states", z, [len(z), self.program.states])
        if len(z) and not len(integration.intervals.table):
            raise ValueError("There are states, but no intervals for them.")
        return threads.shares(len(z), len(z) * passes * integration.work_per_point, LANES)

    def _sums_at(self, sums: Sums, end: int, points: np.ndarray) -> np.ndarray:
        variables = self.program.variables
        expect("the points", points, [len(points), variables])
        out = np.empty((len(sums.starts) - 1, -(-len(points) // LANES) * LANES), self.dtype)
        buffers = scratch([variables, 1 + variables + end], self.dtype)
        flow.sums_at(self.arrays(end), sums, *buffers, points, out)
        return out[:, : len(points)]

    def others_at(self, points: np.ndarray) -> np.ndarray:
        """The program's `others`, as `(row, point)`. `points` have the states and then the inputs."""
        return self._sums_at(self.program.others, len(self.program.code), points)

    def links_at(self, points: np.ndarray) -> np.ndarray:
        """Likewise its links, as `(state, state, point)`."""
        links, states = self.program.links, self.program.states
        matrices = np.zeros((states, states, len(points)), self.dtype)
        rows = np.arange(states).repeat(np.diff(links.starts))
        matrices[rows, links.reads] = self._sums_at(links.sums, self.program.ends[1], points)
        return matrices

    def slopes_at(self, points: np.ndarray) -> np.ndarray:
        """Likewise its slopes, as `(state, column, point)`."""
        program = self.program
        return self._sums_at(program.slope_entries, program.ends[2], points).reshape(
            program.states, -1, len(points)
        )

    def carry(self, integration: Integration, z: np.ndarray, shocks: np.ndarray | None = None) -> np.ndarray:
        """F(z) or, given `shocks` `(step, point, state)`, the path that has one after each step.

        The intervals then have the rows of one step after the other.
        """
        steps = 1 if shocks is None else len(shocks)
        out = np.zeros((steps * len(z), self.program.states), self.dtype)
        if shocks is not None:
            expect("the shocks", shocks, [steps, *z.shape])
            if len(integration.intervals.table) < steps:
                raise ValueError(f"There are fewer intervals than the {steps} steps.")
        given = z, out[:0] if shocks is None else shocks.reshape(out.shape), self.program.law, out

        def share(start: int, stop: int) -> None:
            own = integration.fresh() if start else integration
            flow.carry(*own, np.zeros((2, LANES), np.int64), start, stop, *given)

        threads.run(share, self._shares(integration, z, steps))
        return out if shocks is None else out.reshape(shocks.shape)

    def carry_adjoint(self, integration: Integration, z: np.ndarray, seed: np.ndarray) -> list[np.ndarray]:
        """From the gradient `seed` of F(z), those of z and of the coefficients."""
        expect("the flow's gradient", seed, z.shape)
        out = np.zeros_like(z)

        def share(start: int, stop: int) -> list[np.ndarray]:
            own = integration.fresh() if start else integration.reset()
            flow.carry_adjoint(*own, np.zeros((2, LANES), np.int64), start, stop, z, seed, out)
            return [own.coefficient_gradient()]

        return [out, *threads.total(share, self._shares(integration, z, 3))]

    def linearise(self, intervals: Intervals, z: np.ndarray, columns: int = 0) -> Linearisation:
        """At the points `z`. ∂F/∂θ has so many `columns`: none, or the program's and any more that stay zero."""
        program = self.program
        states = program.states
        if 0 < columns < program.columns:
            raise ValueError(f"θ has {program.columns} columns, not {columns}.")
        field = self._over(intervals, links=True)
        slopes = program.slopes if columns else tangents.Slopes(program.code[:0], _NO_SUMS)
        found = [np.zeros((len(z), states * width), self.dtype) for width in (1, states, columns)]

        def buffers() -> Integration:
            return Integration(
                field, intervals, make_scratch(field, intervals, further_nodes=len(slopes.code))
            )

        def share(start: int, stop: int) -> None:
            own = buffers() if start else first
            weights = tangents.make_tangents(field, intervals.method, own.work, states if columns else 1)
            given: Any = z, weights, slopes, *scratch([states * columns], self.dtype)
            tangents.jacobian(*own, np.zeros((2, LANES), np.int64), start, stop, *given, *found)

        first = buffers()
        threads.run(share, self._shares(first, z, states))
        forecast, by_state, by_coefficient = found
        return Linearisation(
            forecast,
            by_state.reshape(len(z), states, states),
            by_coefficient.reshape(len(z), states, columns),
        )

    def linearise_adjoint(
        self, intervals: Intervals, z: np.ndarray, forecast_seed: np.ndarray, seed: np.ndarray
    ) -> list[np.ndarray]:
        """From the gradients of F(z) and ∂F/∂z, those of z and of the coefficients."""
        states = self.program.states
        expect("the flow's gradient", forecast_seed, z.shape)
        expect("the Jacobian's gradient", seed, [*z.shape, states])
        integration = self.over(intervals, links=True)
        seeds = np.ascontiguousarray(seed.swapaxes(0, 1)).reshape(-1, states)
        out = np.zeros_like(z)

        def share(start: int, stop: int) -> list[np.ndarray]:
            own = integration._replace(work=make_scratch(integration.field, intervals, sources=True))
            weights = tangents.make_tangents(own.field, intervals.method, own.work)
            given: Any = (
                z,
                weights,
                *scratch([len(weights.links)], self.dtype),
                forecast_seed,
                seeds,
                out,
            )
            tangents.jacobian_adjoint(*own, np.zeros((2, LANES), np.int64), start, stop, *given)
            return [own.coefficient_gradient()]

        return [out, *threads.total(share, self._shares(integration, z, states))]
