"""Approximate message passing, as in LAMA (Jeon, Ghods, Maleki, Studer, ISIT 2015).

With x and w the replicas and their mean variance, from x = 0, w = 1 and no old residual:

    r = y - H x + (M / N) (w / t) r        t = N0 + (M / N) w        u = x + H^H r

u is taken for x plus Gaussian noise of variance t. That holds for large i.i.d. channels; on
correlated, small or fully loaded ones the error rate has a floor.
"""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import to_planes


class WeightedObservation(NamedTuple):
    seen: Observation
    weights: Float[Tensor, "D 1 M"]  # 1 / N for each user, and 0 for an idle one


class AmpLayer(nn.Module):
    """One iteration. The memory is the residual r and the variance t."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation

    def forward(self, belief: Belief, model: WeightedObservation) -> Belief:
        seen, weights = model
        x, variance = self.constellation.moments(belief.q, belief.p)
        interference = (variance.sum(-2) * weights).sum(-1, keepdim=True)  # (M / N) w
        r = seen.residual(x)
        if belief.memory is not None:
            old_r, old_t = belief.memory
            r = r + interference / old_t * old_r
        t = seen.n0 + interference
        p = ((weights > 0) / t).unsqueeze(-2)
        return Belief(p * (x + to_planes(r @ seen.h.conj())), p, (r, t))


class Amp(Stage):
    """AMP iterations with one variance for all users, and no damping."""

    least_rank_share, needs_equal_powers = 0.7, True

    def __init__(self, constellation: Constellation, first: bool, layers: int) -> None:
        super().__init__(AmpLayer(constellation) for _ in range(layers))

    def prepare(self, observation: Observation) -> WeightedObservation:
        return WeightedObservation(
            observation.without_idle(), ~observation.idle() / observation.sizes_in_use[0]
        )
