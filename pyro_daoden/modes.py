"""Torch's modes of evaluation, which the caller sets and the library must cope with."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Turn `torch.inference_mode` into `torch.no_grad`.

    The smoothers differentiate, and tensors that are cached here may be trained on later. Inference mode bars both.
    """
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def evaluating_without_gradients(network: object) -> Iterator[None]:
    """Where nothing is being trained, turn off the dropout and batch statistics of a user's `network`."""
    evaluating = isinstance(network, nn.Module) and not torch.is_grad_enabled()
    parts = [part for part in network.modules() if part.training] if evaluating else []  # type: ignore[attr-defined]
    for part in parts:
        part.training = False
    try:
        yield
    finally:
        for part in parts:
            part.training = True
