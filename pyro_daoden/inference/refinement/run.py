"""One run of refinement: what it was given, and how far it has come.

Each stage notes its latest estimate in the checkpoint. A run that was killed skips the stages that had ended, and
takes up Newton's method at the last estimate of the one that had not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...data.observations import Observations
from ...io import saving as files
from ...marginal import Evaluation, SlowTerms
from ...marginal.curvature import Curvature
from ...model.parameters import Group, refinable
from ...model.registry import modules_in
from ...seeding import seeded
from ..checkpoint import Checkpoint
from ..choices import Choices
from .estimate import Candidate, Estimate
from .newton import TOLERANCE, maximise
from .problem import Problem

_WORK_PER_WRITE = 20  # times as long as the last write took, so that checkpoints cost at most a twentieth
#: The fields of the records in a checkpoint. They belong to the format.
_EVALUATION = "z", "evidence", "value", "misfit", "shocks", "gradient"
_SLOW = "resolved", "gradient", "restriction", "vector", "slack"
_CURVATURE = "information", "motion", "hidden_motion"
_STATUS = "slack", "converged"
_VERDICT = "noise", "second_best", "guided", "elsewhere"


def _pack(candidate: Candidate, problem: Problem) -> dict[str, Any]:
    estimate, paths = candidate.estimate, {module: path for path, module in modules_in(problem.bound.model)}
    evaluation = estimate.evaluation
    return {
        "values": [[paths[module], name, value] for (module, name), value in estimate.bound.values.items()],
        "roles": sorted(estimate.parameters.roles),
        "vector": estimate.parameters.vector,
        "evaluation": files.record(evaluation, _EVALUATION),
        "slow": files.record(evaluation.slow, _SLOW),
        "curvature": files.record(evaluation.curvature, _CURVATURE),
        "widths": [[*group, width] for group, width in estimate.widths.items()],
        "held": [list(group) for group in estimate.held],
        "status": files.record(estimate, _STATUS),
        "verdict": files.record(candidate, _VERDICT),
    }


def _unpack(saved: dict[str, Any], problem: Problem, data: Observations) -> Candidate:
    modules, (likelihood, initial) = dict(modules_in(problem.bound.model)), problem.likelihood(data)
    bound = problem.bound.at({(modules[path], name): value for path, name, value in saved["values"]})
    parameters = refinable(replace(bound, initial=initial), *saved["roles"]).moved_to(saved["vector"])
    slow = SlowTerms(**saved["slow"], curvature=Curvature(**saved["curvature"]))
    evaluation = Evaluation(**saved["evaluation"], slow=slow)
    widths = {Group(*group): width for *group, width in saved["widths"]}
    held = frozenset(Group(*group) for group in saved["held"])
    estimate = Estimate(
        likelihood, parameters, evaluation, widths, held, **saved["status"], tick=problem.tick
    )
    return Candidate(estimate, **saved["verdict"])


@dataclass(frozen=True)
class Run:
    """`tick` is called for each pass over the data. `first_values` are the model's entries before training, by path.

    `posterior` and `progress` are the arguments of `fit`. The stages of a repeated search have a `prefix`.
    """

    tick: Callable[[], object] = lambda: None
    first_values: dict[str, Tensor] = field(default_factory=dict)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    posterior: str | None = None
    progress: bool = False
    choices: Choices = field(default_factory=Choices)
    prefix: str = ""

    def _saved(self) -> dict[str, Any]:
        return self.checkpoint.content.get("refinement", {})

    def _note(self, name: str, problem: Problem, candidate: Candidate | None, ended: bool) -> None:
        if self.checkpoint.path is not None:
            name = self.prefix + name
            packed = None if candidate is None else _pack(candidate, problem)
            # A stage that has ended stands for those inside it.
            others = {key: part for key, part in self._saved().items() if not key.startswith(f"{name}: ")}
            self.checkpoint.update(refinement=others | {name: {"ended": ended, "candidate": packed}})

    def _entry(self, name: str, problem: Problem, data: Observations) -> dict[str, Any] | None:
        """What was saved of a stage, unless that was on other rows: an earlier release kept those without readings."""
        saved = self._saved().get(self.prefix + name)
        if saved is None or saved["candidate"] is None:
            return saved
        batch = problem.likelihood(data)[0].batch
        return saved if saved["candidate"]["evaluation"]["z"].shape[:2] == (len(batch), batch.steps) else None

    def stage(self, name: str, problem: Problem, data: Observations, work: Callable[[], Any]) -> Any:
        """What `work` gives on `data`, a `Candidate` or None. A stage inside it is called `"{name}: ..."`."""
        seed, saved = int(torch.randint(2**62, ())), self._entry(name, problem, data)
        if saved is not None and saved["ended"]:
            return saved["candidate"] and _unpack(saved["candidate"], problem, data)
        with seeded(seed):  # later stages then draw the same numbers, whether this one is skipped or not
            found = work()
        self._note(name, problem, found, ended=True)
        return found

    def descent(
        self,
        name: str,
        problem: Problem,
        data: Observations,
        begin: Callable[[], Estimate],
        passes: int,
        tolerance: float = TOLERANCE,
    ) -> Estimate:
        """A stage that runs `maximise` from what `begin` gives."""

        def watch(estimate: Estimate) -> None:
            if self.checkpoint.age > _WORK_PER_WRITE * self.checkpoint.cost:
                self._note(name, problem, Candidate(estimate), ended=False)

        def work() -> Candidate:
            saved = self._entry(name, problem, data)
            estimate = begin() if saved is None else _unpack(saved["candidate"], problem, data).estimate
            return Candidate(maximise(estimate, passes, tolerance, watch))

        return self.stage(name, problem, data, work).estimate
