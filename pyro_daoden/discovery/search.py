"""A best-first search over the models of one library: screen from a good one, refit what promises more, and repeat."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..inference.refinement.free_runs import LEAST_SHARE
from .common_reward import CommonReward
from .library import Choice, Library
from .noise import Kind, Noise
from .refit import PASSES, Fitted, refit
from .runs import Stability
from .screening import Proposal, Proposals, Screen

MARGIN = 6.0  # nats behind the best, beyond which a model has no say in any result
_BREAKTHROUGH = 10.0  # nats: after such a gain, a new screening is worth more than the rest of the old one
_FAR_SHORT = 20.0  # nats behind its base, for a proposal that promised a gain
_KEPT = 30  # models of each kind
#: All models, those with or without process noise, or those of one kind.
Among = Kind | bool | None


class Effort(NamedTuple):
    """The best `breadth` models are screened from, and at most `tries` of the proposals of each are refitted."""

    breadth: int
    tries: int


class Model(NamedTuple):
    """The share `kept` of its free runs goes on as the data did."""

    fitted: Fitted
    own_score: float
    kept: float
    reward: CommonReward

    @property
    def score(self) -> float:
        """The log posterior, up to a constant."""
        return self.own_score + self.reward.shifts[self.kind]

    @property
    def stable(self) -> bool:
        """Whether enough runs do."""
        return self.kept >= LEAST_SHARE

    @property
    def rank(self) -> tuple[bool, float]:
        """Any stable model beats any other. We know that the system stays, so that counts as evidence too."""
        return self.stable, self.score + math.log(max(self.kept, LEAST_SHARE))

    @property
    def kind(self) -> Kind:
        """That of its noise."""
        return self.fitted.noise.kind


class Budget:
    """Counts work in passes over the data, so that no result depends on the clock. `tick` sees each refit."""

    def __init__(self, passes: float, tick: Callable[[], object] = lambda: None) -> None:
        self.left, self.tick = passes, tick

    def spend(self, fitted: Fitted, columns: int, passes: int) -> None:
        """For passes like those of `fitted`, with derivatives by so many columns. The weights are measured ones."""
        self.left -= passes * (0.5 + columns / 60) * (1 + float(fitted.counts.mean()) / 2)


class Search:
    """Holds the best `models` so far of these `columns`, by their terms and their kind of noise."""

    def __init__(
        self, library: Library, budget: Budget, random: np.random.Generator, columns: list[int]
    ) -> None:
        self.library, self.budget, self.columns = library, budget, columns
        self.models: dict[tuple[Choice, Kind], Model] = {}
        #: The choices from which the screening promised a gain that the fit was far from.
        self.misleading: set[Choice] = set()
        self._tried: set[object] = set()
        self._outcomes: dict[tuple[object, Kind], float] = {}
        self._reward = CommonReward()
        self._stability = Stability(library, random)

    def anew(self, passes: float, columns: list[int]) -> Search:
        """An empty one in the same library."""
        search = Search(self.library, Budget(passes, self.budget.tick), self._stability.random, columns)
        search._reward = self._reward
        return search

    def best(self, among: Among = None) -> list[Model]:
        """The models, the best first."""
        own = (model for model in self.models.values() if among in (None, model.kind.stochastic, model.kind))
        return sorted(own, key=lambda model: model.rank, reverse=True)

    def _bar(self, among: Among) -> float:
        """The score that a model must come near to matter."""
        return next((model.rank[1] for model in self.best(among) if model.stable), -math.inf)

    def refit(
        self, choice: Choice, theta: np.ndarray, z: np.ndarray, noise: Noise, passes: int = PASSES
    ) -> Fitted | None:
        """Fit a model, and keep it if it is sound."""
        bar, price = self._bar(noise.kind), self.library.price(choice)
        fitted = refit(choice, theta, z, noise, bar + price - MARGIN, passes)
        self.budget.tick()
        if fitted is None:
            return None
        self.budget.spend(fitted, len(theta), fitted.passes)
        if not (fitted.settled and math.isfinite(correction := self._reward.correction(fitted))):
            return replace(fitted, settled=False)
        fitted = replace(fitted, log_evidence=fitted.log_evidence + correction)
        if noise.kind.jumps:
            return fitted
        score, known = fitted.log_evidence - price, self.models.get((choice, noise.kind))
        signs = [self.library.columns[column].sign for column in choice]
        if (fitted.theta[: len(choice)] * signs >= 0).all() and (known is None or score > known.score):
            matters = score > bar - 2 * MARGIN
            kept = self._stability.share_kept(fitted) if matters else LEAST_SHARE
            self.budget.spend(fitted, 0, 4 * matters)
            self.models[choice, noise.kind] = Model(
                fitted, self._reward.enter(fitted, score), kept, self._reward
            )
            alike = self.best(noise.kind)
            for model in sorted(alike[_KEPT:], key=lambda model: model.score)[:-2]:
                del self.models[model.fitted.choice, model.kind]
        return fitted

    def vary(self, base: Fitted, kind: Kind) -> None:
        """Fit the same terms with another kind of noise."""
        if (base.choice, kind) not in self.models and self._is_new(base.choice, kind, base.noise.kind):
            self.refit(base.choice, base.theta, base.z, base.noise.of_kind(kind))

    def refit_once(self, base: Fitted, z: np.ndarray, noise: Noise) -> None:
        """Fit the same terms from another path, unless that was tried."""
        if self._is_new(base.choice, noise.kind):
            self.refit(base.choice, base.theta, z, noise)

    def _is_new(self, *task: object) -> bool:
        new = task not in self._tried
        self._tried.add(task)
        return new

    def _refit_proposal(self, proposal: Proposal, base: Fitted) -> Fitted | None:
        kind = base.noise.kind
        fitted = self.refit(proposal.choice, proposal.theta, base.z, base.noise.of_kind(kind))
        score = fitted.log_evidence - self.library.price(fitted.choice) if fitted else -math.inf
        self._outcomes[proposal.key, kind] = score - self._reward.shifts[kind]
        return fitted

    def _try(self, proposal: Proposal, base: Fitted) -> bool:
        kind = base.noise.kind
        if not self._is_new(proposal.key, kind) or proposal.choice == base.choice:
            return False
        self._refit_proposal(proposal, base)
        return True

    def _proposals(self, base: Fitted, columns: Sequence[int], count: int) -> Proposals:
        try:
            screen = Screen(base, columns)
            self.budget.spend(base, len(screen.versions), 3)
            return screen.proposals(count) if screen.versions else Proposals([], [], [])
        except (FloatingPointError, np.linalg.LinAlgError):
            self.misleading.add(base.choice)
            return Proposals([], [], [])

    def descend(self, start: Fitted, columns: Sequence[int], tries: int) -> Fitted:
        """From `start` to a local optimum, however far behind the best that is. The first step is always taken."""
        present, score = start, -math.inf
        while self.budget.left > 0:
            if present is not start and not self._is_new(
                present.choice, present.noise.kind, len(columns), tries
            ):
                break
            leading, further, _ = self._proposals(present, columns, tries)
            fresh = (own for own in leading + further if own.gain > 0 or present is start)
            found = (
                self._refit_proposal(own, present)
                for own in fresh
                if self._is_new(own.key, present.noise.kind)
            )
            for fitted in itertools.islice(found, tries):
                if fitted is not None and fitted.log_evidence - self.library.price(fitted.choice) > score:
                    present, score = fitted, fitted.log_evidence - self.library.price(fitted.choice)
                    break
            else:
                break
        return present

    def _expand(self, base: Model, columns: Sequence[int], tries: int) -> None:
        before = max(model.score for model in self.best(base.kind))
        leading, further, edits = self._proposals(base.fitted, columns, tries)
        for proposals in (leading + further, edits):
            tried = 0
            for proposal in proposals:
                promising = base.score + proposal.gain > self._bar(base.kind) - MARGIN
                if promising and tried < tries and self.budget.left > 0:
                    tried += self._try(proposal, base.fitted)
                if self._bar(base.kind) > before + _BREAKTHROUGH:
                    return
        outcomes = (self._outcomes.get((own.key, base.kind), math.inf) for own in leading if own.gain > 0)
        if min(outcomes, default=math.inf) < base.own_score - _FAR_SHORT:
            self.misleading.add(base.fitted.choice)

    def climb(self, columns: Sequence[int], effort: Effort, among: Among = None) -> None:
        """Until the best models have all been screened from. An unstable one may be a step toward a stable one."""
        while self.budget.left > 0 and (models := self.best(among)):
            near = [model for model in models[: effort.breadth] if model.rank[1] > models[0].rank[1] - MARGIN]
            bases = [max(models, key=lambda model: model.score), *near]
            base = next(
                (b for b in bases if self._is_new(b.fitted.choice, b.kind, len(columns), effort.tries)), None
            )
            if base is None:
                return
            self._expand(base, columns, effort.tries)
