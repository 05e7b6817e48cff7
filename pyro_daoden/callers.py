"""Warnings point at the user's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import traceback


def user_level() -> int:
    """The `stacklevel` for `warnings.warn` of the line that called into this package."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    # The outermost of our frames, since those of torch and Pyro may lie between ours.
    return 1 + max(level for level, package in enumerate(packages) if package == __package__)
