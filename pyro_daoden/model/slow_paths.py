"""Tell the user when the kernels cannot serve a model."""

from __future__ import annotations

import warnings
from weakref import WeakKeyDictionary

from torch import nn

from .. import kernels
from ..callers import user_level

_warned: WeakKeyDictionary[nn.Module, set[str]] = WeakKeyDictionary()


class SlowPathWarning(UserWarning):
    """A computation runs as a Python loop over time, because the kernels cannot serve it."""


def warn_of_slow_path(model: nn.Module, message: str) -> None:
    """Say it once per model, and not to one who turned the kernels off."""
    if kernels.enabled() and message not in _warned.setdefault(model, set()):
        warnings.warn(message, SlowPathWarning, stacklevel=user_level())
        _warned[model].add(message)
