"""Torch's fused Adam, without `torch.optim.Optimizer`, whose first use spends seconds importing a compiler."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    """Its checkpoints have the layout of `torch.optim.Adam`'s state."""

    def __init__(self, parameters: list[Any]) -> None:
        self.parameters = parameters
        self.load_state_dict({"state": {}})

    def state_dict(self) -> dict[str, Any]:
        """The moments and the count of steps, by the parameter's number."""
        return {"state": dict(enumerate(self.state))}

    def load_state_dict(self, content: dict[str, Any]) -> None:
        """A parameter that `content` lacks starts afresh."""
        self.state = []
        for index, like in enumerate(self.parameters):
            saved = content["state"].get(index, {})
            own = {name: torch.zeros_like(like) for name in ("exp_avg", "exp_avg_sq")}
            own["step"] = like.new_zeros((), dtype=torch.float32)
            self.state.append({name: value.copy_(saved.get(name, 0)) for name, value in own.items()})

    @torch.no_grad()
    def step(self, gradients: list[Tensor], lr: float) -> None:
        """Update the parameters in place."""
        means, squares, steps = (
            [own[name] for own in self.state] for name in ("exp_avg", "exp_avg_sq", "step")
        )
        adam(
            self.parameters,
            gradients,
            means,
            squares,
            [],
            steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=lr,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
