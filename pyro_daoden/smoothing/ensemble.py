"""The ensemble Kalman update with perturbed observations (Burgers, van Leeuwen and Evensen, 1998).

    z ← z + Cov(z, h) (Cov(h, h) + R)⁻¹ (x + noise - h)        h = H(z), with covariances over the members

The smoother applies it to a window of past states, and the filter behind `Fit.summary` to the present alone.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.span import Span
from ..model.bound import BoundModel, draw
from ..model.conditions import Conditions
from ..model.families import OUTLIER, Family, describe, for_channels
from ..model.rollout import rollout

_FURTHEST = 30.0  # standard deviations; members are held within it, or an unstable field overflows
_ROUNDS = 10  # the most shares of one reading; they narrow the ensemble a thousandfold
_SHARE = 3.0  # the members' variance over the noise's, at which an update halves their spread


def gaspari_cohn(distance: Tensor) -> Tensor:
    """A compactly supported correlation function: 1 at 0, and 0 from 2 on."""
    r = distance.clamp(1e-9, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2))))
    return torch.where(r <= 1, near, far).clamp(min=0)


def ring_taper(bound: BoundModel, half_width: float) -> Tensor:
    """`(state, state)` factors on covariances. On a ring, distant sites correlate only by chance."""
    sites = torch.arange(len(bound.loc)).to(bound.loc)
    apart = (sites - sites[:, None]).abs()
    return gaspari_cohn(torch.minimum(apart, len(sites) - apart) / half_width)


def advance(bound: BoundModel, z: Tensor, span: Span) -> Tensor:
    """The members `(member, sequence, state)` one step later."""
    if bound.noise_step is None:
        moved = draw(bound.step(z, span))
    else:
        moved = rollout(bound, z, span.apply(lambda part: part.unsqueeze(1)), stochastic=True)[..., 0, :]
    reach = _FURTHEST * bound.scale
    return torch.where(moved.isnan(), bound.loc, moved).clamp(bound.loc - reach, bound.loc + reach)


def _predicted(bound: BoundModel, window: Tensor, values: Tensor, conditions: Conditions) -> Family:
    """The emission of the present members `(member, sequence, channel)`, with one noise for them all."""
    family = describe(bound.emit(window[:, -1].permute(2, 0, 1).unsqueeze(-2), conditions))
    centre = family.centre.squeeze(-2).contiguous()
    std = family.std.expand_as(family.centre).squeeze(-2).square().mean(0).sqrt().clamp(min=1e-30)
    if family.logarithmic is not False:  # members near or below zero must not dominate the covariances
        least = torch.fmin(values.log(), centre.median(0).values) - 1 - OUTLIER * std
        centre = for_channels(family.logarithmic, least.maximum, centre)
    family = family._replace(centre=centre, std=std)
    if family.heavy is False:
        return family
    surprise = family.residual(values).mean(0).abs() / (std.square() + centre.var(0)).sqrt()
    return family._replace(
        std=std * (family.heavy * surprise / OUTLIER).nan_to_num().clamp(min=1)
    )  # an outlier is a noisier reading


def _update(window: Tensor, family: Family, values: Tensor, taper: Tensor | None) -> Tensor:
    seen, noise, freedom = values.isfinite(), torch.randn_like(family.centre), window.shape[-1] - 1

    def whitened(errors: Tensor) -> Tensor:
        return family.decorrelated(torch.where(seen, errors / family.std, 0.0).permute(1, 2, 0), seen)

    innovations = whitened(family.residual(values)) + ((noise - noise.mean(0)) * seen).permute(1, 2, 0)
    anomalies = whitened(family.centre - family.centre.mean(0))
    gram = anomalies.double() @ anomalies.double().mT / freedom
    cross = (window - window.mean(-1, keepdim=True)).flatten(1, 2) @ anomalies.mT / freedom
    if taper is not None:
        gram, cross = gram * taper, cross * taper.repeat(window.shape[1], 1)
    gram.diagonal(dim1=1, dim2=2).add_(1)
    weights = torch.linalg.solve_ex(gram, innovations.double()).result
    change = cross @ weights.to(cross)
    return window + change.nan_to_num_(0, 0, 0).view_as(window)  # a member that overflowed stays put


def assimilate(
    bound: BoundModel, window: Tensor, values: Tensor, conditions: Conditions, taper: Tensor | None
) -> Tensor:
    """The members `(sequence, time, state, member)` after seeing `values` at the last of these times.

    One linear update cannot cross a curved emission from far away, and a model without process noise
    would never recover. So the likelihood then enters in shares, each of which about halves the spread.
    """
    if conditions.sides is not None:
        raise ValueError("The ensemble smoother cannot take censored readings. Use LaplaceGuide.")
    left = window.new_ones(len(values), 1)
    for rounds_left in reversed(range(1 if bound.reads_linearly else _ROUNDS)):
        family, share = _predicted(bound, window, values, conditions), left
        if rounds_left:
            excess = (family.centre.var(0) / family.std.square()).masked_fill(values.isnan(), 0)
            share = torch.fmin(left, _SHARE / excess.amax(-1, keepdim=True))
        window = _update(
            window, family._replace(std=family.std / share.clamp(min=1e-20).sqrt()), values, taper
        )
        left = left - share
        if not left.any():
            break
    return window
