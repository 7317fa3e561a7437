"""The stage that holds a detector, and the soft symbols that its LLRs give."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.errors import UsageError, check_choice, check_number, warn
from unfolded_bp.layers.channel.elements import misfit_of
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.planes import power
from unfolded_bp.receivers.any_modulation import AnyModulation
from unfolded_bp.receivers.handover import handed_over

_USUAL_MISFIT = 1.5  # over the assumed noise: what right decisions seldom leave in an OFDM symbol


class DetectLayer(nn.Module):
    def __init__(
        self,
        detector: AnyModulation,
        stand_in: AnyModulation | None,
        error_gain: float,
        feedback: float,
        recheck: bool,
    ) -> None:
        super().__init__()
        self.detector, self.stand_in, self.backend = detector, stand_in, "auto"
        self.recheck = check_choice("value of recheck", recheck, (True, False))
        self.error_gain = Scalar(check_number("error_gain", error_gain, 0))
        self.feedback = Scalar(check_number("feedback", feedback, 0))

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        held = self.stand_in if self.training and self.stand_in else self.detector
        if held is self.stand_in and any(p.requires_grad for p in self.detector.parameters()):
            warn("a detector with a stand_in does not learn: set stand_in to null to train it")
        detector, layout = held(slot, self.backend), slot.layout
        y, h, n0 = handed_over(belief, slot, self.error_gain())
        plan = _plan(belief, slot) if detector.uses_plan else None
        prior = belief.prior if held.takes_prior else None
        llr = detector(y, h, n0, plan, prior=prior)
        if self.recheck and layout.subcarrier_spacing_khz is not None:
            excess = (
                _misfit(y, h, n0, llr if prior is None else llr + prior, layout) / _USUAL_MISFIT
            )
            if (excess > 1).any():
                llr = detector(y, h, n0 * excess.clamp_min(1), plan, prior=prior)
        if layout.has_gaps:
            llr = llr * layout.at_data(slot.is_data[None])[..., None]
        return with_symbols(replace(belief, llr=llr), slot, self.feedback())


@torch.no_grad()
def _misfit(
    y: Complex[Tensor, "D T N"],
    h: Complex[Tensor, "D #T N M"],
    n0: Float[Tensor, "D #T"],
    llr: Float[Tensor, "D T M bits"],
    layout: SlotLayout,
) -> Float[Tensor, "D T"]:
    """The power that the soft symbols leave of y, over N0, as a mean in each OFDM symbol."""
    x = layout.mixture.moments(llr)[0]
    left = layout.on_grid(misfit_of(y[:, None], h[:, None], x[:, None]) / n0)
    counts = layout.is_data.any(-1).sum(1, keepdim=True).clamp_min(1).to(left)
    return layout.at_data((left.sum(2, keepdim=True) / counts).expand_as(left))


class Detect(ChannelStage):
    """A detector on the present estimate. Its soft symbols are the next stage's further pilots.

    Args:
        detector: whatever `load_detector` takes, or a `Detector`.
        stand_in: a quicker detector that takes its place while the receiver trains.
        error_gain: a factor on the channel's error, where that is added to the noise.
        feedback: a factor on the LLRs from which the soft symbols are made.
        recheck: whether to detect again with more noise in the OFDM symbols that its soft symbols
            fit badly, as where the channel moves faster than its pilots show.
    """

    def __init__(
        self,
        first: bool,
        layers: int,
        detector: Any,
        stand_in: Any = None,
        error_gain: float = 1.0,
        feedback: float = 1.0,
        recheck: bool = False,
    ) -> None:
        if first:
            raise UsageError("a detector needs a channel: put a stage such as Wiener before it")
        held = AnyModulation(detector), None if stand_in is None else AnyModulation(stand_in)
        super().__init__(only_layer(DetectLayer(*held, error_gain, feedback, recheck), layers))

    @property
    def detectors(self) -> dict[str, AnyModulation]:
        """By the name of their option."""
        return {
            k: each
            for k, each in self.layers[0].named_children()
            if isinstance(each, AnyModulation)
        }


def with_symbols(belief: SlotBelief, slot: Slot, gain: Tensor) -> SlotBelief:
    assert belief.llr is not None
    layout = slot.layout
    llr = belief.llr if belief.prior is None else belief.llr + belief.prior
    mean, variance = layout.mixture.moments(gain * llr)
    x = slot.pilots + slot.is_data * layout.on_grid(mean)
    return replace(belief, x=x, variance=slot.is_data * layout.on_grid(variance))


def _plan(belief: SlotBelief, slot: Slot) -> BeamPlan:
    """One for the whole slot: by the covariance, as in the paper, or by the estimate."""
    if slot.covariance is not None:
        return BeamRule().from_covariance(slot.covariance.detach())[:, None]
    return BeamRule().from_powers(power(dft(belief.h, -2)).mean((1, 2)))[:, None]
