"""Named means of an answer, or of a layer's readout. A new one is one entry of `MEASURES`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_bp.planes import power


class Measure(NamedTuple):
    label: str
    figure: str  # its tag among TensorBoard's images
    values: Callable[[Any, Any], Float[Tensor, "D ..."]]  # of a readout and its batch

    def by_drop(self, readout: Any, batch: Any) -> list[float]:
        return self.values(readout, batch).flatten(1).double().mean(1).tolist()


def _of_bits(values: Tensor, batch: Any) -> Tensor:
    return values if batch.counted is None else values[:, batch.counted.bits]


def _channel_errors(out: Any, batch: Any) -> Tensor:
    """Of the streams that are counted, in their own bands."""
    errors = power(out.h - batch.h)
    if batch.counted is None:
        return errors
    return errors.mean((1, 3))[:, batch.layout.is_data.any(0) & batch.counted.bits.any(-1).any(0)]


MEASURES = {
    "ber": Measure(
        "Bit error rate",
        "convergence",
        lambda out, batch: _of_bits((out.llr > 0) != batch.bits, batch),
    ),
    "replica_mse": Measure(
        "Replica MSE", "convergence_mse", lambda out, batch: power(out.mean - batch.x)
    ),
    "cross_entropy": Measure(
        "Cross-entropy (nats a bit)",
        "convergence_cross_entropy",
        lambda out, batch: _of_bits(softplus(out.llr.where(~batch.bits, -out.llr)), batch),
    ),
    "channel_mse": Measure("Channel MSE", "convergence_channel", _channel_errors),
}
