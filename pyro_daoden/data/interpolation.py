"""What the controls do between their samples."""

from __future__ import annotations

import numpy as np

#: The degree of each kind's polynomial on one interval.
DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
_SMOOTH = 0.3  # the correlation of successive changes; those of a held input have none, or a negative one
_FEWEST_CHANGES = 8


def check(kind: str | None) -> None:
    """Refuse an unknown kind."""
    if kind is not None and not (isinstance(kind, str) and kind in DEGREES):
        raise ValueError(f'interpolation must be "hold", "linear" or "cubic", not {kind!r}.')


def _spline(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # its import takes time that few programs need to spend

    rising = CubicSpline(times - times[0], values).c[2::-1].swapaxes(0, 1)
    return rising * np.diff(times)[:, None, None] ** np.arange(1, 4)[:, None]


def _pieces(times: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The rows of each smooth stretch. Two rows at one time are a jump, unless they are the same."""
    repeated, changed = np.diff(times) == 0, np.diff(values, axis=0).any(1)
    stretches = np.split(np.arange(len(times)), np.flatnonzero(repeated & changed) + 1)
    return [rows[np.r_[np.diff(times[rows]) > 0, True]] for rows in stretches]


def bends(kind: str, times: np.ndarray, controls: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`(sequence, time, power, control)`: the coefficients of s, s² and s³ on the way to the next time.

    s is the share of that interval which has elapsed.
    """
    out = np.zeros((*controls.shape[:2], DEGREES[kind] if controls.shape[-1] else 0, controls.shape[-1]))
    for sequence, length in enumerate(lengths if out.size else ()):
        own_times, values = times[sequence, :length], controls[sequence, :length].astype(float)
        if kind == "linear":
            out[sequence, : length - 1, 0] = np.diff(values, axis=0)
            continue
        for rows in _pieces(own_times, values):
            if len(rows) > 1:
                out[sequence, rows[:-1]] = _spline(own_times[rows], values[rows])
    return out


def looks_smooth(control: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a control `(sequence, time)` changes at most steps, and goes on as it went."""
    inside = np.arange(2, control.shape[1]) < lengths[:, None]
    changes = np.diff(control)
    before, after = changes[:, :-1][inside], changes[:, 1:][inside]
    if np.count_nonzero(before * after) < max(_FEWEST_CHANGES, len(before) / 2):
        return False
    return bool(before @ after > _SMOOTH * np.linalg.norm(before) * np.linalg.norm(after))
