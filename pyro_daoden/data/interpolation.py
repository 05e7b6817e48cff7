"""What the controls do between their samples."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

#: One kind for all controls, or one for each.
Interpolation = str | tuple[str, ...]
#: The degree of each kind's polynomial on one interval.
DEGREES = {"hold": 0, "linear": 1, "cubic": 3, "smooth": 3}
_EXACT = "hold", "linear", "cubic"
_SMOOTH = 0.3  # the correlation of successive changes; those of a held input have none, or a negative one
_FEWEST_CHANGES = 8
_ORDER = 2  # of the differences that measure roughness, as for a smoothing spline
_PENALTIES = np.logspace(-7, 9, 33)  # from all but none, to a mean over some hundreds of rows
_ROUNDING = 1e-14  # relative; it keeps the matrix definite where two rows nearly coincide


def check(kind: Any) -> Interpolation | None:
    """`kind` in its one spelling. An unknown one is refused."""
    if kind is None:
        return None
    kinds = list(kind) if isinstance(kind, list | tuple) else [kind]
    if not (kinds and all(isinstance(own, str) and own in DEGREES for own in kinds)):
        known = ", ".join(map(json.dumps, DEGREES))
        raise ValueError(
            f"interpolation must be one of {known}, or a list with one for each control, not {kind!r}."
        )
    return kinds[0] if len(set(kinds)) == 1 else tuple(kinds)


def by_control(kind: Interpolation, count: int) -> list[str]:
    """The kind of each of so many controls."""
    if not isinstance(kind, str) and len(kind) != count:
        raise ValueError(
            f"interpolation lists {len(kind)} kinds, but there are {count} controls. Give one for each."
        )
    return [kind] * count if isinstance(kind, str) else list(kind)


def in_words(kind: Interpolation) -> str:
    """With the option as the user would write it."""
    return f"Between samples, the controls follow interpolation={json.dumps(kind)}."


def _spline(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # its import takes time that few programs need to spend

    rising = CubicSpline(times - times[0], values).c[2::-1].swapaxes(0, 1)
    return rising * np.diff(times)[:, None, None] ** np.arange(1, 4)[:, None]


def _denoised(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whittaker's smoother, whose penalty on the roughness has the greatest restricted likelihood."""
    from scipy import linalg, sparse

    count, places = len(times), times / np.median(np.diff(times))
    if count <= _FEWEST_CHANGES or np.ptp(values) == 0:
        return values
    differences = sparse.eye(count, format="csr")
    for order in range(1, _ORDER + 1):
        spacing = (places[order:] - places[:-order]) / order
        differences = sparse.diags(1 / spacing) @ (differences[1:] - differences[:-1])
    differences = sparse.diags(np.sqrt(spacing)) @ differences  # their squares then add up to an integral
    products, rough = differences @ differences.T, differences @ values
    bands = np.stack([np.pad(products.diagonal(band), (0, band)) for band in range(_ORDER + 1)])
    bands[0] *= 1 + _ROUNDING

    def fitted(penalty: float) -> tuple[float, np.ndarray]:
        root = linalg.cholesky_banded(np.vstack([bands[0] + 1 / penalty, bands[1:]]), lower=True)
        pull = linalg.cho_solve_banded((root, True), rough)
        cost = len(rough) * np.log(rough @ pull + np.finfo(float).tiny) + 2 * np.log(root[0]).sum()
        return cost, values - differences.T @ pull

    return min(map(fitted, _PENALTIES), key=lambda found: found[0])[1]


def _pieces(times: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The rows of each smooth stretch. Two rows at one time are a jump, unless they are the same."""
    repeated, changed = np.diff(times) == 0, np.diff(values, axis=0).any(1)
    stretches = np.split(np.arange(len(times)), np.flatnonzero(repeated & changed) + 1)
    return [rows[np.r_[np.diff(times[rows]) > 0, True]] for rows in stretches]


def bends(kind: Interpolation, times: np.ndarray, controls: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`(sequence, time, power, control)`: the coefficients of s, s² and s³ on the way to the next time.

    s is the share of that interval which has elapsed. With a smoothed control, a fourth entry follows: how far the
    curve begins from the row's value.
    """
    kinds = by_control(kind, controls.shape[-1])
    linear, cubic, smooth = (
        np.array([own == name for own in kinds], bool) for name in ("linear", "cubic", "smooth")
    )
    entries, splined = max(map(DEGREES.__getitem__, kinds), default=0) + int(smooth.any()), cubic | smooth
    out = np.zeros((*controls.shape[:2], entries, len(kinds)))
    for sequence, length in enumerate(lengths if out.size else ()):
        own_times, values = times[sequence, :length], controls[sequence, :length].astype(float)
        out[sequence, : length - 1, 0] = np.diff(values, axis=0) * linear
        for rows in _pieces(own_times, values[:, splined]) if splined.any() else ():
            if len(rows) > 1:
                knots = values[rows]
                for control in np.flatnonzero(smooth):
                    knots[:, control] = _denoised(own_times[rows], knots[:, control])
                    out[sequence, rows, 3, control] = knots[:, control] - values[rows, control]
                out[sequence, rows[:-1], :3] += _spline(own_times[rows], knots) * splined
    return out


def candidates(controls: np.ndarray, lengths: np.ndarray) -> tuple[Interpolation, ...]:
    """Those worth trying on `controls` `(sequence, time, control)`, the likeliest first. None, if none changes."""
    inside = np.arange(1, controls.shape[1]) < lengths[:, None]
    changes = (np.diff(controls, axis=1)[inside] != 0).any(0)
    if not changes.any():
        return ()
    each = np.moveaxis(controls, -1, 0)
    guess = ["cubic" if looks_smooth(own, lengths) else "hold" for own in each]
    denoised = ["smooth" if _looks_noisy(own, lengths) else kind for own, kind in zip(each, guess)]

    def spelled(kinds: list[str]) -> Interpolation:
        changing = set(np.array(kinds)[changes].tolist())
        return changing.pop() if len(changing) == 1 else tuple(kinds)

    return tuple(dict.fromkeys([spelled(guess), *_EXACT, spelled(denoised)]))


def _persistence(control: np.ndarray, lengths: np.ndarray, order: int) -> float:
    """The correlation of successive differences of this `order`. It is zero unless most of them are changes."""
    inside = np.arange(order + 1, control.shape[1]) < lengths[:, None]
    changes = np.diff(control, order)
    before, after = changes[:, :-1][inside], changes[:, 1:][inside]
    if np.count_nonzero(before * after) < max(_FEWEST_CHANGES, len(before) / 2):
        return 0.0
    return float(before @ after / (np.linalg.norm(before) * np.linalg.norm(after)))


def _looks_noisy(control: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether its curvature turns back from row to row, as that of a measurement does."""
    return _persistence(control, lengths, 2) < 0


def looks_smooth(control: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a control `(sequence, time)` changes at most steps, and goes on as it went."""
    return _persistence(control, lengths, 1) > _SMOOTH
