"""What the model asks of a guide's site `z`. Pyro would accept each of these faults, and give a wrong bound."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch

from ..compat import SampleHandler, replayed_sites
from ..data.plates import by_time
from .batch import Batch
from .distributions import OverSequences
from .positive import of_states
from .units import Units

_IN_THE_PLATE = (
    "Sample z inside `with data.plate():`, or give an autoguide create_plates=lambda data: data.plate()."
)


class GuideCheck(SampleHandler):
    """Around the model's site `z`. It has nothing to check unless a guide's trace is being replayed."""

    def __init__(self, batch: Batch, units: Units) -> None:
        super().__init__()
        self.batch, self.units = batch, units

    def after_sample(self, site: Any) -> None:
        sites = replayed_sites()
        guide = sites.get(site["name"])
        if guide is None or guide["value"] is not site["value"]:
            return
        if has_density(guide, sites):
            _check_scale(guide, site)
        if not isinstance(of_states(guide["fn"]), OverSequences):  # else it is one of the library's
            check_shape(guide, self.batch, self.units)
            _check_indices(guide, sites, self.batch)
            _check_padding(guide, self.batch)
            _check_sign(guide, self.batch, self.units)


def is_delta(site: Any) -> bool:
    """Whether the site's value is a function of earlier ones, or of none."""
    distribution = of_states(site["fn"])
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return isinstance(distribution, dist.Delta)


def auxiliaries(sites: Any) -> list[Any]:
    """The sites from which a guide computes the value of a `Delta`, as autoguides do."""
    return [site for site in sites.values() if site["type"] == "sample" and site["infer"].get("is_auxiliary")]


def has_density(guide: Any, sites: Any) -> bool:
    """Whether the `guide`'s site has one in its plate, of its own or through auxiliary sites."""
    plates = set(guide["cond_indep_stack"])
    return not is_delta(guide) or any(plates <= set(own["cond_indep_stack"]) for own in auxiliaries(sites))


def _check_scale(guide: Any, model: Any) -> None:
    if isinstance(guide["scale"], float) and guide["scale"] == model["scale"]:
        return
    theirs, ours = (torch.as_tensor(site["scale"]).double() for site in (guide, model))
    if not torch.allclose(theirs, ours, atol=0):
        raise ValueError(
            f"The guide scales z by {theirs.mean():.4g} and the model by {ours.mean():.4g}, so their bound would be "
            f"wrong. {_IN_THE_PLATE} Apply any poutine.scale or kl_weight to both."
        )


def check_shape(guide: Any, batch: Batch, units: Units) -> None:
    """Refuse a `guide`'s site that is not one whole trajectory per sequence."""
    shape, event = (len(batch), batch.steps, len(units.loc)), tuple(guide["fn"].event_shape)
    if guide["value"].shape[-3:] != shape or event != shape[1:]:
        raise ValueError(
            f"z has the shape (sequence, time, state) = {shape}, with the last two as its event. The guide's has the "
            f"shape {tuple(guide['value'].shape)} and the event {event}. Use .to_event(2), inside `with data.plate():`."
        )


def _check_indices(guide: Any, sites: Any, batch: Batch) -> None:
    for frame in guide["cond_indep_stack"]:
        subsampled = frame.dim == -1 and frame.size < frame.full_size and frame.name in sites
        if subsampled and sites[frame.name]["value"].tolist() != batch.source.indices.tolist():
            raise ValueError(
                f"The guide's plate {frame.name!r} holds other sequences than the batch. {_IN_THE_PLATE}"
            )


def _check_padding(guide: Any, batch: Batch) -> None:
    """`Observations.plate` masks a distribution whose times are independent. Any other must do that itself."""
    if not batch.padded or is_delta(guide):
        return
    distribution, value = guide["fn"], guide["value"].detach()
    moved = torch.where(batch.inside.unsqueeze(-1), value, value.flip(-2))
    with torch.no_grad():
        if torch.allclose(distribution.log_prob(value), distribution.log_prob(moved), equal_nan=True):
            return
    remedy = (
        _IN_THE_PLATE
        if by_time(distribution)
        else "Leave the times from data.lengths on out of its log_prob."
    )
    raise ValueError(
        f"The sequences differ in length, and the guide's density counts the padding after the short ones. {remedy}"
    )


def _check_sign(guide: Any, batch: Batch, units: Units) -> None:
    for state in units.positive:
        if ((guide["value"][..., state] <= 0) & batch.inside).any():
            raise ValueError(
                f"{units.state_names[state]!r} is a positive state, but the guide drew a value at or below zero. "
                "Give it a positive distribution, such as LogNormal."
            )
