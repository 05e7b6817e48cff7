"""What the encoder reads, and the moving average of the first guess."""

from __future__ import annotations

from torch import Tensor

from .compiled import inputs as compiled
from .door import array, expect


def features(
    values: Tensor, mask: Tensor, dt: Tensor, controls: Tensor, loc: Tensor, scale: Tensor, unit: float
) -> Tensor:
    """`guides.inputs.features` says what they are."""
    (count, steps, channels), inputs = values.shape, controls.shape[-1]
    expect("the mask", mask, values.shape)
    expect("the time steps", dt, [count, steps - 1])
    expect("the controls", controls, [count, steps, inputs])
    for part in (loc, scale):
        expect("the units of channels and controls", part, [channels + inputs])
    out = values.new_zeros(count, steps, 3 * channels + 1 + inputs)
    compiled.read(*map(array, (values, mask, dt, controls, loc, scale)), unit, out.numpy())
    return out


def blur(z: Tensor, reach: int) -> Tensor:
    """The mean of `(sequence, time, state)` over `reach` steps to each side, with the ends repeated."""
    out = z.new_empty(z.shape)
    compiled.blur(array(z), reach, out.numpy())
    return out
