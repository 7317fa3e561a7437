"""A first look at the pilots, before any channel is fitted: noise, offsets and gains."""

from dataclasses import replace

import torch
from torch import nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.basis import LEAST_N0
from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.peaks import peaks
from unfolded_bp.layers.channel.quiet import Quiet, beyond_the_usual, outside_the_signal, quiet_of
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.planes import power

_HINT_FACTOR = 2.0  # a given n0 counts within this factor of the slot's own
_UNSEEN_N0 = 0.1  # of the received power, where data covers every pilot


class SurveyLayer(nn.Module):
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        return surveyed(belief, slot)


class Survey(ChannelStage):
    """Finds the noise and its colour, and each stream's gain and offsets, for `Wiener` to go on.

    After it, a given `n0` is only a hint, and layers on the pilots may lower it as well.
    """

    finds_n0, has_channel = True, False

    def __init__(self, first: bool, layers: int) -> None:
        if not first:
            raise UsageError("a Survey comes before all other stages")
        super().__init__(only_layer(SurveyLayer(), layers))


@torch.no_grad()
def surveyed(belief: SlotBelief, slot: Slot) -> SlotBelief:
    if slot.layout.subcarrier_spacing_khz is None:
        return SlotBelief.at_first(replace(slot, n0=outside_the_signal(slot)))
    place = slot.layout, slot.y.device, slot.y.dtype
    found = _by(quiet_of(*place), belief, slot)
    assert found.ramp is not None
    # A stream that is far off in time was heard in those mixes.
    if any(moved := unanimous(beyond_the_usual(found.ramp.delay))):
        return _by(quiet_of(*place, tuple(moved)), belief, slot)
    return found


def _by(quiet: Quiet, belief: SlotBelief, slot: Slot) -> SlotBelief:
    white = slot.y
    if quiet.mixes.numel():
        n0, colour = quiet.noise(slot.y)
        white = white if colour is None else colour.whitened(white[..., None])[..., 0]
        left = power(quiet.of(white)).mean(-1).sum((1, 2, 3)) / quiet.samples.sum()
    else:
        n0, colour = _UNSEEN_N0 * power(slot.y).mean((1, 2, 3)), None
        left = n0
    if slot.is_told_n0:
        n0 = slot.n0.clamp(n0 / _HINT_FACTOR, n0 * _HINT_FACTOR)
    n0 = n0.clamp_min(LEAST_N0)
    ramp, gains = peaks(white, slot, torch.maximum(left, n0))
    return replace(
        belief, n0=n0, surveyed_n0=n0, colour=colour, ramp=ramp, error=gains[:, None, None]
    )
