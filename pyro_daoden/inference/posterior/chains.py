"""Run MCMC until its chains have mixed: by jumps alone where NUTS would be slow and they serve, else by NUTS."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .diagnostics import Diagnostics
from .hamiltonian import WINDOWS, NutsChains
from .importance import Proposal, Sample
from .jumps import JumpingChains
from .target import Target

_FEW_CHAINS, _MANY_CHAINS = 4, 10
_ACCEPTANCES = 0.8, 0.93, 0.98  # each is tried where the one before gave divergences
_RARE = 0.0005  # of the draws; fewer divergences are no reason to start again
_FEWEST_DRAWS, _MOST_DRAWS = 800, 20_000  # of all chains; with fewer, chance alone fails the bar on R-hat
_AMPLE_SIZE, _AMPLE_SECONDS = 3_000, 7.0  # sampling goes on to this effective size, while it is that cheap
_MOST_SECONDS, _LONGEST = 25.0, 2  # NUTS ends unmixed after this, or after so many times the fewest draws
_GRADIENTS = 8  # per transition of NUTS, on a Gaussian
_TRIES = 3  # jumps per draw, in units of the draws that one effective draw takes


class Chains(NamedTuple):
    """`draws` `(chain, draw, place)` after warm-up, and the `statistics` `(chain, draw)` of their `sampler`."""

    draws: Tensor
    statistics: dict[str, Tensor]
    diagnostics: Diagnostics
    sampler: str

    @property
    def total(self) -> int:
        """The draws of all chains."""
        return self.draws.shape[:2].numel()

    @property
    def divergences(self) -> int:
        """How many transitions diverged."""
        return int(self.statistics["diverging"].sum())


def _rounds(sampler: NutsChains | JumpingChains, name: str) -> Iterator[Chains]:
    """All draws so far, each time with a quarter more, until they are ample."""
    length, rounds, before = _FEWEST_DRAWS // sampler.count, [], sampler.seconds
    sampler.bar.set_description("mcmc")
    while True:
        sampler.bar.total += sampler.count * length
        rounds.append(sampler.draw(length))
        draws = torch.cat([own for own, _ in rounds], 1)
        statistics = {key: torch.cat([own[key] for _, own in rounds], 1) for key in rounds[0][1]}
        checks = Diagnostics.of(draws)
        found = Chains(draws, statistics, checks, name)
        sampler.bar.set_postfix(
            r_hat=f"{checks.r_hat:.3f}", ess=round(checks.size), divergences=found.divergences
        )
        yield found
        ample = checks.mixed and (checks.size >= _AMPLE_SIZE or sampler.seconds - before > _AMPLE_SECONDS)
        if ample or found.total >= _MOST_DRAWS:
            return
        length = 2 * (draws.shape[1] // 8)


def nuts_seconds(target: Target) -> float:
    """About the least that NUTS takes."""
    transitions = 2 * WINDOWS[0] + _FEWEST_DRAWS // _FEW_CHAINS
    return transitions * _GRADIENTS * target.likelihood.gradient_seconds(_FEW_CHAINS)


def _by_jumps(target: Target, trial: Sample, bar: tqdm) -> Chains | None:
    """With the proposal of `trial`. None unless they mix, and in less time than NUTS could."""
    tries, most = math.ceil(_TRIES * len(trial) / trial.size), nuts_seconds(target)
    if most < _AMPLE_SECONDS or target.likelihood.seconds(tries * _FEWEST_DRAWS) > most / 2:
        return None
    sampler = JumpingChains(target, trial.proposals[0][0], _FEW_CHAINS, tries, bar)
    for found in _rounds(sampler, "independence Metropolis"):
        if not sampler.reliable or (sampler.seconds > most and not found.diagnostics.mixed):
            return None
    return found if found.diagnostics.mixed else None


def _by_nuts(target: Target, gaussian: Proposal, bar: tqdm) -> Chains:
    """There are more chains where they share the kernel's lanes at little cost."""
    cost = target.likelihood.gradient_seconds
    count = _MANY_CHAINS if cost(_MANY_CHAINS) < 2 * cost(_FEW_CHAINS) else _FEW_CHAINS
    sampler = NutsChains(target, gaussian, count, bar)
    sampler.warm_up(_ACCEPTANCES[0])
    for acceptance in _ACCEPTANCES:
        sampler.tune(acceptance)
        for found in _rounds(sampler, "NUTS"):
            can_shorten = acceptance < _ACCEPTANCES[-1] and sampler.seconds < _MOST_SECONDS / 2
            if can_shorten and found.divergences > _RARE * found.total:
                break
            if sampler.seconds > _MOST_SECONDS and found.total >= _LONGEST * _FEWEST_DRAWS:
                return found
        else:
            break
    return found


def sample(target: Target, gaussian: Proposal, trial: Sample | None, bar: tqdm) -> Chains:
    """Chains that start from `gaussian`. `trial` has draws of one proposal, which may serve for jumps."""
    return (trial is not None and _by_jumps(target, trial, bar)) or _by_nuts(target, gaussian, bar)
