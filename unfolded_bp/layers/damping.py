"""Damping: mixing a new belief with the old one."""

from typing import Any

import torch
from torch import Tensor

from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.tools.tensors import is_traced


def damp(new: Tensor, old: Tensor, damping: Scalar | None) -> Tensor:
    """Mix `new` with `old`, which has the same shape and the weight `damping`."""
    if damping is None or damping.is_zero:
        return new
    weight = damping().to(new.dtype)
    if is_traced(new, old, weight):
        return new + weight * (old - new)
    mixed: Tensor = _Mix.apply(new, old, weight)
    return mixed


class _Mix(torch.autograd.Function):
    """`torch.lerp`, with the weight's gradient from dot products, which write no large tensor."""

    @staticmethod
    def forward(ctx: Any, new: Tensor, old: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(new, old, weight)
        return torch.lerp(new, old, weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        new, old, weight = ctx.saved_tensors
        flat = gradient.flatten()
        by_weight = flat.dot(old.flatten()) - flat.dot(new.flatten())
        return gradient * (1 - weight), gradient * weight, by_weight
