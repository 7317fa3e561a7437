"""OAMP-Net2 (He, Wen, Jin, Li, IEEE Trans. Signal Processing 68, 2020): the learned baseline.

Its filter changes with every layer and vector. With H = U diag(s) V^H it is diagonal between
U and V, so one decomposition a channel gives exactly the same result as the inverses.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.observation import TINY, Observation
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.layers.svd import thin_svd
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import multiply, power, real_form, to_planes
from unfolded_bp.tools.tensors import needs_derivative

_LEAST_VARIANCE = 1e-6


class Step(NamedTuple):
    """With W the de-correlated LMMSE filter, so that tr(W H) is M."""

    v: Float[Tensor, "D T 1 1"]  # the replicas' error variance, from the residual
    filtered: Float[Tensor, "D T 2 M"]  # W (y - H x)
    missed: Float[Tensor, "D T 1 1"]  # |I - theta W H|^2
    noise_gain: Float[Tensor, "D T 1 1"]  # |theta W|^2


class Decomposed(NamedTuple):
    """The model on the channel's E = min(N, M) singular vectors."""

    y: Float[Tensor, "D T 2 E"]  # U^H y
    rotation: Float[Tensor, "D 2*E 2*M"]  # V^H, in real form
    singular: Float[Tensor, "D 1 1 E"]
    surplus: Float[Tensor, "D T 1 1"]  # y's energy outside U, less all the noise's
    n0: Float[Tensor, "D 1 1 1"]
    heard: Float[Tensor, "D 1 1 M"]  # 1 for each user that is not idle
    users: Float[Tensor, "D 1 1 1"]  # their number

    def step(self, x: Float[Tensor, "D T 2 M"], theta: Tensor) -> Step:
        s, users = self.singular, self.users
        residual = self.y - s * multiply(self.rotation, x)
        excess = residual.square().sum((-2, -1), keepdim=True) + self.surplus
        v = (excess / users).clamp_min(_LEAST_VARIANCE)  # tr(H^H H) is M
        w = s / (s.square() + self.n0 / v)
        w = w * users / ((w * s).sum(-1, keepdim=True) + TINY)
        filtered, w = multiply(self.rotation.mT, w * residual), theta * w
        missed = ((1 - w * s).square().sum(-1, keepdim=True) + (users - s.shape[-1])).clamp_min(0)
        return Step(v, filtered, missed, w.square().sum(-1, keepdim=True))


class Undecomposed(NamedTuple):
    """The same step by inverses. Singular vectors have no derivative where values meet."""

    observation: Observation
    all_noise: Float[Tensor, "D 1 1 1"]  # N N0
    n0: Float[Tensor, "D 1 1 1"]
    heard: Float[Tensor, "D 1 1 M"]
    users: Float[Tensor, "D 1 1 1"]

    def step(self, x: Float[Tensor, "D T 2 M"], theta: Tensor) -> Step:
        h, residual = self.observation.h.unsqueeze(1), self.observation.residual(x).unsqueeze(-1)
        v = ((_energy(residual) - self.all_noise) / self.users).clamp_min(_LEAST_VARIANCE)
        identity = torch.eye(h.shape[-1], dtype=h.dtype, device=h.device)
        w = torch.linalg.inv_ex(h.mH @ h + self.n0 / v * identity).inverse @ h.mH
        w = w * self.users / ((w * h.mT).real.sum((-2, -1), keepdim=True) + TINY)
        filtered = to_planes((w @ residual).squeeze(-1))
        return Step(v, filtered, _energy(identity * self.heard - theta * w @ h), _energy(theta * w))


def _energy(matrix: Tensor) -> Tensor:
    return power(matrix).sum((-2, -1), keepdim=True)


class OampNet2Layer(nn.Module):
    """One iteration: the denoiser (phi, xi) on the last estimate, then a step (gamma, theta)."""

    def __init__(self, constellation: Constellation, denoises: bool) -> None:
        super().__init__()
        self.constellation = constellation
        self.gamma, self.theta = Scalar(1.0), Scalar(1.0)
        self.phi = Scalar(1.0) if denoises else None
        self.xi = Scalar(0.0, low=-1.0, high=1.0) if denoises else None

    def forward(self, belief: Belief, model: Decomposed | Undecomposed) -> Belief:
        x = torch.zeros_like(belief.q)
        if self.phi is not None and self.xi is not None:
            estimate = belief.q / (belief.p + TINY)
            x = self.phi() * (self.constellation.mean(belief.q, belief.p) - self.xi() * estimate)
        step = model.step(x, self.theta())
        p = model.heard * model.users / (step.v * step.missed + model.n0 * step.noise_gain)
        return Belief(p * (x + self.gamma() * step.filtered), p)


class OampNet2(Stage):
    """OAMP-Net2 layers. Untrained, they are OAMP with a posterior-mean denoiser."""

    needs_equal_powers = True

    def __init__(self, constellation: Constellation, first: bool, layers: int) -> None:
        super().__init__(OampNet2Layer(constellation, k > 0 or not first) for k in range(layers))

    def prepare(self, observation: Observation) -> Decomposed | Undecomposed:
        antennas, users = observation.sizes_in_use
        seen, heard = observation.without_idle(), (~observation.idle()).to(users.dtype)
        all_noise, *shared = (
            each.unsqueeze(1) for each in (antennas * seen.n0, seen.n0, heard, users)
        )
        if needs_derivative(seen.h):
            return Undecomposed(seen, all_noise, *shared)
        u, singular, rotation = thin_svd(seen.h)
        inside = seen.y @ u.conj()
        surplus = power(seen.y - inside @ u.mT).sum(-1)[..., None, None] - all_noise
        return Decomposed(
            to_planes(inside), real_form(rotation), singular[:, None, None], surplus, *shared
        )
