"""The file that lets a run go on where it stopped."""

from __future__ import annotations

import copy
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from ..callers import user_level
from ..io import saving as files
from .identity import differences
from .processes import Processes


class Origin(NamedTuple):
    """Whether a model was built from `trimmed` data, and with `defaults.build`'s `plain_states` or `plain_networks`.

    A run that is not `choosing` leaves no `Choices` open.
    """

    trimmed: bool = False
    plain_states: bool = False
    plain_networks: bool = False
    choosing: bool = True

    def unless_resuming(self, path: Path | None) -> Origin:
        """That of the checkpoint at `path`, if there is one."""
        if path is None or not path.is_file():
            return self
        content = files.read(path, "checkpoint")
        return Origin(*(content[name] for name in self._fields))


@dataclass
class Checkpoint:
    """Without a `path` it keeps nothing. Only the first process touches the file, since each may have its own disk.

    Attributes:
        identity: what makes two calls the same run.
        origin: how the run's model was built.
        content: what the file holds.
        written: when the last write ended, and `cost`, the seconds that it took.
        failing: whether that write failed.
    """

    path: Path | None = None
    identity: dict[str, Any] = field(default_factory=dict)
    processes: Processes = field(default_factory=Processes)
    origin: Origin = field(default_factory=Origin)
    content: dict[str, Any] = field(default_factory=dict)
    written: float = 0.0
    cost: float = 0.0
    failing: bool = False

    @property
    def age(self) -> float:
        """The seconds since the last write."""
        return time.monotonic() - self.written

    def _write(self, parts: dict[str, Any]) -> None:
        if self.path is not None and self.processes.rank == 0:
            self.content |= copy.deepcopy(parts)
            header = self.origin._asdict() | {"identity": self.identity}
            files.write(self.path, "checkpoint", self.content | header)

    def update(self, **parts: Any) -> None:
        """Write the file with these parts replaced. If that fails, the run is worth more than its copy, and goes on."""
        start, failed_before = time.monotonic(), self.failing
        try:
            self._write(parts)
            self.failing = False
        except OSError as error:
            self.failing = True
            if not failed_before:
                warnings.warn(
                    f"The fit goes on, and will try its checkpoint again. {error}", stacklevel=user_level()
                )
        self.written = time.monotonic()
        self.cost = self.written - start

    def _read(self, modules: nn.Module, fresh: dict[str, Any]) -> dict[str, Any]:
        if self.path is None or not self.path.is_file():
            self._write(fresh)  # a path that cannot be written fails now, not hours later
            return fresh
        content = files.read(self.path, "checkpoint")
        if changed := differences(self.identity, modules, content):
            raise ValueError(
                f"The checkpoint {self.path} belongs to another run, with different {', '.join(changed)}. "
                "Repeat the original call, or choose another path."
            )
        return {name: part for name, part in content.items() if name in (*fresh, "refinement", "further")}

    def open(self, modules: nn.Module, fresh: dict[str, Any]) -> dict[str, Any]:
        """What the file holds for `modules`, or else the first process's `fresh` start."""
        content = self.processes.from_first(lambda: self._read(modules, fresh))
        self.content = {} if self.path is None else copy.deepcopy(content)
        self.written = time.monotonic()
        return content
