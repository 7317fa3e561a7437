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
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import multiply, power, real_form, to_planes

_LEAST_VARIANCE = 1e-6


class Decomposed(NamedTuple):
    """The model on the channel's E = min(N, M) singular vectors."""

    y: Float[Tensor, "D T 2 E"]  # U^H y
    rotation: Float[Tensor, "D 2*E 2*M"]  # V^H, in real form
    singular: Float[Tensor, "D 1 1 E"]
    surplus: Float[Tensor, "D T 1 1"]  # y's energy outside U, less all the noise's
    n0: Float[Tensor, "D 1 1 1"]


class OampNet2Layer(nn.Module):
    """One iteration: the denoiser (phi, xi) on the last estimate, then a step (gamma, theta)."""

    def __init__(self, constellation: Constellation, denoises: bool) -> None:
        super().__init__()
        self.constellation = constellation
        self.gamma, self.theta = Scalar(1.0), Scalar(1.0)
        self.phi = Scalar(1.0) if denoises else None
        self.xi = Scalar(0.0, low=-1.0, high=1.0) if denoises else None

    def forward(self, belief: Belief, model: Decomposed) -> Belief:
        x = torch.zeros_like(belief.q)
        if self.phi is not None and self.xi is not None:
            estimate = belief.q / (belief.p + TINY)
            x = self.phi() * (self.constellation.mean(belief.q, belief.p) - self.xi() * estimate)
        s, users = model.singular, x.shape[-1]
        residual = model.y - s * multiply(model.rotation, x)
        excess = residual.square().sum((-2, -1), keepdim=True) + model.surplus
        v = (excess / users).clamp_min(_LEAST_VARIANCE)  # tr(H^H H) is M
        w = s / (s.square() + model.n0 / v)
        w = w * users / ((w * s).sum(-1, keepdim=True) + TINY)
        estimate = x + self.gamma() * multiply(model.rotation.mT, w * residual)
        w = self.theta() * w
        missed = (1 - w * s).square().sum(-1, keepdim=True) + (users - s.shape[-1])
        p = users / (v * missed + model.n0 * w.square().sum(-1, keepdim=True))
        return Belief(p * estimate, p.expand(*p.shape[:-1], users))


class OampNet2(Stage):
    """OAMP-Net2 layers. Untrained, they are OAMP with a posterior-mean denoiser."""

    def __init__(self, constellation: Constellation, first: bool, layers: int) -> None:
        super().__init__(OampNet2Layer(constellation, k > 0 or not first) for k in range(layers))

    def prepare(self, observation: Observation) -> Decomposed:
        u, singular, rotation = torch.linalg.svd(observation.h, full_matrices=False)
        inside = observation.y @ u.conj()
        outside = power(observation.y - inside @ u.mT).sum(-1, keepdim=True)
        return Decomposed(
            y=to_planes(inside),
            rotation=real_form(rotation),
            singular=singular[:, None, None],
            surplus=(outside - observation.y.shape[-1] * observation.n0).unsqueeze(-1),
            n0=observation.n0.unsqueeze(1),
        )
