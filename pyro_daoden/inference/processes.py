"""Data-parallel training: each process takes a share of every batch, and the gradients are summed."""

from __future__ import annotations

import atexit
import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as distributed

from .. import sharing
from ..data.observations import Observations, minibatch

_TAG = 0xDA0  # keeps our messages apart from the user's own


@contextmanager
def _patient_threads() -> Iterator[None]:
    """On Linux, threads started in here do not interrupt a running one when they wake.

    Gloo's socket thread otherwise takes the core from the thread that holds its lock, and spins for a time slice.
    """
    with ExitStack() as undo:
        if sys.platform == "linux":
            with suppress(OSError):  # a sandbox may forbid it, at a cost of about 2 % of a step
                if os.sched_getscheduler(0) == os.SCHED_OTHER:
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    undo.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


@contextmanager
def deferred_interrupt() -> Iterator[list[int]]:
    """Note Ctrl-C in a list, so that a step is never left half done. A second one interrupts at once."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield caught
        return

    def note(number: int, _: Any) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    signal.signal(signal.SIGINT, note)
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Processes(NamedTuple):
    """This process's `rank` among `size`."""

    rank: int = 0
    size: int = 1

    @classmethod
    def find(cls) -> Processes:
        """The user's process group, one started from `torchrun`'s variables, or this process alone."""
        if not distributed.is_available():
            return cls()
        launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "TORCHELASTIC_RUN_ID" in os.environ
        if launched and not distributed.is_initialized():
            # torch's optimisers import this. After the group's start, its default arguments would keep gloo's
            # threads alive, and those can abort the interpreter's exit.
            importlib.import_module("torch.distributed.nn")
            with _patient_threads():
                distributed.init_process_group("gloo")
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
        return (
            cls(distributed.get_rank(), distributed.get_world_size())
            if distributed.is_initialized()
            else cls()
        )

    def own(self, rows: np.ndarray) -> np.ndarray:
        """This process's stretch of `rows`."""
        return np.array_split(rows, self.size)[self.rank]

    def share(self, data: Observations, rows: np.ndarray, scaled: bool = False) -> Observations | None:
        """This process's part of the batch `rows`, as a minibatch of `data`.

        It remembers its place, so that each sequence draws the noise it would in a single process.
        """
        places = self.own(np.arange(len(rows)))
        if len(places) == 0:
            return None
        part = minibatch(data, rows[places], scaled)
        part.place = int(places[0]), len(rows), int(data.lengths[rows].max())
        return part

    def add(self, values: torch.Tensor) -> torch.Tensor:
        """The sum over processes, in place."""
        if self.size == 2 and distributed.get_backend() == "gloo" and values.is_cpu:
            # One exchange takes half the time of gloo's ring, and a + b is b + a to the last bit.
            theirs, peer = torch.empty_like(values), 1 - self.rank
            pending = distributed.irecv(theirs, peer, tag=_TAG), distributed.isend(values, peer, tag=_TAG)
            for transfer in filter(None, pending):
                transfer.wait()
            values += theirs
        elif self.size > 1:
            distributed.all_reduce(values)
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Share the work of `sharing.each`. Ctrl-C waits for an exchange, so that it stops all at the same place."""

        def gather(value: Any) -> list[Any]:
            values, stops = zip(*self.gather((value, bool(caught))))
            if any(stops):
                raise KeyboardInterrupt
            return list(values)

        interrupt = deferred_interrupt() if self.size > 1 else nullcontext(list[int]())
        with interrupt as caught, sharing.among(sharing.Group(self.rank, self.size, gather)):
            yield

    def from_first(self, function: Callable[[], Any]) -> Any:
        """Call `function` in the first process alone. All get its result, or its complaint about a file."""
        if self.size == 1:
            return function()
        box: list[Any] = [None]
        if self.rank == 0:
            try:
                box[0] = function()
            except (OSError, ValueError) as error:
                box[0] = error
        distributed.broadcast_object_list(box, src=0)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]
