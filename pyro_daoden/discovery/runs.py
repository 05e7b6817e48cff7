"""Free runs of a fitted model, and whether they stay where the data do."""

from __future__ import annotations

import numpy as np

from ..data.span import SLACK
from ..inference.refinement.free_runs import Course
from ..kernels import LANES, intervals
from .library import Library
from .linear import ACCURATE_STEPS
from .refit import Fitted


class Runner:
    """Runs `fitted` in all lanes at once. `theta` is one for all, or has a row for each."""

    def __init__(self, fitted: Fitted, theta: np.ndarray) -> None:
        record, self.z = fitted.library.record, fitted.z
        process, law = fitted.noise.law()
        self.field = fitted.library.layout(fitted.choice, law=law).at(theta)
        dt = record.dt
        self.std = np.sqrt(dt[:, None] * process)
        # A run meets its fast stretches at other times than the data did.
        pace = np.quantile(fitted.counts[dt > 0] / dt[dt > 0], 0.99)
        counts = np.maximum(fitted.counts, np.ceil(pace * dt - SLACK).clip(max=ACCURATE_STEPS))
        curves = record.curves(fitted.noise.kind.interpolation)
        self.integration = self.field.over(intervals(dt[:, None], counts[:, None], curves[:, None]))

    def run(self, firsts: np.ndarray, rows: np.ndarray, white: np.ndarray) -> np.ndarray:
        """`(lane, step, state)`, from the path at the times `firsts` through the intervals `rows` `(step, lane)`.

        `white` `(step, state, lane)` are standard normal draws.
        """
        steps = self.integration.intervals
        integration = self.integration._replace(
            intervals=steps._replace(table=steps.table.take(rows.ravel(), 0))
        )
        shocks = self.std.take(rows, 0)
        shocks *= white.swapaxes(1, 2)
        return self.field.carry(integration, self.z[firsts], shocks).swapaxes(0, 1)


class Stability:
    """The test of `free_runs`, for the models of one `library`."""

    def __init__(self, library: Library, random: np.random.Generator) -> None:
        self.course, self.random = Course(library.path, library.record.lengths), random
        self.firsts, self.rows = self.course.plan(LANES)
        self.white = random.standard_normal((len(self.rows), library.path.shape[1], LANES))

    def share_kept(self, fitted: Fitted) -> float:
        """Of its runs."""
        # Without process noise a transient can hang on its first state, which is not drawn along with θ.
        uncertain = fitted.noise.kind.stochastic or self.course.settled > 0
        runner = Runner(
            fitted, fitted.draws(self.random.standard_normal((LANES, len(fitted.theta))) * uncertain)
        )
        return self.course.share_kept(runner.run(self.firsts, self.rows, self.white))
