"""SINDy (Brunton et al., 2016) and its weak form, from PySINDy's libraries, derivatives and STLSQ.

The library is quadratic. On a ring one equation over a five-site stencil is shared by all sites, which is
what the other methods are told too. Gaps are interpolated linearly.

Grid: thresholds 0, 0.01, 0.03, 0.1, 0.2, 0.4 and 0.7, crossed with
- for SINDy: plain differences, or cubic Savitzky–Golay smoothing over 5, 9, 15, 25 or 41 steps, with
  differences of order 2 or 4 (on a ring: up to 9 steps);
- for the weak form: 100 test functions per sequence, of half-width 3, 5, 8, 12, 18, 27 or 40 steps (on a
  ring: up to 12).
Budget: the whole grid, on all the training data. Settings that keep the same terms are validated once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
import pysindy as ps

from .problem import Model, Problem, inputs, interpolate, outputs, rows
from .quadratic import Quadratic
from .tuning import choose

THRESHOLDS = (0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)
SMOOTHING, ORDERS = (1, 5, 9, 15, 25, 41), (2, 4)
HALF_WIDTHS, TEST_FUNCTIONS = (3, 5, 8, 12, 18, 27, 40), 100

Regression = tuple[str, np.ndarray, np.ndarray]


def _terms(z: np.ndarray, ring: bool) -> np.ndarray:
    """`(..., place, term)`."""
    local = inputs(z, ring)
    return np.asarray(ps.PolynomialLibrary(degree=2).fit_transform(rows(local))).reshape(
        *local.shape[:-1], -1
    )


def _pointwise(problem: Problem) -> Iterator[Regression]:
    filled = interpolate(problem.train).swapaxes(0, 1)  # PySINDy smooths along the first axis
    for window, order in product(SMOOTHING[: 3 if problem.ring else None], ORDERS):
        method = ps.FiniteDifference(order=order)
        if window > 1:
            method = ps.SmoothedFiniteDifference(smoother_kws={"window_length": window}, order=order)
        slopes = np.asarray(method(filled, problem.dt))
        # One-sided estimates at the ends are much noisier, and short sequences have many ends.
        inner = slice(max(window, order) // 2, -(max(window, order) // 2))
        terms = _terms(np.asarray(method.smoothed_x_)[inner], problem.ring)
        yield f"smoothing {window}, order {order}", terms, outputs(slopes[inner], problem.ring)


def _weak(problem: Problem) -> Iterator[Regression]:
    filled = interpolate(problem.train)
    terms, (count, length, _) = _terms(filled, problem.ring), filled.shape
    for half_width in HALF_WIDTHS[: 4 if problem.ring else None]:
        np.random.seed(problem.seed)  # PySINDy places its test functions with the global generator
        library = ps.WeakPDELibrary(
            function_library=ps.IdentityLibrary(),
            spatiotemporal_grid=problem.dt * np.arange(length),
            H_xt=half_width * problem.dt,
            K=TEST_FUNCTIONS,
        )
        # Both integrals are linear. Taking their matrices once spares PySINDy's loop over every sequence.
        identity = ps.AxesArray(np.eye(length), {"ax_time": 0, "ax_coord": 1})
        integral = np.asarray(library.fit_transform(identity))
        derivative = library.convert_u_dot_integral(identity)
        integrated = (integral @ terms.reshape(count, length, -1)).reshape(-1, terms.shape[-1])
        yield f"half-width {half_width}", integrated, outputs(derivative @ filled, problem.ring)


def _candidates(regressions: Iterable[Regression], problem: Problem) -> Iterator[tuple[str, Model]]:
    blank = Quadratic(problem)
    for label, terms, slopes in regressions:
        # A square problem with the same normal equations has the same solution for every subset of terms.
        terms, slopes, supports = rows(terms), rows(slopes), set()
        factor = np.linalg.cholesky(terms.T @ terms)
        target = np.linalg.solve(factor, terms.T @ slopes)
        for threshold in THRESHOLDS:
            coefficients = ps.STLSQ(threshold=threshold).fit(factor.T, target).coef_
            if (support := (coefficients != 0).tobytes()) not in supports:
                supports.add(support)
                yield f"{label}, threshold {threshold:g}", blank.having(coefficients)


def fit(problem: Problem) -> tuple[Model, list[str]]:
    return choose(_candidates(_pointwise(problem), problem), problem)


def fit_weak(problem: Problem) -> tuple[Model, list[str]]:
    return choose(_candidates(_weak(problem), problem), problem)
