"""The bit error rate after each layer. That of the output is counted, with an interval."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.simulation.measures.measure import Measure, counted_bits


class BitErrorRate(Measure):
    name, label, figure = "ber", "Bit error rate", "convergence"
    traced_for = ("detector", "receiver")

    def values(self, out: Any, batch: Any) -> Float[Tensor, "D ..."]:
        return counted_bits((out.llr > 0) != batch.bits, batch)
