"""Zero forcing: the least-squares estimate, with each user's own noise variance."""

import torch
from torch import nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power, to_planes

# A share of each user's energy. It keeps a singular channel's LLRs finite, and close to 0.
_RIDGE = 1e-12


class ZfLayer(nn.Module):
    """x = (H^H H)^-1 H^H y, whose error variances are N0 times that inverse's diagonal."""

    def forward(self, belief: Belief, observation: Observation) -> Belief:
        antennas, users = observation.h.shape[1:]
        if users > antennas:
            raise UsageError(f"zf cannot separate {users} users with {antennas} antennas: use mmse")
        h = observation.h.to(torch.complex128)  # H^H H squares the condition number
        ridge = _RIDGE * (power(h).sum(1) + _RIDGE)
        inverse = torch.linalg.inv_ex(h.mH @ h + ridge.diag_embed()).inverse
        estimate = to_planes(observation.y.to(h.dtype) @ h.conj() @ inverse.mT)
        p = 1 / (observation.n0 * inverse.diagonal(dim1=-2, dim2=-1).real.unsqueeze(1)).unsqueeze(1)
        return Belief((p * estimate).to(belief.q.dtype), p.to(belief.q.dtype))


class Zf(Stage):
    """The zero-forcing detector. It ignores any stage before it."""

    def __init__(self, constellation: Constellation, first: bool, layers: int) -> None:
        super().__init__(ZfLayer() for _ in range(layers))
