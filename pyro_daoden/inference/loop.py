"""What SVI and EM share: a progress bar, checkpoints, and stopping on Ctrl-C."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from ..seeding import seeded
from .checkpoint import Checkpoint
from .processes import Processes, deferred_interrupt

CHECKPOINT_SECONDS = 10.0


def snapshot(module: nn.Module) -> dict[str, torch.Tensor]:
    """A copy of a module's state."""
    return {name: value.detach().clone() for name, value in module.state_dict().items()}


class Loop:
    """A resumable training loop.

    All that changes lives in `modules`, `optimiser` and the plain values of `state`. Each step's random
    stream comes from the seed and the step's number, so a resumed run repeats an unbroken one exactly.
    """

    optimiser: torch.optim.Optimizer | None = None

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
        optimiser = self.optimiser and {"state": self.optimiser.state_dict()["state"]}
        return {"modules": snapshot(self.modules), "optimiser": optimiser, "state": self.state}

    def _save(self, checkpoint: Checkpoint, further: bool) -> None:
        checkpoint.update(**{"further": self._content()} if further else self._content())

    def _begin(self, checkpoint: Checkpoint, further: bool) -> None:
        fresh = self._content()
        content = (
            checkpoint.content.get("further", fresh) if further else checkpoint.open(self.modules, fresh)
        )
        self.modules.load_state_dict(content["modules"])
        if self.optimiser is not None:
            self.optimiser.load_state_dict(
                self.optimiser.state_dict() | {"state": content["optimiser"]["state"]}
            )
        self.state = content["state"]

    def run(self, *, progress: bool, checkpoint: Checkpoint | None = None, further: bool = False) -> None:
        """Train to the end, or until Ctrl-C. A `further` loop follows the one that opened the `checkpoint`."""
        checkpoint = checkpoint or Checkpoint(processes=self.processes)
        self._begin(checkpoint, further)
        state = self.state
        quiet = not progress or self.processes.rank > 0
        with tqdm(total=state["end"], initial=state["step"], desc="fit", disable=quiet) as bar:
            try:
                with deferred_interrupt() as caught, torch.enable_grad():
                    while state["step"] < state["end"] and not self.interrupted:
                        self.stop_requested = bool(caught)
                        with seeded(self.seed, 1, state["step"]):
                            row = self.step()
                        state["history"].append({"step": state["step"], **row})
                        state["step"] += 1
                        bar.total = state["end"]
                        bar.set_postfix(loss=f"{row['loss']:.4g}", refresh=False)
                        bar.update()
                        if checkpoint.age > CHECKPOINT_SECONDS:
                            self._save(checkpoint, further)
                    self._save(checkpoint, further)
                # No step is left to notice a Ctrl-C that came during the last one.
                self.interrupted |= bool(self.processes.add(torch.tensor([len(caught)])))
            except KeyboardInterrupt:  # in mid-step, so the last checkpoint stands
                self.interrupted = True
        self.finish()
