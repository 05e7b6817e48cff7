"""Compilation settings shared by all kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("pyro_daoden")
_njit: Any = numba.njit  # its stubs lack the low-level options
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It may not allocate, which spares the reference counting."""
    return _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so short that passing its arguments would cost more than running it."""
    return _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that may allocate or use BLAS."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any], allocates: bool = False) -> Any:
    """An entry point, cached beside the package or, if that is read-only, in the user's cache."""
    try:
        return _njit(cache=True, _nrt=allocates, **_OPTIONS)(function)
    except RuntimeError:
        _Notice.text = (
            "pyro_daoden: compiling kernels. No folder is writable to cache them, so every process "
            "will; set NUMBA_CACHE_DIR to a writable folder."
        )
        return _njit(_nrt=allocates, **_OPTIONS)(function)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """An entry point that may allocate."""
    return kernel(function, allocates=True)


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    text = "pyro_daoden: compiling kernels, which takes some seconds. Later runs load them from a cache."
    said = False

    def on_start(self, compilation: Any) -> None:
        if not self.said and compilation.data["dispatcher"].py_func.__module__.startswith("pyro_daoden"):
            self.said = True
            logger.warning(self.text)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
