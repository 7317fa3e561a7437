"""The stage that holds a detector, and the soft symbols that its LLRs give."""

from dataclasses import replace
from typing import Any

from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.errors import UsageError, check_choice, check_number, warn
from unfolded_bp.layers.channel.bursts import bursts
from unfolded_bp.layers.channel.elements import misfit_of
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.planes import power
from unfolded_bp.receivers.any_modulation import AnyModulation
from unfolded_bp.receivers.handover import handed_over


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
            x = layout.mixture.moments(llr.detach() if prior is None else (llr + prior).detach())[0]
            misfit = misfit_of(y.detach()[:, None], h.detach()[:, None], x[:, None])
            belief, rise = with_bursts(belief, slot, misfit, n0.detach())
            if rise is not None:
                own = d, _ = (rise > 1).nonzero(as_tuple=True)
                given = (each.expand(*rise.shape, *each.shape[2:]) for each in (y, h, n0 * rise))
                y, h, n0 = (each[own] for each in given)
                plan, prior = plan and plan[d, 0], None if prior is None else prior[own]
                llr = llr.index_put(own, detector(y, h, n0, plan, prior=prior))
        if slot.is_lost is not None:
            llr = llr * ~layout.at_data(slot.is_lost)[..., None, None]
        if layout.has_gaps:
            llr = llr * layout.at_data(slot.is_data[None])[..., None]
        return replace(belief, llr=llr)


def with_bursts(
    belief: SlotBelief, slot: Slot, misfit: Float[Tensor, "D T"], noise: Float[Tensor, "D #T"]
) -> tuple[SlotBelief, Float[Tensor, "D T"] | None]:
    """With more noise where the soft symbols leave more than `noise`, and any factor on that."""
    layout = slot.layout
    has_data = slot.is_data.any(-1)[None]
    rise = bursts(layout.on_grid(misfit / noise), has_data, slot.y.shape[-1])
    if rise is None or not ((rise := layout.at_data(rise)) > 1).any():
        return belief, None
    return replace(belief, excess=belief.with_excess(layout.on_grid((rise - 1) * noise))), rise


class Detect(ChannelStage):
    """A detector on the present estimate. Its soft symbols are the next stage's further pilots.

    Args:
        detector: whatever `load_detector` takes, or a `Detector`.
        stand_in: a quicker detector that takes its place while the receiver trains.
        error_gain: a factor on the channel's error, where that is added to the noise.
        feedback: a factor on the LLRs from which the soft symbols are made.
        recheck: whether to detect again with more noise in the elements that its soft symbols fit
            badly, as in a burst, or where the channel moves faster than its pilots show.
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

    def soft_output(self, belief: SlotBelief, prepared: Slot) -> SlotBelief:
        return with_symbols(belief, prepared, self.layers[0].feedback())  # type: ignore[operator]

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
