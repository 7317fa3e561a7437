"""A first look at the pilots, before any channel is fitted: noise, offsets and gains."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.antennas import with_sound_antennas
from unfolded_bp.layers.channel.basis import LEAST_N0
from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.leak import without_leak
from unfolded_bp.layers.channel.notches import without_notches
from unfolded_bp.layers.channel.peaks import peaks
from unfolded_bp.layers.channel.quiet import Quiet, beyond_the_usual, outside_the_signal, quiet_in
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.planes import power

_HINT_FACTOR = 2.0  # a given n0 counts within this factor of the slot's own
_STRONG = 0.25  # of N0
_UNSEEN_N0 = 0.1  # of the received power, where data covers every pilot


class SurveyLayer(nn.Module):
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        return surveyed(belief, slot)


class Survey(ChannelStage):
    """Finds the noise and its colour, and each stream's gain and offsets, for `Wiener` to go on.

    Before that it erases notches and spurs, mends an array with dead or unequal antennas, and takes
    out the leak between subcarriers that a frequency offset causes.

    After it, a given `n0` is only a hint, and layers on the pilots may lower it as well.
    """

    finds_n0, has_channel = True, False

    def __init__(self, first: bool, layers: int) -> None:
        if not first:
            raise UsageError("a Survey comes before all other stages")
        super().__init__(only_layer(SurveyLayer(), layers))

    def front_end(self, slot: Slot) -> Slot:
        return without_leak(with_sound_antennas(without_notches(slot)))


@torch.no_grad()
def surveyed(belief: SlotBelief, slot: Slot) -> SlotBelief:
    if slot.layout.subcarrier_spacing_khz is None:
        return SlotBelief.at_first(replace(slot, n0=outside_the_signal(slot)))
    found = _by(quiet_in(slot), belief, slot)
    assert found.ramp is not None
    # A strong stream that is far off in time was heard in those mixes, and perhaps whitened away.
    is_strong = found.error[:, 0, 0] > _STRONG * found.n0[:, None]
    is_strong |= found.interference[:, None] > found.n0[:, None]
    if any(moved := unanimous(beyond_the_usual(found.ramp.delay) * is_strong)):
        return _by(quiet_in(slot, tuple(moved)), belief, slot)
    return found


def _by(quiet: Quiet, belief: SlotBelief, slot: Slot) -> SlotBelief:
    white, excess = slot.y, slot.lost_noise
    if quiet.samples:
        n0, colour, left, in_bursts = quiet.noise(slot.y)
        white = white if colour is None else colour.whitened(white[..., None])[..., 0]
        if in_bursts is not None:
            rise = 1 + in_bursts / left.view(-1, 1, 1).clamp_min(LEAST_N0)
            white = white * rise.rsqrt()[..., None]
            excess = in_bursts if excess is None else excess + in_bursts
    else:
        n0, colour = _UNSEEN_N0 * power(slot.y).mean((1, 2, 3)), None
        left = n0
    if slot.is_told_n0:
        n0 = slot.n0.clamp(n0 / _HINT_FACTOR, n0 * _HINT_FACTOR)
    n0 = n0.clamp_min(LEAST_N0)
    ramp, gains, fades = peaks(white, slot, torch.maximum(left, n0))
    found: dict[str, Any] = {"colour": colour, "excess": excess, "ramp": ramp, "reads_tones": False}
    belief = replace(belief, n0=n0, surveyed_n0=n0, error=gains[:, None, None], **found)
    return replace(belief, surveyed_noise=n0 + belief.interference, fades=fades)
