"""PySINDy's own weak-form and ensemble fits of one record, for the suites of `benchmarks.discovery`.

Gaps are interpolated linearly, and the states are divided by their root mean squares. Both methods regress on 200 test
functions with STLSQ; the ensemble takes the median of 20 bootstrap fits. Each gives a field for 18 settings:
3 half-widths, crossed with 6 thresholds if the degree is told, and otherwise with 3 thresholds and the degrees 2 and 3.
"""

import itertools

import numpy as np
import pysindy as ps
import sympy

HALF_WIDTHS = 5, 10, 20  # time steps
THRESHOLDS = 0.003, 0.01, 0.03, 0.1, 0.2, 0.4  # of the states' typical rate


def _filled(values, times):
    return np.column_stack([np.interp(times, times[~np.isnan(own)], own[~np.isnan(own)]) for own in values.T])


def fields_of(method, values, times):
    """`method` is "weak" or "ensemble", and then the degree if it is told."""
    method, *told = method.split()
    degrees, thresholds = ([int(told[0])], THRESHOLDS) if told else ([2, 3], THRESHOLDS[1::2])
    filled, states = _filled(values, times), sympy.symbols(f"x0:{values.shape[1]}")
    size, fields = np.sqrt(np.square(filled).mean(0)), []
    z = ps.AxesArray(filled / size, {"ax_time": 0, "ax_coord": 1})
    for degree, half_width in itertools.product(degrees, HALF_WIDTHS):
        np.random.seed(0)  # PySINDy draws its test functions and its bootstrap with the global generator
        polynomial = ps.PolynomialLibrary(degree)
        library = ps.WeakPDELibrary(
            function_library=polynomial,
            spatiotemporal_grid=times,
            H_xt=half_width * (times[1] - times[0]),
            K=200,
        )
        terms, slopes = np.asarray(library.fit_transform(z)), np.asarray(library.convert_u_dot_integral(z))
        monomials = [
            sympy.Mul(*((state / own) ** int(power) for state, own, power in zip(states, size, powers)))
            for powers in ps.PolynomialLibrary(degree).fit(z).powers_
        ]
        rate = np.sqrt(np.square(slopes).mean(0) / np.square(terms[:, 0]).mean())
        for threshold in thresholds:
            optimiser = ps.STLSQ(threshold=threshold, alpha=1e-6 * np.square(terms[:, 0]).sum())
            if method == "ensemble":
                optimiser = ps.EnsembleOptimizer(optimiser, bagging=True, n_models=20)
            found = optimiser.fit(terms, slopes / rate).coef_ * (rate * size)[:, None]
            fields.append(
                [sympy.Add(*(own * term for own, term in zip(row, monomials) if own)) for row in found]
            )
    return fields
