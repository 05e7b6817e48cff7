"""What the controls do between their samples."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

#: One kind for all controls, or one for each.
Interpolation = str | tuple[str, ...]
#: The degree of each kind's polynomial on one interval.
DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
_SMOOTH = 0.3  # the correlation of successive changes; those of a held input have none, or a negative one
_FEWEST_CHANGES = 8


def check(kind: Any) -> Interpolation | None:
    """`kind` in its one spelling. An unknown one is refused."""
    if kind is None:
        return None
    kinds = list(kind) if isinstance(kind, list | tuple) else [kind]
    if not (kinds and all(isinstance(own, str) and own in DEGREES for own in kinds)):
        raise ValueError(
            f'interpolation must be "hold", "linear" or "cubic", or a list with one for each control, not {kind!r}.'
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


def _pieces(times: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The rows of each smooth stretch. Two rows at one time are a jump, unless they are the same."""
    repeated, changed = np.diff(times) == 0, np.diff(values, axis=0).any(1)
    stretches = np.split(np.arange(len(times)), np.flatnonzero(repeated & changed) + 1)
    return [rows[np.r_[np.diff(times[rows]) > 0, True]] for rows in stretches]


def bends(kind: Interpolation, times: np.ndarray, controls: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`(sequence, time, power, control)`: the coefficients of s, s² and s³ on the way to the next time.

    s is the share of that interval which has elapsed.
    """
    kinds = by_control(kind, controls.shape[-1])
    linear, cubic = (np.array([own == name for own in kinds], bool) for name in ("linear", "cubic"))
    out = np.zeros((*controls.shape[:2], max(map(DEGREES.__getitem__, kinds), default=0), len(kinds)))
    for sequence, length in enumerate(lengths if out.size else ()):
        own_times, values = times[sequence, :length], controls[sequence, :length].astype(float)
        out[sequence, : length - 1, 0] = np.diff(values, axis=0) * linear
        for rows in _pieces(own_times, values[:, cubic]) if cubic.any() else ():
            if len(rows) > 1:
                out[sequence, rows[:-1]] += _spline(own_times[rows], values[rows]) * cubic
    return out


def candidates(controls: np.ndarray, lengths: np.ndarray) -> tuple[Interpolation, ...]:
    """Those worth trying on `controls` `(sequence, time, control)`, the likeliest first. None, if none changes."""
    inside = np.arange(1, controls.shape[1]) < lengths[:, None]
    changes = (np.diff(controls, axis=1)[inside] != 0).any(0)
    if not changes.any():
        return ()
    guess = ["cubic" if looks_smooth(own, lengths) else "hold" for own in np.moveaxis(controls, -1, 0)]
    if len(changing := set(np.array(guess)[changes].tolist())) == 1:
        return tuple(dict.fromkeys([*changing, *DEGREES]))
    return tuple(guess), *DEGREES


def looks_smooth(control: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a control `(sequence, time)` changes at most steps, and goes on as it went."""
    inside = np.arange(2, control.shape[1]) < lengths[:, None]
    changes = np.diff(control)
    before, after = changes[:, :-1][inside], changes[:, 1:][inside]
    if np.count_nonzero(before * after) < max(_FEWEST_CHANGES, len(before) / 2):
        return False
    return bool(before @ after > _SMOOTH * np.linalg.norm(before) * np.linalg.norm(after))
