"""Expectation propagation on the real-valued model (Cespedes et al., 2014): the paper's rival."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import real_form, to_planes

LEAST_VARIANCE = 1e-6


class Likelihood(NamedTuple):
    """The likelihood's natural parameters, for the 2 M real unknowns."""

    gram: Float[Tensor, "D 1 K K"]  # 2 H^T H / N0
    matched: Float[Tensor, "D T K"]  # 2 H^T y / N0


class EpLayer(nn.Module):
    """One iteration: match the moments of the last cavities, then invert for new ones.

    The memory is each unknown's Gaussian site, as (precision, precision times mean).
    """

    def __init__(self, constellation: Constellation, damping: Scalar | None) -> None:
        super().__init__()
        self.constellation, self.damping = constellation, damping

    def forward(self, belief: Belief, likelihood: Likelihood) -> Belief:
        gram, matched = likelihood
        if belief.memory is None:
            precision, shift = torch.full_like(matched[:, :1], 2.0), torch.zeros_like(matched)
        else:
            precision, shift = self._update_sites(belief)
        covariance = torch.linalg.inv_ex(gram + precision.diag_embed()).inverse
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        # The textbook cavity subtracts the site from the marginal. Sites reach 1e6, so these
        # equal forms, which do not, are needed in single precision.
        p = ((covariance * gram).sum(-1) / variance).clamp_min(0)
        centre = shift / precision.clamp_min(1)
        rest = centre * (1 - precision).clamp_min(0)
        step = _apply(covariance, matched - _apply(gram, centre) + rest)
        q = step / variance - rest + p * centre
        shape = (2, belief.q.shape[-1])
        return Belief(q.unflatten(-1, shape) / 2, p.unflatten(-1, shape) / 2, (precision, shift))

    def _update_sites(self, belief: Belief) -> tuple[Tensor, Tensor]:
        old_precision, old_shift = torch.broadcast_tensors(*belief.memory)
        mean, variance = self.constellation.moments(belief.q, belief.p)
        variance = variance.clamp_min(LEAST_VARIANCE)
        precision = (1 / variance - 2 * belief.p).flatten(-2)
        shift = (mean / variance - 2 * belief.q).flatten(-2)
        valid = precision > 0
        return (
            damp(precision.where(valid, old_precision), old_precision, self.damping),
            damp(shift.where(valid, old_shift), old_shift, self.damping),
        )


class Ep(Stage):
    """EP iterations, each with a matrix inverse for every vector. They start from the prior.

    Args:
        layers: the number of iterations.
        damping: the weight on the old site. The paper's 0.2 is the weight on the new one.
    """

    def __init__(
        self, constellation: Constellation, first: bool, layers: int, damping: PerLayer = 0.8
    ) -> None:
        dampings = per_layer("damping", damping, layers, 0.0, 1.0)
        super().__init__(EpLayer(constellation, dampings[k] if k else None) for k in range(layers))

    def prepare(self, observation: Observation) -> Likelihood:
        h, weight = observation.h, 2 / observation.n0
        matched = to_planes(observation.y @ h.conj()).flatten(-2)
        return Likelihood((weight * real_form(h.mH @ h)).unsqueeze(1), weight * matched)


def _apply(matrix: Float[Tensor, "D #T K K"], x: Float[Tensor, "D T K"]) -> Float[Tensor, "D T K"]:
    return (matrix * x.unsqueeze(-2)).sum(-1)
