"""Approximate message passing, as in LAMA (Jeon, Ghods, Maleki, Studer, ISIT 2015).

With x and w the replicas and their mean variance, from x = 0, w = 1 and no old residual:

    r = y - H x + (M / N) (w / t) r        t = N0 + (M / N) w        u = x + H^H r

u is taken for x plus Gaussian noise of variance t. That holds for large i.i.d. channels; on
correlated, small or fully loaded ones the error rate has a floor.
"""

from torch import nn

from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import to_planes


class AmpLayer(nn.Module):
    """One iteration. The memory is the residual r and the variance t."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation

    def forward(self, belief: Belief, observation: Observation) -> Belief:
        antennas, users = observation.h.shape[1:]
        x, variance = self.constellation.moments(belief.q, belief.p)
        interference = variance.sum((-2, -1)).unsqueeze(-1) / antennas  # (M / N) w
        r = observation.residual(x)
        if belief.memory is not None:
            old_r, old_t = belief.memory
            r = r + interference / old_t * old_r
        t = observation.n0 + interference
        p = (1 / t).unsqueeze(-1).expand(-1, -1, 1, users)
        return Belief(p * (x + to_planes(r @ observation.h.conj())), p, (r, t))


class Amp(Stage):
    """AMP iterations with one variance for all users, and no damping."""

    needs_weak_correlation = True

    def __init__(self, constellation: Constellation, first: bool, layers: int) -> None:
        super().__init__(AmpLayer(constellation) for _ in range(layers))
