"""Carry a refined θ from the float64 copy back into a model and its guide."""

from __future__ import annotations

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor

from ...guides.base import Guide
from ...guides.laplace import LaplaceGuide, trained_part
from ...model.bound import BoundModel
from ...model.joint import Joint
from ...model.parameters import OTHER, Parameters, entries_below, store_values
from ...model.priors import priors_in, substituted
from ...state_space import StateSpaceModel
from .estimate import Estimate

_DRAWS = 500  # of the autoguide, for the moments of the priors that refinement did not move
_LEAST_SPREAD = 1e-3  # a point estimate has none, and a sampler must start with some


def with_other_priors(guide: Guide, estimate: Estimate) -> tuple[Parameters, Tensor]:
    """The estimate's θ, followed by what has a prior but was not refined, and the spread of that under `guide`."""
    own, bound = estimate.parameters, estimate.bound
    known = {entry.path for entry in own.entries}
    others = [e for e in entries_below(bound, bound.model, OTHER) if e.has_prior and e.path not in known]
    parameters, rest = Parameters(bound, [*own.entries, *others]), Parameters(bound, others)
    parameters.vector = torch.cat([own.vector, rest.vector])
    if not others:
        return parameters, own.vector.new_zeros(0, 0)
    draws = (guide.parameter_values(None) for _ in range(_DRAWS))
    columns = [
        torch.cat([e.transform.inv(draw[e.path].cpu().double()).flatten() for e in others]) for draw in draws
    ]
    spread = (torch.stack(columns) - rest.vector).square().mean(0).sqrt()
    return parameters, torch.diag(spread.clamp(min=_LEAST_SPREAD))


def autoguide(model: StateSpaceModel, parameters: Parameters, joint: Joint) -> AutoMultivariateNormal | None:
    """A Gaussian over all priors, around the refined `parameters` and with the covariance of their posterior."""
    if not model.has_priors:
        return None
    rows = dict(zip(joint.paths, torch.arange(len(parameters)).split(parameters.sizes)))
    places = torch.cat([rows[path] for path in priors_in(model) if path in rows])
    loc, covariance = parameters.vector[places], joint.factor[places] @ joint.factor[places].T
    sd = covariance.diagonal().sqrt().clamp(min=1e-12)
    lower = sd[:, None] * torch.linalg.cholesky((covariance / sd / sd[:, None]).fill_diagonal_(1 + 1e-9))
    auto = AutoMultivariateNormal(model.priors)
    # Until a guide names it, it shares its entries with any of its class.
    with pyro.get_param_store().scope():
        auto()  # it makes its parameters on the first call
        auto.loc.copy_(loc)
        auto.scale = lower.diagonal().to(auto.loc)
        auto.scale_tril = (lower / lower.diagonal()[:, None]).to(auto.loc)
    return auto


@torch.no_grad()
@poutine.block()
def adopt(guide: Guide, bound: BoundModel, auto: AutoMultivariateNormal | None) -> LaplaceGuide:
    """Give `guide.model` the parameters of `bound`, and return the smoother that goes with them."""
    model, start, trained = guide.model, trained_part(guide), guide.central()
    noise = trained.noise
    with substituted(trained.values):
        before = None if noise is None else noise.level()
    for own, refined in ((trained.noise, bound.noise), (trained.reading_noise, bound.reading_noise)):
        if own is not None and refined is not None:
            own.let_correlate(refined.correlated)
    if trained.reading_noise is not None and bound.reading_noise is not None:
        trained.reading_noise.let_grow(bound.reading_noise.proportional)
    store_values(bound)
    model.load_state_dict(bound.model.state_dict())
    if bound.reading_noise is not None:
        model.part("emission").least_log_std = bound.reading_noise.least_log_std
    if bound.field is not None:
        model.part("transition").solver = bound.solver
    diffusion = bound.noise_step is not None
    if diffusion:
        model.part("transition").noise_step = bound.noise_step
    if start is None:
        return LaplaceGuide(model, parameter_guide=auto, diffusion=diffusion)
    if noise is not None and before is not None:
        start.follow_noise(noise.level() / before)
    if auto is not None:
        start.withdraw()
        start.parameter_guide = auto
    return LaplaceGuide(model, start, diffusion=diffusion)
