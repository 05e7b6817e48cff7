"""Carry a refined θ from the float64 copy back into a model and its guide."""

from __future__ import annotations

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor
from torch.distributions import biject_to

from ...guides.base import Guide
from ...guides.laplace import LaplaceGuide, amortised
from ...model.bound import BoundModel
from ...model.parameters import store_values
from ...model.priors import prior_of, priors_in, substituted
from ...model.stepping import Steps
from .estimate import Estimate

_DRAWS = 500  # of the autoguide, for the moments of the priors that refinement did not move


def _unconstrained(bound: BoundModel) -> dict[str, Tensor]:
    """The value of each `PyroSample` attribute, by path, as an autoguide holds it."""
    with substituted(bound.values):
        return {
            path: biject_to(prior_of(*key).support).inv(bound.values[key]).double().cpu().flatten()
            for path, key in priors_in(bound.model).items()
            if key in bound.values
        }


def _places(sizes: dict[str, int]) -> dict[str, Tensor]:
    """Where each entry lies in the vector that joins them."""
    return dict(zip(sizes, torch.arange(sum(sizes.values())).split(list(sizes.values()))))


def autoguide(guide: Guide, estimate: Estimate) -> AutoMultivariateNormal | None:
    """A Gaussian over all priors: the estimate's posterior where it has one, and `guide`'s elsewhere."""
    if not guide.model.has_priors:
        return None
    model, parameters, centre = guide.model, estimate.parameters, _unconstrained(guide.central())
    loc, root = torch.cat(list(centre.values())), estimate.posterior_root()
    places = _places({path: len(value) for path, value in centre.items()})
    rows = _places({entry.path: size for entry, size in zip(parameters.entries, parameters.sizes)})

    refined, others = loc.new_zeros(len(loc), root.shape[1]), loc.new_zeros(len(loc), _DRAWS)
    if centre.keys() - rows.keys():
        draws = (_unconstrained(model.bind(guide.parameter_values(None))[0][0]) for _ in range(_DRAWS))
        columns = torch.stack([torch.cat(list(draw.values())) for draw in draws], 1)
        others = (columns - loc[:, None]) / _DRAWS**0.5
    for path in centre.keys() & rows.keys():
        loc[places[path]] = parameters.vector[rows[path]]
        refined[places[path]] = root[rows[path]]
        others[places[path]] = 0

    covariance = refined @ refined.T + others @ others.T
    sd = covariance.diagonal().sqrt().clamp(min=1e-12)  # a point estimate has none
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
    model, start, noise = guide.model, amortised(guide), guide.central().noise
    before = None if noise is None else noise.level()
    store_values(bound)
    model.load_state_dict(bound.model.state_dict())
    if bound.field is not None:
        Steps.of(bound).give_to(model.transition)
    if start is None:
        return LaplaceGuide(model, parameter_guide=auto)
    # The network's gains follow the noise, and would drop with it.
    if noise is not None and before is not None:
        start.correction *= before / noise.level()
    if auto is not None:
        start.withdraw()
        start.parameter_guide = auto
    return LaplaceGuide(model, start)
