"""The paper's amortised guides: the LSTM variational auto-encoder, and its Dirac limit."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..model.batch import Batch, parents_of
from ..model.initial import DENSE_STATES
from ..model.parts import Parts
from ..model.state_space import StateSpaceModel
from ..model.transition import ProcessNoise
from . import inputs
from .base import Guide, linearise
from .encoder import PRESETS, Encoder, Sizes
from .law import Law
from .proposal import Gaussian, Proposal


class BiLSTMGuide(Guide):
    """q(z | x) from a bidirectional LSTM and a decoder that corrects the model's forecast Fⁿ(z).

    It is amortised: it serves sequences and lengths that it was not trained on. For a convolutional
    field, all sites share one small network that reads its neighbours.

    Args:
        model: the model whose forecasts it corrects.
        hidden_size: of the LSTMs.
        stride: time steps per LSTM step; by default up to 4, where the signal is slow enough.
        preset: `"lorenz63"`, `"lorenz96"` or `"legendre"` for the sizes of the paper's appendix.
        parameter_guide: an autoguide of `model.priors`, if the model has `PyroSample` attributes.
    """

    neighbours: Tensor
    correction: Tensor

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        hidden_size: int = 32,
        stride: int | None = None,
        preset: str | None = None,
        parameter_guide: Any = None,
    ) -> None:
        super().__init__(model, parameter_guide)
        units, states = model.units, model.state_dim
        if preset is not None and preset not in PRESETS:
            raise ValueError(f"preset must be one of {list(PRESETS)}, not {preset!r}.")
        if stride is None:
            stride = min(4, max(1, round(units.time_scale / units.dt / 2.5)))
        for name, value in (("hidden_size", hidden_size), ("stride", stride)):
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")
        self.hidden_size, self.stride, self.preset = hidden_size, stride, preset

        radius: Any = getattr(getattr(model.transition, "field", None), "radius", None)
        self.ring = preset is None and radius is not None and len(units.channel_names) == states
        own = torch.arange(states)[:, None]
        if self.ring:
            neighbours = (own + torch.arange(-radius, radius + 1)) % states
        else:
            neighbours = own.T.repeat(states, 1) if states <= DENSE_STATES else own
        self.register_buffer("neighbours", neighbours, persistent=False)

        sizes = Sizes(hidden_size, 1, (hidden_size, 16), 0 if self.ring else 8, stride)
        sizes = sizes if preset is None else PRESETS[preset]
        group, reach = 1 if self.ring else states, neighbours.shape[1]
        #: Per group of states: target, gain, log width and the decoder's drive.
        self.splits = [group, group * reach, group, sizes.decoder]
        read = 3 * (reach if self.ring else len(units.channel_names)) + 1 + len(units.control_names)
        self.encoder = Encoder(read, sum(self.splits), group * (1 + (reach if reach == group else 1)), sizes)
        #: The decoder's weights on the forecast, then its output layer.
        self.decoder = nn.Parameter(torch.zeros(3 * states, sizes.decoder))
        with torch.no_grad():
            self.decoder[:states].normal_(0, 1 / math.sqrt(states))
        #: The process noise that the guide was trained with, relative to the model's. Refinement sets it.
        self.register_buffer("correction", torch.ones(states))
        self.to(units.loc)

    def _encode(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The first guess, the outputs per time and those for z_0, with groups merged into the last dimension."""
        units, count = self.model.part("units"), len(batch)
        values, filled = inputs.standardise(units, batch)
        read, context = [filled, batch.mask.to(values), values], inputs.context(units, batch)
        lengths, encoder = batch.lengths if batch.padded else None, self.part("encoder")
        guess = inputs.blur(units, inputs.first_guess(units, filled, batch.lengths))
        if not self.ring:
            outputs, first = encoder(torch.cat([*read, context], -1), lengths)
            return guess, outputs, first
        sites = self.model.state_dim
        local = [x[..., self.neighbours] for x in read] + [context.unsqueeze(2).expand(-1, -1, sites, -1)]
        lengths = None if lengths is None else lengths.repeat_interleave(sites)
        outputs, first = encoder(torch.cat(local, -1).transpose(1, 2).flatten(0, 1), lengths)
        outputs = outputs.unflatten(0, (count, sites)).transpose(1, 2)
        first = first.unflatten(0, (count, sites)).transpose(1, 2).flatten(1)
        return guess, torch.cat([part.flatten(2) for part in outputs.split(self.splits, -1)], -1), first

    def _start(self, guess: Tensor, first: Tensor) -> Gaussian:
        states = guess.shape[-1]
        mean, spread = first.split([states, first.shape[1] - states], -1)
        if spread.shape[1] == states:
            return Gaussian(guess[:, 0] + mean, torch.diag_embed((spread - 1.5).exp()))
        spread = spread.unflatten(-1, (states, states))
        widths = (spread.diagonal(dim1=1, dim2=2) - 1.5).exp().unsqueeze(-2)
        return Gaussian(guess[:, 0] + mean, (spread.tril(-1) + torch.eye(states).to(spread)) * widths)

    def _gain_rate(self, level: Tensor) -> Tensor:
        # As in a Kalman filter, the less noise the model has, the less a forecast gets corrected.
        return level / (level + 0.3)

    def posteriors(self, each: list[Parts], batch: Batch, n_step: int) -> list[Proposal]:
        guess, outputs, first = self._encode(batch)
        states, span = guess.shape[-1], batch.span(n_step)
        sizes = [size * (states if self.ring else 1) for size in self.splits]
        target, gain, width, drive = outputs[:, 1:].split(sizes, -1)
        start, target = self._start(guess, first), guess[:, 1:] + target
        own = self.neighbours == torch.arange(states, device=guess.device)[:, None]
        gain, width = gain.unflatten(-1, own.shape) + own, width.exp()
        w_in, w_out = self._parameters["decoder"].split([states, 2 * states])  # type: ignore[union-attr]
        proposals = []
        for parts in each:
            level = parts.noise_level(span) * self.correction
            law = Law.affine(
                target, gain * self._gain_rate(level).unsqueeze(-1), level * width, self.neighbours
            )
            law = law._replace(drive=drive, w_in=w_in.T, w_out=0.1 * w_out)
            if not parts.compilable:
                path = torch.cat([start.mean.unsqueeze(1), target], 1)
                law = linearise(law, parts, parents_of(path, n_step), span)
            proposals.append(Proposal(parts, batch, n_step, start, law))
        return proposals


class MAPGuide(BiLSTMGuide):
    """The LSTM auto-encoder: a Dirac posterior at the decoder's mean. It takes `BiLSTMGuide`'s arguments.

    Under `Trace_ELBO` the loss is the negative log-joint at that trajectory, which falls without bound
    as Q or R shrink to zero around it. So this guide changes `model`: it raises the floor of a learned Q to
    `noise_floor` standard deviations of the state per √(time scale). Give the model `obs_std`, too.
    """

    has_density = False

    def __init__(self, model: StateSpaceModel, *, noise_floor: float = 0.1, **options: Any) -> None:
        super().__init__(model, **options)
        self.noise_floor = noise_floor
        noise, units = getattr(model.transition, "noise", None), model.units
        if isinstance(noise, ProcessNoise) and noise.log_level.requires_grad:
            noise.floor.clamp_(min=noise_floor * math.sqrt(units.dt / units.time_scale))

    def _site(self, each: list[Parts], particles: torch.Size, batch: Batch, n_step: int) -> Any:
        modes = torch.stack([proposal.mean_path() for proposal in self.posteriors(each, batch, n_step)])
        return dist.Delta(modes.reshape(particles + modes.shape[1:]), event_dim=2, validate_args=False)
