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
        scaled = (gamma - beta).mul_(scale)
        sign = (scaled * (2 * _W * gain)).tanh_()
        residual = r - _W * (sign @ xi.mT)
        change = (residual @ xi).addcmul_(power, sign, value=_W).sub_(beta)
        beta = torch.addcmul(beta, change, 1 - damping)
        ctx.save_for_backward(scaled, sign, change, gain, damping, xi, power, scale)
        return beta, beta.sum(1, keepdim=True), residual

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_beta: Tensor, by_sum: Tensor, by_residual: Tensor) -> Any:
        scaled, sign, change, gain, damping, xi, power, scale = ctx.saved_tensors
        by_beta = by_beta + by_sum
        by_damping = -by_beta.flatten().dot(change.flatten())
        by_residual = by_residual + (1 - damping) * (by_beta @ xi.mT)
        flow = ((-_W * by_residual) @ xi).addcmul_(power * (_W * (1 - damping)), by_beta)
        torch.ops.aten.tanh_backward(flow, sign, grad_input=flow)
        by_gain = 2 * _W * flow.flatten().dot(scaled.flatten())
        flow.mul_(scale * (2 * _W * gain))
        by_gamma = flow.sum(1, keepdim=True)
        return by_gamma, by_beta.mul_(damping).sub_(flow), by_gain, by_damping, *[None] * 5
