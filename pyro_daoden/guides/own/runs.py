"""Run a user's guide for the library's own ends, out of sight of the caller's handlers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import pyro
from pyro import poutine
from torch import Tensor

from ...compat import SampleHandler
from ...data.observations import Observations
from ...seeding import seeded
from .program import Program

#: What a guide raises on data of a shape, or with gaps, that it was not written for.
FAILURES = ValueError, RuntimeError, IndexError


class Centring(SampleHandler):
    """Gives each site its mean. One that has none is drawn, but the same every time."""

    def on_sample(self, site: Any) -> None:
        if site["value"] is not None:
            return
        with suppress(NotImplementedError):
            if not site["fn"].support.is_discrete and (mean := site["fn"].mean).isfinite().all():
                site["value"] = mean
                return
        with seeded(0):
            site["value"] = site["fn"].sample()


@contextmanager
def announcing(given: dict[str, Tensor]) -> Iterator[None]:
    """Block all sites. A library guide inside the user's still finds the `given` values, as from an earlier guide."""
    with poutine.block(), poutine.trace():
        for path, value in given.items():
            pyro.deterministic(path, value)
        with poutine.block():
            yield


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:160]}"


def sites_of(program: Program, data: Observations, given: dict[str, Tensor], handler: Any = None) -> Any:
    """Those of one run, which no handler outside sees. The priors have the `given` values."""
    with announcing(given), handler or nullcontext():
        return poutine.trace(poutine.condition(program, given)).get_trace(data).nodes
