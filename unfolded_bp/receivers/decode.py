"""The stage that holds the decoder."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_integer, check_number
from unfolded_bp.layers.channel.elements import residual_of
from unfolded_bp.layers.channel.residuals import of_doubtful_symbols
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.nr.code import SlotCode
from unfolded_bp.planes import energy_of
from unfolded_bp.receivers.detect import Detect, with_bursts, with_symbols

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
        llr = belief.llr
        assert llr is not None
        if isinstance(code := slot.layout.code, SlotCode):
            added, passed = code.extrinsic_and_blocks(llr, self.iterations, slot.soft_bits)
            belief = replace(belief, passed=passed)
        else:
            added = code.extrinsic(llr, self.iterations)
        prior = self.prior_gain() * _credible(added.to(llr), llr)
        return _without_the_unfit(
            with_symbols(replace(belief, prior=prior), slot, self.feedback()), slot
        )


@torch.no_grad()
def _without_the_unfit(belief: SlotBelief, slot: Slot) -> SlotBelief:
    """An element that holds other symbols than the code says must not serve as their pilot."""
    if (layout := slot.layout).subcarrier_spacing_khz is None:
        return belief
    residual = residual_of(slot.y, belief.h, belief.x).view_as(slot.y)
    if belief.colour is not None:
        residual = belief.colour.whitened(residual[..., None])[..., 0]
    noise = belief.with_excess(
        belief.n0.view(-1, 1, 1) + belief.heard_error(slot.layout) + of_doubtful_symbols(belief)
    )
    misfit = layout.at_data(energy_of(residual)) / residual.shape[-1]
    return with_bursts(belief, slot, misfit, layout.at_data(noise))[0]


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
