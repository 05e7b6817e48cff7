"""Stochastic variational inference with random-n-step training (the paper's Algorithm 1)."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..compat import own_parameters
from ..data import statistics
from ..data.observations import Observations
from ..guides.base import Guide
from ..guides.encoder import Encoder
from ..guides.own_encoder import OwnEncoder
from ..model.fields import PolynomialField
from ..model.whitening import lasting_parameters
from ..objectives.determ import DetermLoss
from ..objectives.fivo import FIVO
from ..objectives.iwae import IWAE
from ..seeding import seeded
from ..state_space import StateSpaceModel
from .loop import Loop, snapshot
from .processes import Processes

CHECK_EVERY = 100
PATIENCE = 5  # held-out checks without a new best
DECAY = 0.6  # the share of the steps over which the learning rate falls to zero
IWAE_WARM_UP, FIVO_WARM_UP = 0.2, 0.4  # the shares of the steps that they leave to the ELBO
WEIGHT_DECAY = 0.1
MAX_BAD_STEPS = 10
MAX_RECOVERIES = 4
_BETAS = 0.9, 0.99  # Adam's usual memory of a thousand steps is longer than most runs


@dataclass(frozen=True)
class Schedule:
    """`max_n_step` bounds the random n; the KL weight rises from 0.1 to 1 over `anneal` steps.

    A guide that is `trained` already needs no warm-up under the ELBO. Steps that only `prepare` for a
    refinement with starts of its own may fail.
    """

    steps: int
    batch_size: int
    lr: float
    max_n_step: int = 1
    anneal: int = 0
    trained: bool = False
    prepare: bool = False


class Variational(Loop):
    """Adam on the loss per observed value, guarded against non-finite steps."""

    optimiser: torch.optim.Adam
    #: By how much an earlier held-out loss must be lower for its parameters to be kept: the estimate's noise.
    margin = 0.01

    def __init__(
        self,
        model: StateSpaceModel,
        guide: Guide,
        objective: Any,
        train: Observations,
        held_out: Observations | None,
        schedule: Schedule,
        seed: int,
        processes: Processes,
    ) -> None:
        super().__init__(nn.ModuleDict({"model": model, "guide": guide}), schedule.steps, seed, processes)
        self.model, self.guide, self.objective = model, guide, objective
        self.train, self.held_out, self.schedule = train, held_out, schedule
        part = statistics.sample(train)
        self.per_sequence = max(1.0, float(part.mask.sum()) / len(part))
        with torch.no_grad(), seeded(seed, 0):
            guide(
                train[:1] if guide.amortised else train
            )  # an autoguide makes its parameters on the first call
        # A checkpoint's optimiser goes by position, and those up to format 2 know no whitened steps.
        lasting = set(lasting_parameters(self.modules))
        trained = (p for p in self.modules.parameters() if p.requires_grad)
        self.parameters = sorted(trained, key=lambda parameter: parameter not in lasting)
        self.modules.zero_grad()  # a user's module may come with gradients
        # The fused Adam pairs a parameter with its gradient by memory order.
        for parameter in self.parameters:
            parameter.data = parameter.data.contiguous()
        self.optimiser = self._new_optimiser()
        self.state |= {"decay": int(schedule.steps * (1 - DECAY)), "norm": 1.0, "bad": 0, "recoveries": 0}
        self.state |= {"good": [snapshot(self.modules)] * 2, "best_loss": math.inf, "stale": 0}
        noise = guide.central().noise
        fixed = noise is not None and not noise.log_level.requires_grad
        self._fixed_noise = (noise.log_level, noise.log_level.clone()) if noise and fixed else None
        encoders = [module for module in guide.modules() if isinstance(module, Encoder | OwnEncoder)]
        self._decayed: list[Tensor] = [
            own for encoder in encoders for own in encoder.parameters() if own.requires_grad
        ]
        self._polynomials = [m for m in model.modules() if isinstance(m, PolynomialField)]
        self._order: tuple[int, np.ndarray] | None = None

    def _new_optimiser(self) -> torch.optim.Adam:
        return torch.optim.Adam(self.parameters, betas=_BETAS, fused=True)

    def _rows(self, step: int) -> np.ndarray:
        """Each epoch is shuffled anew and cut into batches of nearly equal size."""
        count = math.ceil(len(self.train) / self.schedule.batch_size)
        epoch, index = divmod(step, count)
        if self._order is None or self._order[0] != epoch:
            self._order = epoch, np.random.default_rng([self.seed, epoch]).permutation(len(self.train))
        rows = self._order[1][index * len(self.train) // count : (index + 1) * len(self.train) // count]
        return rows if count > 1 else np.sort(rows)  # as `minibatch` orders a whole data set

    def _objective(self) -> Any:
        """Weights let a few particles do all the learning, which slows an untrained guide. So the ELBO comes first."""
        weighted = isinstance(self.objective, IWAE | FIVO) and self.objective.num_particles > 1
        share = FIVO_WARM_UP if isinstance(self.objective, FIVO) else IWAE_WARM_UP
        warming = (
            weighted and not self.schedule.trained and self.state["step"] < int(share * self.schedule.steps)
        )
        return IWAE(1) if warming else self.objective

    def _loss(self, objective: Any, batch: Observations, **options: Any) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered")  # Pyro's word on NaN; step() handles it
            if hasattr(objective, "differentiable_loss"):
                loss = objective.differentiable_loss(self.model, self.guide, batch, **options)
                if loss.requires_grad:
                    loss.backward()
                return loss.detach()
            run = objective.loss_and_grads if torch.is_grad_enabled() else objective.loss
            return torch.tensor(run(self.model, self.guide, batch, **options))

    def _shrink(self, weight: float) -> None:
        """Add the gradient of a standard normal prior on standardised coefficients, which short records need."""
        for field in () if isinstance(self.objective, DetermLoss) else self._polynomials:  # no log-density
            coefficients = own_parameters(field).get("coefficients")
            if coefficients is not None and coefficients.requires_grad:
                (weight / 2 * coefficients.square().sum()).backward()

    def _pieces(self) -> tuple[Observations, float]:
        """Those that this step's rows are taken from, and how many values one has."""
        return self.train, self.per_sequence

    def gradient(self, rows: np.ndarray, **options: Any) -> tuple[Tensor, Tensor]:
        """The batch's loss, terms and Ctrl-C count, and its flat gradient, per observed value."""
        # Priors count once per data set. Without any, the scale is left out, which suits RenyiELBO too.
        pieces, per_sequence = self._pieces()
        part = self.processes.share(pieces, rows, scaled=self.model.has_priors)
        report, objective = self.parameters[0].new_zeros(6), self._objective()
        if part is not None:
            share = len(part) / part.total / len(rows) / per_sequence
            report[0] = self._loss(objective, part, **options) * share
            self._shrink(part.total / len(self.train))
            terms = getattr(objective, "last_terms", None)
            if terms is not None:
                report[1:5] = torch.stack(terms[1:]).sum(1) / len(rows)
                report[1:4] /= per_sequence
        report[5] = self.stop_requested
        grads = [
            p.new_zeros(p.numel()) if p.grad is None else p.grad.flatten() * share for p in self.parameters
        ]
        for parameter in self.parameters:
            parameter.grad = None
        total = self.processes.add(torch.cat([report, *grads]))
        return total[:6], total[6:]

    def _learning_rate(self) -> float:
        step, start, end = self.state["step"], self.state["decay"], self.state["end"]
        decay = (1 + math.cos(math.pi * max(0, step - start) / max(1, end - start))) / 2
        return self.schedule.lr * min(1, (step + 1) / 20) * decay / 2 ** self.state["recoveries"]

    def _update(self, gradient: Tensor, norm: float) -> None:
        # Chaos makes for rare huge gradients, which would freeze Adam's second moments.
        limit = 2 * self.state["norm"]
        self.state["norm"] += 0.1 * (min(norm, limit) - self.state["norm"])
        gradient *= min(1.0, limit / (norm + 1e-30))
        pieces = gradient.split([p.numel() for p in self.parameters])
        for parameter, piece in zip(self.parameters, pieces):
            parameter.grad = piece.view_as(parameter).to(parameter)
        self.optimiser.param_groups[0]["lr"] = self._learning_rate()
        self.optimiser.step()
        self.optimiser.zero_grad()
        for field in self._polynomials:  # also in a process that had no sequence, so that all round alike
            field.settle()
        with torch.no_grad():  # without weight decay, the LSTMs learn the training set's noise by heart
            for weights in self._decayed:
                weights *= 1 - WEIGHT_DECAY * self._learning_rate()

    def _recover(self) -> None:
        state = self.state
        if state["recoveries"] == min(MAX_RECOVERIES, state["end"] - 1):
            self.modules.load_state_dict(state["good"][0])
            raise FloatingPointError(
                f"The loss or its gradient is not finite at step {state['step']}, even after {state['recoveries']} "
                "restarts at lower learning rates. The field probably overflows or returns NaN: check it on "
                "your data's range, raise substeps, or lower lr."
            )
        self.modules.load_state_dict(state["good"][0])
        self.optimiser = self._new_optimiser()
        state["bad"], state["recoveries"], state["good"] = 0, state["recoveries"] + 1, state["good"][:1] * 2
        state["notes"].append(
            f"Step {state['step']}: non-finite losses; went back and halved the learning rate."
        )

    def _held_out_losses(self) -> Tensor:
        """Of each held-out sequence, per observed value."""
        assert self.held_out is not None
        count = len(self.held_out)
        losses = torch.zeros(count, dtype=torch.float64)
        with torch.no_grad(), seeded(self.seed, 2):  # the same noise each time, so that checks compare
            for rows in np.array_split(np.arange(count), math.ceil(count / self.schedule.batch_size)):
                part = self.processes.share(self.held_out, rows)
                if part is not None:
                    mean = self._loss(self.objective, part) / part.total
                    terms = getattr(self.objective, "last_terms", None)
                    losses[self.processes.own(rows)] = (mean if terms is None else -terms.bound).to(losses)
        return self.processes.add(losses) / self.per_sequence

    def _excess(self, losses: Tensor) -> float:
        """Over the best check's. It is the median, since a guide gets a few sequences wrong, and others each time."""
        excess = losses - torch.as_tensor(self.state["best_loss"])
        return float(np.median(excess.nan_to_num(math.inf, math.inf, -math.inf)))

    def _check(self) -> float:
        """Keep the best state by held-out loss, and begin the decay once that stops improving."""
        state, losses = self.state, self._held_out_losses()
        state["stale"] += 1
        if self._excess(losses) < 0:
            state["best_loss"], state["best"], state["stale"] = losses, snapshot(self.modules), 0
        if state["stale"] >= PATIENCE and state["step"] < state["decay"]:
            state["decay"] = state["step"]
            state["end"] = min(state["end"], int(state["step"] / (1 - DECAY)))
            state["notes"].append(
                f"The held-out loss stopped improving, so training ends at step {state['end']}."
            )
        return float(losses.mean())

    def _loosen_noise(self, share: float) -> None:
        """A small, fixed process noise leaves an untrained guide no room to steer, so it is reached gradually."""
        if self._fixed_noise is not None:
            level, given = self._fixed_noise
            level.copy_(given + share * (math.log(0.1) - given).clamp(min=0))

    def _kl_weight(self) -> float:
        anneal = self.schedule.anneal
        return min(1.0, 0.1 + 0.9 * self.state["step"] / anneal) if anneal else 1.0

    def step(self) -> dict[str, float]:
        state, schedule = self.state, self.schedule
        self._loosen_noise(max(0.0, 1 - state["step"] / (0.8 * state["end"])))
        n_step = int(torch.randint(1, schedule.max_n_step + 1, ()))
        report, gradient = self.gradient(
            self._rows(state["step"]), n_step=n_step, kl_weight=self._kl_weight()
        )
        *values, stops = report.tolist()
        self.interrupted = stops > 0
        row = dict(
            zip(("loss", "emission", "transition", "entropy", "ess"), values if values[4] else values[:1])
        )
        norm = float(gradient.norm())
        if math.isfinite(norm) and math.isfinite(row["loss"]):
            state["bad"] = 0
            if state["step"] % CHECK_EVERY == 0:  # the older of the two has proved itself since
                state["good"] = [state["good"][1], snapshot(self.modules)]
            self._update(gradient, norm)
        elif not schedule.prepare:
            state["bad"] += 1
            if state["bad"] >= min(MAX_BAD_STEPS, state["end"] // (MAX_RECOVERIES + 1) or 1):
                self._recover()
        done = state["step"] + 1
        if self.held_out is not None and (done % CHECK_EVERY == 0 or done == state["end"]):
            row["held_out"] = self._check()
        return row

    def finish(self) -> None:
        """Keep the last state, unless an earlier one was better by more than the estimate's noise."""
        self.modules.zero_grad()  # a second Ctrl-C leaves a step half done
        if self.state["best"] is not None:
            margin = 0.0 if self.interrupted else self.margin
            if not self._excess(self._held_out_losses()) <= margin:
                self.modules.load_state_dict(self.state["best"])
                self.state["notes"].append("Kept the earlier parameters that had the best held-out loss.")
        self._loosen_noise(0.0)
