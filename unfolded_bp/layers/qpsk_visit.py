"""One set's MF-GaBP update for QPSK, with a hand-written gradient.

It computes what `MfGabpLayer` spells out, for the common case that training spends its time in.
Autograd makes a new edge-sized tensor for each of some thirty operations; this reuses a few.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_W = math.sqrt(0.5)


class QpskVisit(torch.autograd.Function):
    """(gamma, beta, gain, damping, *BeamSet) -> new beta, its sum over the set, and the residual.

    Only the first four arguments get gradients.
    """

    @staticmethod
    def forward(
        ctx: Any, gamma: Tensor, beta: Tensor, gain: Tensor, damping: Tensor, *beams: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        r, xi, power, _, scale = beams
        sign = (gamma - beta).mul_(scale * (2 * _W * gain)).tanh_()
        residual = r - _W * (sign @ xi.mT)
        new = (residual @ xi).addcmul_(power, sign, value=_W).lerp_(beta, damping)
        ctx.save_for_backward(gamma, beta, new, sign, gain, damping, xi, power, scale)
        return new, new.sum(1, keepdim=True), residual

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_new: Tensor, by_sum: Tensor, by_residual: Tensor) -> Any:
        gamma, beta, new, sign, gain, damping, xi, power, scale = ctx.saved_tensors
        by_new, step = by_new + by_sum, 1 - damping
        # Both scalars' gradients come from the messages, so that no further tensor is saved.
        by_damping = (_dot(by_new, beta) - _dot(by_new, new)) / step
        by_residual = by_residual + step * (by_new @ xi.mT)
        by_beta = ((_W * by_residual) @ xi).addcmul_(power * (-_W * step), by_new)
        torch.ops.aten.tanh_backward(by_beta, sign, grad_input=by_beta)
        by_gamma = -by_beta.mul_(scale * (2 * _W * gain)).sum(1, keepdim=True)
        by_gain = (_dot(by_gamma, gamma) + _dot(by_beta, beta)) / gain
        return by_gamma, by_beta.addcmul_(by_new, damping), by_gain, by_damping, *[None] * 5


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten().dot(b.flatten())
