"""A last, monotone map of the LLRs. It changes their confidence and never a decision."""

from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.scalar import Scalar


class Calibration(nn.Module):
    """Multiplies LLRs by `gain`, and lets them grow only as a square root beyond `knee`.

    An iterative detector that settles on a wrong answer is sure of it, so large LLRs are wrong
    more often than they claim.
    """

    def __init__(self, gain: float = 1.0, knee: float = 1000.0) -> None:
        super().__init__()
        self.gain, self.knee = Scalar(gain), Scalar(knee)

    def forward(self, llr: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
        llr = self.gain() * llr
        return llr * (1 + (llr / self.knee()).square()).rsqrt().sqrt()


def calibrated(
    llr: Float[Tensor, "*shape"], calibration: Calibration | None
) -> Float[Tensor, "*shape"]:
    return llr if calibration is None else calibration(llr)
