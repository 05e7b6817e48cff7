"""The filter's results in the user's units, and how a later call goes on from them."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor
from torch.nn.functional import pad

from ..callers import user_level
from ..data.observations import Observations, following
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.parameters import Parameters
from ..model.pieces import Pieces
from ..model.positive import flags
from ..model.runs import guessed_path
from ..smoothing import filtering
from ..smoothing.filtering import Belief, Rows
from ..smoothing.modes import MAX_STATES
from .labels import label
from .posterior import Posterior
from .rollout import DivergenceWarning
from .screening import screened, without_surprises
from .simulation import span_through

_LAST = "last_time", "last_controls", "last_mean", "last_covariance", "last_response"


def _resumed(data: Observations, start: Any, response_shape: tuple[int, ...]) -> list[Tensor]:
    """The `_LAST` of `start`, in the order of these sequences."""
    if not (isinstance(start, xr.Dataset) and all(name in start for name in _LAST)):
        raise TypeError("start must be an earlier result of filter, with all of its variables.")
    if start["last_response"].shape != response_shape:
        raise ValueError(
            f"start is for {start['last_response'].shape} sequences, states and parameters, but here there are "
            f"{response_shape}. Go on with the same sequences and the same fit."
        )
    if set(start["sequence"].values) == set(data.sequence_names) and start.indexes["sequence"].is_unique:
        start = start.sel(sequence=data.sequence_names)
    return [torch.tensor(start[name].values, dtype=torch.float64) for name in _LAST]


def _after(batch: Batch, data: Observations, time: Tensor, controls: Tensor) -> Batch:
    """With one more row at the front, at this `time` and without readings."""
    times, inputs = (
        torch.cat([first[:, None], rest], 1)
        for first, rest in ((time, data.times), (controls, data.controls))
    )
    joining, span = span_through(times, inputs, data.interpolation), batch.span(1)
    names = [name for name, part in vars(joining).items() if isinstance(part, Tensor)]
    joined: Any = {name: torch.cat([getattr(joining, name)[:, :1], getattr(span, name)], 1) for name in names}
    values = pad(batch.values, (0, 0, 1, 0), value=torch.nan)
    marks = torch.cat([batch.marks[:, :1], batch.marks], 1)
    return Batch(
        values,
        ~values.isnan(),
        replace(span, derived={}, **joined),
        inputs,
        marks,
        batch.lengths + 1,
        batch.source,
    )


def _run(bound: BoundModel, batch: Batch, prior: Belief, errors: Tensor) -> tuple[Rows, Belief]:
    """At the data's own rows."""
    pieces, rows, lasts = Pieces(batch, len(bound.loc)), [], []
    for own, piece in pieces:
        fine = bound.with_inner_rows(piece)
        first = Belief(*(part[own] for part in prior))
        found, last = filtering.run(bound, fine, first, guessed_path(bound, fine), errors)
        if len(lost := own[(found.lost[..., 0] & fine.inside).any(1)]):
            warnings.warn(
                f"The filter lost the state of the sequences {lost.tolist()}: the field runs away between their "
                "readings. Use reconstruct, which also sees the later ones.",
                DivergenceWarning,
                stacklevel=user_level(),
            )
        rows.append([pad(fine.at_readings(part), (0, 0, 0, batch.steps - piece.steps)) for part in found])
        lasts.append(last)
    return Rows(*map(pieces.joined, zip(*rows))), Belief(*map(pieces.joined, zip(*lasts)))


def _parameter_errors(posterior: Posterior) -> Tensor:
    """A factor of the covariance of the field's parameters. It has no columns unless the fit is refined."""
    count, joint = len(Parameters(posterior.bound)), posterior.joint()
    if joint is None or not count:
        return torch.zeros(count, 0, dtype=torch.float64)
    return torch.linalg.qr(joint.factor[:count].T, mode="r").R.T


def _moments(bound: BoundModel, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of the user's states. A positive one is log-normal."""
    mean, variance = bound.natural(mean), variance.clamp(min=0) * bound.scale.square()
    positive = flags(bound.units.positive, mean)
    mean = torch.where(positive, (mean + variance / 2).exp(), mean)
    sd = torch.where(positive, mean * variance.expm1().sqrt(), variance.sqrt())
    return mean[..., : bound.units.shown], sd[..., : bound.units.shown]


@torch.no_grad()
@poutine.block()
def filtered(posterior: Posterior, data: Any, start: Any) -> xr.Dataset:
    """See `Fit.filter`."""
    if posterior.model.state_dim > MAX_STATES:
        raise ValueError(
            f"filter costs the cube of the {posterior.model.state_dim} states; its limit is {MAX_STATES}. "
            "Use reconstruct on the data so far."
        )
    bound = posterior.bound.double()
    data, units, squares = screened(posterior, data), bound.units, bound.scale * bound.scale[:, None]
    errors = _parameter_errors(posterior)
    if start is None:
        batch = bound.model.prepare(data)
        rows, last = _run(bound, batch, filtering.first_belief(bound, batch, errors), errors)
    else:
        shape = len(data), len(bound.loc), errors.shape[1]
        time, controls, mean, covariance, response = _resumed(data, start, shape)
        data = following(data, time.numpy())
        prior = Belief(bound.standard(mean), covariance / squares, response / bound.scale[:, None])
        while True:
            rows, last = _run(bound, _after(bound.model.prepare(data), data, time, controls), prior, errors)
            rows = Rows(*(part[:, 1:] for part in rows))
            if (rest := without_surprises(posterior, data, rows.innovation / rows.innovation_sd)) is data:
                break
            data = rest

    states = units.state_names[: units.shown]
    mean, sd = _moments(bound, rows.mean, rows.covariance + rows.response)
    ends = np.arange(len(data)), data.lengths.numpy() - 1
    return xr.Dataset(
        {
            "mean": label(mean, data, "state", states),
            "sd": label(sd, data, "state", states),
            "innovation": label(rows.innovation, data, "channel", units.channel_names),
            "innovation_sd": label(rows.innovation_sd, data, "channel", units.channel_names),
            "log_likelihood": label(rows.log_likelihood, data, "term", [""]).isel(term=0, drop=True),
            "last_time": ("sequence", data.times.numpy()[ends]),
            "last_controls": (("sequence", "control"), data.controls.numpy()[ends]),
            "last_mean": (("sequence", "row"), bound.natural(last.mean).numpy()),
            "last_covariance": (("sequence", "row", "column"), (last.covariance * squares).numpy()),
            "last_response": (("sequence", "row", "error"), (last.response * bound.scale[:, None]).numpy()),
        }
    )
