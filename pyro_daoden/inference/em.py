"""BiNN_EnKS: alternate an ensemble Kalman smoother with least squares on the smoothed trajectories."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from .. import sharing
from ..data.observations import Observations
from ..guides.enks import EnKSGuide
from ..model.batch import Batch, chunks
from ..model.bound import BoundModel
from ..model.emission import Emission
from ..model.inputs import features, first_guess
from ..model.whitening import lasting_parameters
from .loop import Loop
from .processes import Processes

_STEPS_PER_PASS = 1_200_000  # states times time steps smoothed in one iteration
_NOISE_MEMBERS = 8  # their residuals at all times are plenty for a noise level
_MOMENTUM = 0.6
# Of a member's scatter in the M-step's path. With none EM can diverge, and with all of it EM creeps.
_MEMBER_SHARE = 0.5
_LARGEST_LOG_NOISE = 3.0  # more than this comes from forecasts that overflowed
_OVERFLOW = 2.0**40  # a loss or gradient beyond this counts as not finite


class ExpectationMaximisation(Loop):
    """The M-step minimises the deterministic loss along a path between the ensemble's mean and one member.

    The paper uses the mean. Where data are sparse and noisy, that lies in a thin sheet, across which it leaves the
    field undetermined. A member, as in stochastic EM, scatters across the sheet and so holds the field there.

    The paper takes Q and R as known. Here both follow the residuals: R those of the members, and Q the
    mean of the members' and of the ensemble mean's. The members' alone is plain EM, which hardly moves Q
    once it is small; the mean's alone collapses it.
    """

    def __init__(
        self, guide: EnKSGuide, train: Observations, steps: int, seed: int, processes: Processes
    ) -> None:
        model = guide.model
        super().__init__(nn.ModuleDict({"model": model}), steps, seed, processes)
        self.model, self.guide, self.train = model, guide, train
        if model.has_priors or model.bind()[0][0].field is None:
            raise ValueError(
                'method="enks" needs a field without priors, in a Transition. Use method="full".'
            )
        self.state["last"] = None

    def _batch(self) -> Batch:
        count = max(1, _STEPS_PER_PASS // (self.train.shape[1] * self.model.state_dim**2 // 3 + 1))
        return self.model.prepare(self.train[np.sort(torch.randperm(len(self.train))[:count].numpy())])

    def _smooth(self, bound: BoundModel, batch: Batch) -> Tensor:
        """The E-step: the ensemble's mean, and then a few of its members."""

        def smooth(rows: Tensor) -> Tensor:
            members = self.guide.run(bound, batch.select(rows))
            return torch.cat([members.mean(0, keepdim=True), members[:_NOISE_MEMBERS]])

        with self.processes.sharing():
            return torch.cat(sharing.each(smooth, chunks(batch, len(bound.loc), self.guide.members)), 1)

    def _maximise(self, bound: BoundModel, batch: Batch, z: Tensor) -> float:
        span, parameters = batch.span(1), lasting_parameters(bound.transition.field)
        # In units of the present noise, the loss is of order one whatever the data's units.
        unit = (bound.noise_level(span) * bound.scale).detach()
        operator = getattr(bound.emission, "operator", None)
        learned = (
            [p for p in operator.parameters() if p.requires_grad] if isinstance(operator, nn.Module) else []
        )

        def loss() -> Tensor:
            drift = ((z[:, 1:] - bound.forecast(z[:, :-1], span)) / unit).square().mean(-1)
            total = batch.drop_padding(drift).sum() / batch.active.sum()
            if learned:
                readings = operator(bound.to_values(z))  # type: ignore[misc]
                misfit = (readings - batch.values.nan_to_num()) / bound.emission.noise_std.detach()
                total = total + misfit[batch.mask].square().mean()
            return total

        if not parameters + learned:
            return loss().item()
        optimiser = torch.optim.LBFGS(parameters + learned, max_iter=20, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimiser.zero_grad()
            total = loss()
            total.backward()
            sizes = [total, *(p.grad.norm() for p in parameters + learned if p.grad is not None)]
            if not all(size < _OVERFLOW for size in sizes):
                optimiser.zero_grad()  # the line search takes NaN for progress, and would run on
                return total.new_tensor(_OVERFLOW)
            tried.append((total.item(), nn.utils.parameters_to_vector(parameters + learned).detach()))
            return total.detach()

        tried: list[tuple[float, Tensor]] = []
        before = nn.utils.parameters_to_vector(parameters + learned).detach()
        start = self.state.setdefault("start", before)
        optimiser.step(closure)
        if not tried:  # an outlier drew the states to where the present field overflows
            before, self.state["last"] = start, None
            nn.utils.vector_to_parameters(start.clone(), parameters + learned)
            optimiser.step(closure)
        optimiser.zero_grad()
        if not tried:
            raise FloatingPointError(
                "The M-step is not finite: the field overflows. Check it, or raise substeps."
            )
        value, found = tried[0][0], min(tried, key=lambda pair: pair[0])[1]
        if self.state["last"] is not None:
            # EM creeps, so carry momentum; toward the end, average out the ensemble's noise instead.
            late = self.state["step"] > 0.85 * self.state["end"]
            found = (found + before) / 2 if late else found + _MOMENTUM * (before - self.state["last"])
        self.state["last"] = before if self.state["step"] else found
        nn.utils.vector_to_parameters(found.clone(), parameters + learned)
        return value

    @torch.no_grad()
    def _update_noise(self, bound: BoundModel, batch: Batch, few: Tensor) -> None:
        noise, emission, span = bound.transition.noise, bound.observation, batch.span(1)
        if noise.log_level.requires_grad:
            shocks = (
                (few[..., 1:, :] - bound.forecast(few[..., :-1, :], span)) / noise.stretch(span) / noise.scale
            )
            squares = shocks[:, batch.active].square().mean(1)
            variance = torch.lerp(squares[1:].mean(0), squares[0], 0.1)
            level = (variance.mean() if noise.shared else variance[noise.free]).clamp(min=1e-4).log() / 2
            noise.log_level.copy_(torch.where(level < _LARGEST_LOG_NOISE, level, noise.log_level))
        if isinstance(emission, Emission) and emission.learn:
            values = batch.values.log() if emission.family == "lognormal" else batch.values
            centre = emission.location(bound.to_values(few[1:]))
            variance = ((centre - values) / emission.unit()).square().nanmean((0, 1, 2))
            if emission.family == "negbin":  # what exceeds a Poisson count's variance, relative to the mean
                squared_means = centre.square().masked_fill(values.isnan(), torch.nan).nanmean((0, 1, 2))
                variance = (variance - values.nanmean((0, 1))) / squared_means
            emission.log_std.copy_(torch.where(variance > 0, variance.log() / 2, emission.log_std))

    def step(self) -> dict[str, float]:
        bound, batch = self.model.bind()[0][0], self._batch()
        self.interrupted = any(self.processes.gather(self.stop_requested))
        if self.state["step"] == 0:  # a zero field would smooth the data flat
            units = self.model.part("units")
            guess = first_guess(units, features(units, batch), batch.lengths)
            return {"loss": self._maximise(bound, batch, bound.loc + bound.scale * guess)}
        few = self._smooth(bound, batch)
        self._update_noise(bound, batch, few)
        return {"loss": self._maximise(bound, batch, torch.lerp(few[0], few[1], _MEMBER_SHARE))}
