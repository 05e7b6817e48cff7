"""Decide what stands for the posterior of θ: the refined Gaussian, importance draws, or MCMC's."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...callers import user_level
from ...marginal import obstacle
from ...model.covariance import positive_root
from ...model.joint import Joint
from ...model.network import network_modules
from ...model.parameters import FIELD, Parameters
from ...model.slow_paths import warn_of_slow_path
from ..refinement.estimate import Estimate
from . import chains, population
from .correction import CHEAP, ROUND, TRIFLE, can_adapt, corrected, with_short_steps
from .diagnostics import LEAST_SIZE, MOST_R_HAT
from .importance import Proposal, Sample
from .target import Target

CHOICES = None, "laplace", "mcmc"
_PILOT = 16  # draws: one block of the kernel
_ROUGH = 0.04  # the smoother's tolerance for a mere check: it errs by hundredths of a nat, in half the time
# The standard deviation of the log weights, which about bounds how far any mean is off, in posterior ones.
# Where a correction is out of reach, the first is allowed per parameter, up to the second in all.
_EXACT, _TOLERABLE = 0.2, 1.0
_PREPARATION = 0.1  # of the time that NUTS would take
_LEAST_SIZE = 100  # effective draws; fewer say less than the Gaussian
_FEW_DIVERGENCES = 0.002  # of the draws: far less than the tail beyond any interval that we report
_POPULATION_SECONDS = 45.0
_KEPT = 4_000
_NARROWEST = 0.2
_COLLAPSED = (
    "The error bars are Gaussian and unchecked, and may be wrong, since the smoother fails for most values near the "
    "estimate. The model may be far from the data: see summary()."
)
_REMEDY = 'Use posterior="mcmc".'


class Found(NamedTuple):
    """Any `draws` `(chain, draw, place)` that replace the Gaussian, with a `note`, which may be a `warning`."""

    note: str
    warning: bool = False
    draws: Tensor | None = None
    statistics: dict[str, Tensor] | None = None


def check_choice(posterior: object) -> None:
    """Refuse any other."""
    if not (posterior is None or isinstance(posterior, str)) or posterior not in CHOICES:
        raise ValueError(f'posterior must be "laplace" or "mcmc", or be left out, not {posterior!r}.')


def _scatter(sample: Sample) -> float:
    return float(sample.log_weights.std().nan_to_num(math.inf, math.inf))


def _checked(target: Target, gaussian: Proposal) -> Found:
    networks = network_modules(target.parameters.bound.model)
    if any(entry.module in networks for entry in target.parameters.entries):
        return Found("The posterior of a network's weights is a rough Gaussian, and is not checked.")
    if target.affordable(CHEAP) < _PILOT:
        return Found("The error bars are Gaussian, and checking them would have cost too much.")
    if not (cheap := can_adapt(target)):
        target = Target(target.estimate, target.parameters, _ROUGH)
    sample = Sample(target, gaussian, max(_PILOT, min(1_024, target.affordable(TRIFLE) // 8)))
    scatter = _scatter(sample)
    if scatter < (_EXACT if cheap else min(_TOLERABLE, _EXACT * math.sqrt(len(gaussian.mean)))):
        return Found(
            f"The Gaussian error bars passed their check by importance sampling, on {len(sample)} draws."
        )
    if cheap:
        target, sample = corrected(target, sample, CHEAP)
        if sample.reliable and sample.size >= _LEAST_SIZE:
            verdict = f"Pareto k {sample.shape:.2f}, {sample.size:,.0f} effective draws"
            note = f"The error bars are corrected by importance sampling ({verdict})."
            return Found(note, draws=sample.resample(_KEPT)[None])
    return _by_population(target, gaussian, sample)


def _by_population(target: Target, gaussian: Proposal, sample: Sample) -> Found:
    """Where importance sampling has failed. The walkers start from its draws if those are enough."""
    enough = sample.size >= _LEAST_SIZE

    def sweeps() -> int:
        return int(_POPULATION_SECONDS / (2 * target.seconds(population.WALKERS // 2)))

    # Without stated priors there is no end to a ridge, and no reason to wait for one.
    stated = target.parameters.with_prior[target.parameters.where(FIELD)].all()
    if not stated or sweeps() < population.SWEEPS_PER_PLACE * len(gaussian.mean):
        return Found(
            "The posterior is not Gaussian, so the error bars may be wrong. They failed their check by importance "
            f"sampling, and correcting them would be slow. {_REMEDY}",
            warning=True,
            draws=sample.resample(_KEPT)[None] if enough else None,
        )
    # Along a bent ridge, Newton's last step may have left it.
    around = gaussian._replace(mean=target.parameters.vector)
    walkers = (
        sample.resample(population.WALKERS) if enough else around.likely_draws(target, population.WALKERS)
    )
    draws, checks = population.sample(target, walkers, sweeps)
    verdict = f"R-hat at most {checks.r_hat:.3f}, {checks.size:,.0f} effective draws"
    if checks.mixed:
        return Found(f"The error bars are corrected by differential-evolution MCMC ({verdict}).", draws=draws)
    note = (
        f"The posterior is not Gaussian, and differential-evolution MCMC has not mixed on it ({verdict}). So the "
        "error bars may be too narrow. Narrow the priors, or fix the parameters that the data cannot tell apart."
    )
    return Found(note, warning=True, draws=draws)


def _starts(target: Target, gaussian: Proposal, bar: tqdm) -> tuple[Target, Proposal, Sample | None]:
    """What importance sampling makes of the Gaussian, in a small share of MCMC's time, and a trial of the result."""
    seconds = max(CHEAP, _PREPARATION * chains.nuts_seconds(target))
    if target.affordable(seconds) < 2 * ROUND:
        return target, gaussian, None
    target, sample = corrected(target, Sample(target, gaussian.with_tails(), ROUND), seconds, bar)
    if sample.size < _LEAST_SIZE:
        return target, gaussian, None
    gaussian = sample.moments(sample.weights)
    return target, gaussian, Sample(target, gaussian.with_tails(), max(ROUND, len(sample) // 4))


def _sampled(target: Target, gaussian: Proposal, progress: bool) -> Found:
    bound, batch = target.parameters.bound, target.estimate.likelihood.batch
    if reason := obstacle(target.parameters, batch):
        warn_of_slow_path(bound.model, f"MCMC on this model is not compiled, and slow, since {reason}.")
    with tqdm(total=0, desc="warm-up", unit=" draws", disable=not progress) as bar:
        target, gaussian, trial = _starts(target, gaussian, bar)
        found = chains.sample(target, gaussian, trial, bar)
        if (finer := with_short_steps(target, found.draws.flatten(0, 1))) is not target:
            found = chains.sample(finer, gaussian, trial, bar)
    (count, length), checks = found.draws.shape[:2], found.diagnostics
    note = (
        f"MCMC by {found.sampler}: {count} chains of {length:,} draws, R-hat at most {checks.r_hat:.3f}, effective "
        f"sample size at least {checks.bulk_size:,.0f} in the bulk and {checks.tail_size:,.0f} in the tails, "
        f"divergences {found.divergences}."
    )
    if not checks.mixed:
        note += f" The chains have not mixed: R-hat should be below {MOST_R_HAT}, and the sizes over {LEAST_SIZE}."
    if diverged := found.divergences > _FEW_DIVERGENCES * found.total:
        note += " So many divergences mean that a tail of the posterior may be missed."
    if failed := diverged or not checks.mixed:
        note += " Narrow the priors, or fix or remove the parameters that the data cannot tell apart."
    return Found(note, failed, found.draws, found.statistics)


def _square_root(factor: Tensor) -> Tensor:
    """A square matrix with the same product with its transpose."""
    return torch.linalg.qr(factor.T, mode="r").R.T


def _excess(wide: Tensor, narrow: Tensor) -> Tensor:
    """A factor of what the covariance of `wide` has over that of the square `narrow`."""
    relative = torch.linalg.solve(narrow, wide)
    return narrow @ positive_root(relative @ relative.T - torch.eye(len(narrow)))


def _has_collapsed(draws: Tensor, factor: Tensor) -> bool:
    """Whether they are much narrower than the Gaussian in most places.

    A true posterior is so in a few at most. But the likelihood counts as zero where the smoother finds no mode.
    """
    return bool((draws.flatten(0, 1).std(0) / factor.norm(dim=1)).median() < _NARROWEST)


def joint(
    estimate: Estimate, parameters: Parameters, others: Tensor, choice: str | None, progress: bool
) -> tuple[Joint, list[str]]:
    """The posterior of `parameters`, and notes on it.

    They begin with the estimate's. `others` is a factor of a rough covariance of the rest.
    """
    paths, point = [entry.path for entry in parameters.entries], parameters.vector
    factor = torch.block_diag(estimate.posterior_root, others)
    gaussian = Joint(paths, point, point, factor)
    if choice == "laplace" or not len(parameters):
        return gaussian, []
    root = estimate.root(estimate.precision + estimate.gauge)
    optimum = point + torch.nn.functional.pad(
        root @ (estimate.gradient @ root) * estimate.converged, (0, len(others))
    )
    try:
        if choice == "mcmc":
            found = _sampled(
                Target(estimate.widened, parameters), Proposal(point, _square_root(factor)), progress
            )
        else:
            found = _checked(Target(estimate, parameters), Proposal(optimum, torch.block_diag(root, others)))
    except (FloatingPointError, ValueError, RuntimeError) as error:  # the user's code may refuse a wild draw
        cause = str(error).partition("\n")[0].rstrip(".")
        found = Found(
            f"The error bars are Gaussian and unchecked, since sampling failed: {cause}.", warning=True
        )
    except KeyboardInterrupt:
        found = Found(
            "The error bars are Gaussian and unchecked, since sampling was interrupted.", warning=True
        )
    if found.draws is not None and _has_collapsed(found.draws, torch.block_diag(root, others)):
        found = Found(_COLLAPSED, warning=True)
    if found.warning:
        warnings.warn(found.note, stacklevel=user_level())
    if (draws := found.draws) is None:
        return gaussian, [found.note]
    if choice is None:  # the check knew nothing of the priors' widths, nor of any further error
        excess = torch.nn.functional.pad(
            _excess(estimate.posterior_root[:, :-1], root), (0, 0, 0, len(others))
        )
        draws = draws + torch.randn(*draws.shape[:2], excess.shape[1]).to(draws) @ excess.T
    flat = draws.flatten(0, 1)
    factor = _square_root((flat - flat.mean(0)).T / math.sqrt(len(flat) - 1))
    return Joint(paths, point, flat.mean(0), factor, draws, found.statistics), [found.note]
