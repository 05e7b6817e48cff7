"""Compilation settings shared by all kernels."""

from __future__ import annotations

import gc
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ... import compat
from ...compat import reference_counting

logger = logging.getLogger("pyro_daoden")
_njit: Any = numba.njit  # its stubs lack the low-level options
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = _OPTIONS | {"no_cpython_wrapper": True}


def _source_digest() -> str:
    """Of all the code that a kernel can be built from."""
    digest = hashlib.sha256()
    for path in [*sorted(Path(__file__).parent.glob("*.py")), Path(compat.__file__)]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_SOURCE_DIGEST = _source_digest()


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It may not allocate, which spares the reference counting."""
    return _njit(**reference_counting(False), **_HELPER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so short that passing its arguments would cost more than running it."""
    return _njit(forceinline=True, **reference_counting(False), **_HELPER)(function)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that may allocate or use BLAS."""
    return _njit(**reference_counting(True), **_HELPER)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached beside the package or, if that is read-only, in the user's cache."""
    # Numba watches the kernel's own file alone, not its helpers'. It names the cache after the function.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return _njit(cache=True, **reference_counting(False), **_OPTIONS)(function)
    except RuntimeError:
        _Notice.text = (
            "pyro_daoden: compiling kernels. No folder is writable to cache them, so every process "
            "will; set NUMBA_CACHE_DIR to a writable folder."
        )
        return _njit(**reference_counting(False), **_OPTIONS)(function)


class _Notice(event.Listener):
    """Says once why the first call is slow, and pauses the garbage collector, which takes a tenth of it."""

    text = "pyro_daoden: compiling kernels, which takes some seconds. Later runs load them from a cache."
    said = False
    paused_for: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("pyro_daoden"):
            return
        if not self.said:
            self.said = True
            logger.warning(self.text)
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Notice())
