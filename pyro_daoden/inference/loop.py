"""What SVI and EM share: a progress bar, checkpoints, and stopping on Ctrl-C."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from ..io import saving as files
from ..seeding import seeded
from .adam import Adam
from .identity import differences
from .processes import Processes

CHECKPOINT_SECONDS = 10.0


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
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


def snapshot(module: nn.Module) -> dict[str, torch.Tensor]:
    """A copy of a module's state."""
    return {name: value.detach().clone() for name, value in module.state_dict().items()}


class Loop:
    """A resumable training loop.

    All that changes lives in `modules`, `optimiser` and the plain values of `state`. Each step's random
    stream comes from the seed and the step's number, so a resumed run repeats an unbroken one exactly.
    """

    optimiser: Adam | None = None

    def __init__(self, modules: nn.Module, steps: int, seed: int, processes: Processes) -> None:
        self.modules, self.seed, self.processes = modules, seed, processes
        self.state: dict[str, Any] = {"step": 0, "end": steps, "history": [], "best": None, "notes": []}
        self.stop_requested = self.interrupted = False

    def step(self) -> dict[str, float]:
        """Advance by one step, and return its row of the history."""
        raise NotImplementedError

    def finish(self) -> None:
        """Settle on the final parameters."""

    def _content(self) -> dict[str, Any]:
        optimiser = self.optimiser and self.optimiser.state_dict()
        return {"modules": snapshot(self.modules), "optimiser": optimiser, "state": self.state}

    def _save(self, path: Path | None, identity: dict[str, Any]) -> None:
        if path is not None and self.processes.rank == 0:
            files.write(path, "checkpoint", {"identity": identity, **self._content()})

    def _starting_point(self, path: Path | None, identity: dict[str, Any]) -> dict[str, Any]:
        if path is None or not path.is_file():
            self._save(path, identity)  # a path that cannot be written fails now, not hours later
            return self._content()
        content = files.read(path, "checkpoint")
        changed = differences(identity, self.modules, content)
        if changed:
            raise ValueError(
                f"The checkpoint {path} belongs to another run, with different {', '.join(changed)}. "
                "Repeat the original call, or choose another path."
            )
        return content

    def _begin(self, path: Path | None, identity: dict[str, Any]) -> None:
        # Each process builds the user's modules with random weights of its own, and may have its own disk.
        content = self.processes.from_first(lambda: self._starting_point(path, identity))
        self.modules.load_state_dict(content["modules"])
        if self.optimiser is not None:
            self.optimiser.load_state_dict(content["optimiser"])
        self.state = content["state"]

    def run(
        self, *, progress: bool, checkpoint: Path | None = None, identity: dict[str, Any] | None = None
    ) -> None:
        """Train to the end, or until Ctrl-C."""
        identity = identity or {}
        self._begin(checkpoint, identity)
        state, saved = self.state, time.monotonic()
        quiet = not progress or self.processes.rank > 0
        with tqdm(total=state["end"], initial=state["step"], desc="fit", disable=quiet) as bar:
            try:
                with _deferred_interrupt() as caught, torch.enable_grad():
                    while state["step"] < state["end"] and not self.interrupted:
                        self.stop_requested = bool(caught)
                        with seeded(self.seed, 1, state["step"]):
                            row = self.step()
                        state["history"].append({"step": state["step"], **row})
                        state["step"] += 1
                        bar.total = state["end"]
                        bar.set_postfix(loss=f"{row['loss']:.4g}", refresh=False)
                        bar.update()
                        if time.monotonic() - saved > CHECKPOINT_SECONDS:
                            self._save(checkpoint, identity)
                            saved = time.monotonic()
                    self._save(checkpoint, identity)
                # No step is left to notice a Ctrl-C that came during the last one.
                self.interrupted |= bool(self.processes.add(torch.tensor([len(caught)])))
            except KeyboardInterrupt:  # in mid-step, so the last checkpoint stands
                self.interrupted = True
        self.finish()
