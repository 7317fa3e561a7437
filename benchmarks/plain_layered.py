"""Layered BP for QPSK as one would first write it, in eager complex PyTorch.

It is the yardstick for the training step: the same function of the same parameters.
"""

import math

import torch
from torch import Tensor, nn

from unfolded_bp import BeamPlan

W = math.sqrt(0.5)


def _tanh(z: Tensor) -> Tensor:
    return W * torch.complex(z.real.tanh(), z.imag.tanh())


class PlainLayered(nn.Module):
    """(8, 8) layers with learned sigma and damping, on y `[D, T, N]` and h `[D, 1, N, M]`."""

    def __init__(self) -> None:
        super().__init__()
        self.sigma = nn.Parameter(torch.full((7,), 2.0))
        self.mmse_damping = nn.Parameter(torch.zeros(7))
        self.mf_damping = nn.Parameter(torch.zeros(7))

    def forward(self, y: Tensor, h: Tensor, n0: Tensor, plan: BeamPlan) -> Tensor:
        r, xi = torch.fft.fft(y, norm="ortho"), torch.fft.fft(h, dim=-2, norm="ortho")
        x = self._mmse_bp(r, xi[:, 0], n0, plan[:, 0])
        used = xi.real.new_zeros(len(r), r.shape[-1]).scatter(1, plan.beams.flatten(1), 1.0)
        return self._mf_gabp(r, xi * used[:, None, :, None], n0[..., None], x)

    def _mmse_bp(self, r: Tensor, xi: Tensor, n0: Tensor, plan: BeamPlan) -> Tensor:
        drop = torch.arange(len(xi), device=xi.device)[:, None, None, None]
        beams, users = plan.beams[..., None], plan.users[..., None, :]
        columns = xi[drop, beams, users]
        psi = columns @ columns.mH + n0[..., None, None] * torch.eye(
            columns.shape[-2], device=xi.device
        )
        solved = torch.linalg.solve(psi, columns)
        phi = (columns.conj() * solved).sum(-2, keepdim=True).real
        w = torch.zeros_like(xi).index_put((drop, beams, users), solved.conj() / (1 - phi), True)
        own = (w * xi).sum(-2, keepdim=True)
        q = r @ w
        for damping in self.mmse_damping:
            x = _tanh(2 * W * q)
            q = (1 - damping) * ((r - x @ xi.mT) @ w + own * x) + damping * q
        return _tanh(2 * W * q)

    def _mf_gabp(self, r: Tensor, xi: Tensor, n0: Tensor, x: Tensor) -> Tensor:
        power = xi.abs() ** 2
        energy = power.sum(-2, keepdim=True)
        sets = [(r[..., j::4, None], xi[:, :, j::4], power[:, :, j::4]) for j in range(4)]
        beta, residuals = [], []
        for r_j, xi_j, _ in sets:
            residuals.append(r_j - (xi_j * x.unsqueeze(-2)).sum(-1, keepdim=True))
            beta.append(xi_j.conj() * (residuals[-1] + xi_j * x.unsqueeze(-2)))
        gamma = sum(part.sum(-2, keepdim=True) for part in beta)
        for sigma, damping in zip(self.sigma, self.mf_damping, strict=True):
            for j, (r_j, xi_j, power_j) in enumerate(sets):
                x = _tanh(sigma / (W * (energy - power_j)) * (gamma - beta[j]))
                residuals[j] = r_j - (xi_j * x).sum(-1, keepdim=True)
                new = (1 - damping) * xi_j.conj() * (residuals[j] + xi_j * x) + damping * beta[j]
                gamma = gamma + (new - beta[j]).sum(-2, keepdim=True)
                beta[j] = new
        heard = sum((s[2] * e.abs() ** 2).sum(-2) for s, e in zip(sets, residuals, strict=True))
        q = gamma.squeeze(-2) / torch.maximum(heard / energy.squeeze(-2), n0)
        return -4 * W * torch.view_as_real(q)
