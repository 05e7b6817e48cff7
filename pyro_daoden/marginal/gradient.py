"""The exact gradient of the marginal likelihood, in the manner of TMB (Kristensen et al., 2016).

With the multipliers λ, of which the shocks are Q λ, the log-joint at the mode is the value at the saddle point of

    L = log p(z_0) + log p(x | z) + Σ λ_t · (F(z_{t-1}) - z_t) + ½ λ_tᵀ Q_t λ_t

This form holds for any Q, and for none. The gradient has three parts:

1. that of L, with z and λ held still, since they are stationary;
2. that of the volume, -½ log det H, with z held still. Leaving it out biases the field wherever noise is real;
3. what the volume, and a noise that depends on the state, gain because θ moves the mode. One adjoint
   solve gives this for all parameters at once.

Each part is written as a scalar whose autograd gradient is the part. The kernels have first derivatives only,
so the derivative along the adjoint is a difference inside those scalars.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..model.bound import BoundModel
from ..model.covariance import Covariance
from ..model.differences import NUDGE
from ..model.given_start import ByState, follows_effects
from ..model.parameters import Parameters
from ..model.readings import Readings
from ..smoothing.first_state import first_information, first_log_prob
from ..smoothing.linear import Linearised, Moments, times
from .gmres import gmres

_ADJOINT_ITERATIONS = 30  # the smoother's most, whose rate of convergence the adjoint shares


def _differentiate(total: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    if not total.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return [grad.nan_to_num(0, 0, 0) for grad in torch.autograd.grad(total, leaves, materialize_grads=True)]


class Gradient:
    """The gradient of one `system`'s evidence by `parameters`, which are those of its model."""

    def __init__(self, system: Linearised, parameters: Parameters) -> None:
        self.system, self.parameters = system, parameters
        self.batch, self.span = system.batch, system.batch.span(1)
        #: Zero over padding, and over the steps that the smoother has cut.
        self.counted = (self.batch.active & ~system.broken).unsqueeze(-1)
        self.multiplier = system.multiplier * self.counted
        # A first state that follows an effect pulls as it should only after the last step, taken along its curve.
        self.first_step = self.bend = torch.zeros_like(system.z[:, 0])
        if follows_effects(system.bound.initial):
            bound, first, self.first_step = system.bound, system.z[:, 0], system.delta[:, 0]
            ends = bound.natural(first), bound.natural(first + self.first_step)
            self.bend = bound.start(self.batch).bend(*ends)

    def _leaves(self) -> tuple[BoundModel, Tensor, Tensor]:
        vector = self.parameters.vector.clone().requires_grad_()
        return self.parameters.at(vector), vector, self.system.z.clone().requires_grad_()

    def _before(self, z: Tensor) -> Tensor:
        return z[:, :-1] * self.counted  # an exploded flow would put NaN into every gradient

    def _step(self, bound: BoundModel, z: Tensor) -> tuple[Tensor, Covariance]:
        """F and Q of each step."""
        forecast = bound.standard_forecast(self._before(z), self.span)
        return forecast, bound.standard_covariance(self._before(z), forecast, self.span)

    def _shocks(self, noise: Covariance) -> Tensor:
        """½ Σ λᵀ Q λ."""
        return (self.multiplier * noise.times(self.multiplier)).sum() / 2

    def _pull(self, bound: BoundModel, z: Tensor, forecast: Tensor | None = None) -> Tensor:
        """Per sequence, the terms of L that are not linear in z."""
        if forecast is None:
            forecast = bound.standard_forecast(self._before(z), self.span)
        carried = (self.multiplier * forecast).sum((1, 2))
        return (
            first_log_prob(bound, self.batch, z[:, 0] + self.bend)
            + Readings(bound, self.batch, z).log_density()
            + carried
        )

    def _volume_of_noise(self, bound: BoundModel, z: Tensor, noise: Covariance, moments: Moments) -> Tensor:
        """Changes like ½ log det H under a change of the information or of the process noise."""
        first = (moments.covariance[:, 0] * first_information(bound, self.batch, z[:, 0])).sum()
        readings = Readings(bound, self.batch, z).trace(moments.covariance)
        steps = (noise.diagonal_of_product(moments.information) * self.counted).sum()
        return (first + readings + steps) / 2

    def _along(self, bound: BoundModel, z: Tensor, direction: Tensor) -> Tensor:
        """The derivative of `_pull` along `direction`."""
        size = NUDGE / direction.abs().amax((1, 2)).clamp(min=1e-30)
        nudge = size[:, None, None] * direction
        z = torch.cat([z[:, :1] + self.first_step.unsqueeze(1), z[:, 1:]], 1)
        return ((self._pull(bound, z + nudge) - self._pull(bound, z - nudge)) / (2 * size)).sum()

    def _respond(self, score: Tensor) -> tuple[Tensor, Tensor]:
        states, multipliers = self.system.solve(scores=score.unsqueeze(-1).clone())
        return states[..., 0], multipliers[..., 0] * self.counted

    def _left_out(self, score: Tensor) -> Tensor:
        """The second derivatives that Gauss–Newton leaves out, times its response to `score`."""
        (states, multipliers), system = self._respond(score), self.system
        z = system.z.clone().requires_grad_()
        noise = (multipliers * self._step(system.bound, z)[1].times(self.multiplier)).sum()
        (curved,) = _differentiate(self._along(system.bound, z, states) + noise, [z])
        curved[:, 0] += times(system.first_information, states[:, 0])
        return curved + system.readings.information_times(states)

    def _adjoint(self, by_state: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Solve with the true second derivatives, by GMRES around the Gauss–Newton solver."""
        response = self._respond(by_state)
        # The most that this whole part of the gradient can shift the optimum, in posterior standard deviations.
        stake = float((by_state * response[0]).sum().clamp(min=0).sqrt())
        if not min(stake, 1.0) > accuracy:
            return response
        tolerance = accuracy / min(stake, 1.0)
        score = gmres(lambda own: own - self._left_out(own), by_state, tolerance, _ADJOINT_ITERATIONS)
        return self._respond(score)

    @torch.enable_grad()
    def of_first_volume(self) -> Tensor:
        """What z_0's own share of the volume adds to the gradient of the noise."""
        bound, vector, _ = self._leaves()
        noise = bound.standard_covariance(self._before(self.system.z), self.system.forecast, self.span)
        whole, given = (
            self._volume_of_noise(bound, self.system.z, noise, self.system.moments(given_first))
            for given_first in (False, True)
        )
        return _differentiate(given - whole, [vector])[0]

    @torch.enable_grad()
    def of_joint(self) -> Tensor:
        """The first part, which costs little and changes fastest with θ."""
        bound, vector, _ = self._leaves()
        forecast, noise = self._step(bound, self.system.z)
        # Like λ, the pull of a first state that is all but known holds only once the last step is taken.
        z = self.system.z + self.system.delta * isinstance(bound.initial, ByState)
        joint = self._shocks(noise) + self._pull(bound, z, forecast).sum()
        return _differentiate(joint, [vector])[0]

    @torch.enable_grad()
    def of_volume(self, given_first: bool, accuracy: float) -> Tensor:
        """The other two. With `given_first`, z_0 is maximised over and so has no share in the volume."""
        moments = self.system.moments(given_first)
        bound, vector, z = self._leaves()
        forecast, jacobian = bound.jacobians(self._before(z), self.span)
        noise = bound.standard_covariance(self._before(z), forecast, self.span)
        volume = self._volume_of_noise(bound, z, noise, moments) + (moments.by_jacobian * jacobian).sum()
        # The noise's share in the first part counts here only for how it depends on the state.
        shocks = self._shocks(self._step(self.system.bound, z)[1])
        direct, by_state = _differentiate(shocks - volume, [vector, z])

        states, multipliers = self._adjoint(by_state, accuracy)
        bound, vector, _ = self._leaves()
        forecast, noise = self._step(bound, self.system.z)
        dynamics = (multipliers * (forecast + noise.times(self.multiplier))).sum()
        return direct + _differentiate(self._along(bound, self.system.z, states) + dynamics, [vector])[0]
