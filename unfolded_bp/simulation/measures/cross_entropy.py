"""The bits' cross-entropy, which unlike their errors also judges the size of the LLRs."""

from typing import Any

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_bp.simulation.measures.measure import Measure, counted_bits


class CrossEntropy(Measure):
    name, label = "cross_entropy", "Cross-entropy (nats a bit)"
    averaged_for = traced_for = ("receiver",)

    def values(self, out: Any, batch: Any) -> Float[Tensor, "D ..."]:
        return counted_bits(softplus(out.llr.where(~batch.bits, -out.llr)), batch)
