"""Compilation settings shared by all kernels."""

from __future__ import annotations

import gc
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler, event

logger = logging.getLogger("pyro_daoden")
_njit: Any = numba.njit  # its stubs lack the low-level options
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _LinkOnly(compiler.Compiler):
    """Leaves a helper's optimisation and machine code to the kernel that links it.

    Numba would do both at every level of nesting, which takes half as long again. It has no option for
    this, so three of its methods are shadowed; one that it no longer calls costs only that time.
    """

    def define_pipelines(self) -> Any:
        context = self.state.targetctx  # this compilation's own copy
        library = self.state.library = context.codegen().create_library(self.state.func_id.func_qualname)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        context.get_executable = lambda *_: library.__sizeof__  # any distinct builtin: it is only a key
        return super().define_pipelines()


_HELPER = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _LinkOnly}


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It may not allocate, which spares the reference counting."""
    return _njit(_nrt=False, **_HELPER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so short that passing its arguments would cost more than running it."""
    return _njit(_nrt=False, forceinline=True, **_HELPER)(function)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that may allocate or use BLAS."""
    return _njit(**_HELPER)(function)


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
