"""The flow F of a field, by the classical Runge–Kutta method."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .. import kernels
from ..data.span import Span, substeps
from .fields import call_field, tape_of


def rk4(field: nn.Module, z: Tensor, span: Span, max_step: float | None) -> Tensor:
    """F(z) in plain torch."""
    counts = torch.from_numpy(substeps(span.dt.detach().cpu().numpy(), max_step)).to(span.dt.device)
    for interval in range(span.dt.shape[-1]):
        count, controls = counts[..., interval, None], span.controls[..., interval, :]
        step = span.dt[..., interval, None] / count.clamp(min=1)
        for substep in range(int(count.max()) if count.numel() else 0):
            h = step * (substep < count)
            k1 = call_field(field, z, controls)
            k2 = call_field(field, torch.addcmul(z, h / 2, k1), controls)
            k3 = call_field(field, torch.addcmul(z, h / 2, k2), controls)
            k4 = call_field(field, torch.addcmul(z, h, k3), controls)
            z = torch.addcmul(z, h / 6, torch.add(k1 + k4, k2 + k3, alpha=2))
    return z


def flow(field: nn.Module, z: Tensor, span: Span, max_step: float | None) -> Tensor:
    """F(z), on the kernels if the field has a tape. The trailing batch dimensions of `z` are those of `span`."""
    tape = tape_of(field) if kernels.serves(z) and z.numel() else None
    if tape is None:
        return rk4(field, z, span, max_step)
    return kernels.flow(tape._replace(max_step=max_step), z, span)
