"""The training loss."""

from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_bp.detectors.detector import Readout

# Surer bits add nothing to the loss, and their gradients would be denormal numbers, which are slow.
_SURE = 25.0


def cross_entropy(llr: Float[Tensor, "*shape"], bits: Bool[Tensor, "*shape"]) -> Tensor:
    """Each bit's cross-entropy, in nats."""
    return softplus((llr * (1 - 2 * bits.to(llr.dtype))).clamp_min(-_SURE))


def layered_loss(
    readouts: list[Readout], bits: Bool[Tensor, "D T M bits"], earlier: int, weight: float
) -> Float[Tensor, ""]:
    """log(1 + a vector's cross-entropy) at the last layer, plus `weight` of it at `earlier` ones.

    The logarithm keeps a rare burst of errors from ruling the gradient.
    """
    *before, last = (
        cross_entropy(readout.llr, bits).sum((-2, -1)).log1p().mean()
        for readout in readouts[-1 - earlier :]
    )
    return last + weight * sum(before)
