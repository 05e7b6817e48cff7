"""A guide's Gaussian for z_0, from its own prior, the later readings and the first states that the user gave."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.given_start import ByState
from ..model.positive import flags
from .messages import Messages
from .proposal import Gaussian


def first_state(
    bound: BoundModel, batch: Batch, prior: Gaussian, readings: Messages | None = None
) -> Gaussian:
    """`prior` is dense, and the `readings` are linearised around its mean."""
    terms = [] if readings is None else [(readings.information[:, 0], readings.score[:, 0])]
    if isinstance(bound.initial, ByState):  # no network could match a state that is known
        start = bound.start(batch)
        centre, width = start.gaussian_match()
        precision = (bound.scale / width).double().square() * flags(bound.initial.given, width)
        information, score = torch.diag_embed(precision), precision * (bound.standard(centre) - prior.mean)
        if start.follow is not None:
            value = bound.natural(prior.mean)
            slopes = start.gap_slopes(value).double()
            score = score + precision * (start.centre_at(value) - start.centre) / bound.scale
            information, score = slopes.mT @ information @ slopes, (score.unsqueeze(-2) @ slopes)[..., 0, :]
        terms.append((information, score))
    information, score = (sum(parts[1:], parts[0]) for parts in zip(*terms))
    return _updated(prior, information, score)


def _updated(prior: Gaussian, information: Tensor, score: Tensor) -> Gaussian:
    """`prior` times a likelihood with this information and this score at its mean. Overflows give NaN, no error."""
    root = prior.root.double()
    white = torch.eye(root.shape[-1]).to(root) + root.mT @ information @ root
    root = root @ torch.linalg.cholesky_ex(torch.linalg.inv_ex(white).inverse).L
    shift = root @ (root.mT @ score.unsqueeze(-1))
    return Gaussian(prior.mean + shift[..., 0].to(prior.mean), root.to(prior.root), prior.mean)
