"""The stage that holds the decoder."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_integer, check_number
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.receivers.detect import Detect, with_symbols

_USUAL_AGREEMENT = 0.9  # a decoder that succeeds may overrule a few LLRs that are too sure


class DecodeLayer(nn.Module):
    def __init__(self, iterations: int, prior_gain: float, feedback: float) -> None:
        super().__init__()
        self.iterations = iterations
        self.prior_gain = Scalar(check_number("prior_gain", prior_gain, 0))
        self.feedback = Scalar(check_number("feedback", feedback, 0))

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        if slot.layout.code is None:
            raise UsageError(
                "this receiver has a decoder inside, and the layout has no code: take the layout "
                "of a Pusch or of a coded SlotLink, or use layered_joint"
            )
        assert belief.llr is not None
        earlier = [slot.soft_bits] if slot.soft_bits else []  # only a `Pusch` has any
        added = slot.layout.code.extrinsic(belief.llr, self.iterations, *earlier).to(belief.llr)
        belief = replace(belief, prior=self.prior_gain() * _credible(added, belief.llr))
        return with_symbols(belief, slot, self.feedback())


@torch.no_grad()
def _credible(added: Float[Tensor, "D T M bits"], llr: Float[Tensor, "D T M bits"]) -> Tensor:
    """A decoder that fails on overconfident LLRs is sure of wrong bits, and so contradicts them.

    Two true soft bits of one bit have a product whose mean is its mean square.
    """
    soft = (added / 2).tanh()
    product = soft * (llr / 2).tanh()
    found, due = (each.sum((1, 3), keepdim=True) for each in (product, product.square()))
    trust = ((found + 1) / (_USUAL_AGREEMENT * due + 1)).clamp_min(0)
    return (2 * (trust * soft).atanh()).where(trust < 1, added)


class Decode(ChannelStage):
    """The decoder. Its extrinsic LLRs sharpen the soft symbols, and are later detectors' prior.

    Args:
        iterations: of the decoder, which passes on no gradient.
        prior_gain: a factor on its extrinsic LLRs.
        feedback: as in `Detect`.
    """

    follows = (Detect,)

    def __init__(
        self,
        first: bool,
        layers: int,
        iterations: int = 6,
        prior_gain: float = 0.8,
        feedback: float = 1.0,
    ) -> None:
        layer = DecodeLayer(check_integer("iterations", iterations), prior_gain, feedback)
        super().__init__(only_layer(layer, layers))
