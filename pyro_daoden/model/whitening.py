"""Let any optimiser step a polynomial's coefficients along directions in which its monomials are uncorrelated.

On an attractor the monomials are nearly collinear, and Adam, which scales each coordinate alone, crawls along the
valleys between them. So a field gets a second parameter, `step`, and computes with

    coefficients + step · W          W = (the monomials' second moments)^(-1/2)

Whatever an optimiser adds to `step` moves on into `coefficients` before those are next used or read. They so keep
their meaning, and `step` is no part of the field's saved state. An equation with a coefficient that the user holds
still, by whatever means, takes no whitened step.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..compat import own_parameters

_RIDGE = 1e-3  # no step is over thirty times as long as a plain one


def whitening_matrix(monomials: Tensor) -> Tensor:
    """W, from the values `(point, monomial)` at typical states."""
    variances, axes = torch.linalg.eigh(monomials.double().T @ monomials.double() / len(monomials))
    variances = variances.clamp(min=0)
    # A standard normal prior on the coefficients weighs as much as one point.
    widths = (variances + _RIDGE + 1 / len(monomials)).rsqrt()
    return axes * widths @ axes.T


class Whitening(nn.Module):
    """The `step` for `coefficients` `(equation, monomial)`, and the `matrix` W.

    If it is `alone`, an optimiser's plain step of the coefficients is taken back. Where a state spans decades, any
    such step would swamp its small values.
    """

    matrix: Tensor
    used: Tensor
    left: Tensor

    def __init__(self, coefficients: Tensor, matrix: Tensor, alone: bool = False) -> None:
        super().__init__()
        self.alone = alone
        self.register_buffer("matrix", matrix.to(coefficients), persistent=False)
        #: The coefficients that the field last computed with, and those that the update before that had left.
        self.register_buffer("used", coefficients.detach().clone(), persistent=False)
        self.register_buffer("left", coefficients.detach().clone(), persistent=False)
        self.step = nn.Parameter(torch.zeros_like(coefficients), requires_grad=coefficients.requires_grad)
        self._followed: tuple[Tensor, ...] = ()  # a bare parameter would be registered a second time
        self._has_gradient = False
        self.register_state_dict_post_hook(_leave_out_step)
        self.register_load_state_dict_pre_hook(_clear_step)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_followed": ()}  # a tensor's hooks are not copied

    def fold(self, coefficients: Tensor) -> None:
        """Move `step` into `coefficients`. It completes an optimiser's update, so autograd need not know."""
        step, values = own_parameters(self)["step"].data, coefficients.data
        if step.any():
            # A masked gradient or a rate of zero leaves a coefficient as it was used; a clamp puts it back.
            held = values == self.used
            if not torch.equal(values, self.left):  # else the parameter store was set back by one step
                held |= values == self.left
            self.left.copy_(values)
            free = ~held.any(1, keepdim=True)
            if self.alone:
                values.copy_(torch.where(free, self.used, values))
            values.addmm_(step * free, self.matrix)
            step.zero_()

    def _follow(self, coefficients: Tensor, step: Tensor) -> None:
        """Give `step` the gradient of all that depends on `coefficients`, such as the user's own penalty."""

        def share(_: Tensor) -> None:
            self._has_gradient = True
            if coefficients.grad is not None:
                step.grad = coefficients.grad.detach() @ self.matrix

        for parameter in (coefficients, step):  # either may get its gradient last
            parameter.register_post_accumulate_grad_hook(share)
        self._followed = (coefficients,)

    def forward(self, coefficients: Tensor) -> Tensor:
        step = own_parameters(self)["step"]
        frozen = not (coefficients.requires_grad and step.requires_grad)
        # A step without a gradient was set by hand, as in a check by differences, and may be set back.
        if self._has_gradient or frozen or not step.any():
            self.fold(coefficients)
            self.used.copy_(coefficients.data)
        self._has_gradient = False
        if frozen:
            return coefficients + 0 * step
        if not any(own is coefficients for own in self._followed):
            self._follow(coefficients, step)
        return torch.addmm(coefficients, step, self.matrix)


def lasting_parameters(module: nn.Module) -> list[nn.Parameter]:
    """The trainable parameters but the whitened steps."""
    steps = {own_parameters(part)["step"] for part in module.modules() if isinstance(part, Whitening)}
    return [
        parameter for parameter in module.parameters() if parameter.requires_grad and parameter not in steps
    ]


def _leave_out_step(_: Whitening, state: dict[str, Tensor], prefix: str, *__: Any) -> None:
    del state[f"{prefix}step"]


def _clear_step(whitening: Whitening, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    state[f"{prefix}step"] = torch.zeros_like(own_parameters(whitening)["step"])
