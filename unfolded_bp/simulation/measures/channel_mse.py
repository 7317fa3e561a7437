"""The squared error of a receiver's channel, for the counted streams in their own bands."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.planes import power
from unfolded_bp.simulation.measures.measure import Measure


class ChannelError(Measure):
    name, label, figure = "channel_mse", "Channel MSE", "convergence_channel"
    averaged_for = traced_for = ("receiver",)

    def values(self, out: Any, batch: Any) -> Float[Tensor, "D ..."]:
        errors = power(out.h - batch.h)
        if batch.counted is None:
            return errors
        is_counted = batch.layout.is_data.any(0) & batch.counted.bits.any(-1).any(0)
        return errors.mean((1, 3))[:, is_counted]
