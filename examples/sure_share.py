"""A measure of your own: how many bits a detector or a receiver is sure of."""

from typing import Any

from torch import Tensor

from unfolded_bp.simulation.measures.measure import Measure, counted_bits


class SureShare(Measure):
    name, label = "sure_share", "Share of LLRs above 5"
    averaged_for = traced_for = ("detector", "receiver")

    def values(self, out: Any, batch: Any) -> Tensor:
        return counted_bits(out.llr.abs() > 5, batch)
