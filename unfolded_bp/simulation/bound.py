"""The matched-filter bound: each user detected with all the others cancelled perfectly."""

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power, to_planes
from unfolded_bp.simulation.link import Batch


class Bound:
    """Stands beside the detectors in a simulation. It knows the true channel and the symbols."""

    def __init__(self, constellation: Constellation) -> None:
        self.constellation = constellation

    def __call__(self, batch: Batch) -> Float[Tensor, "D T M bits"]:
        h, n0 = batch.drops.h, batch.true_n0[:, None, None]
        p = power(h).sum(1, keepdim=True) / n0
        q = p * batch.x + (batch.y - batch.x @ h.mT) @ h.conj() / n0
        return self.constellation.llr(to_planes(q), p.unsqueeze(-2))
