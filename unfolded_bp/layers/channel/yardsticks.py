"""Stages that are told what only a simulation knows: the channel, or its model's covariances."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_integer
from unfolded_bp.layers.channel.basis import (
    LEAST_N0,
    Basis,
    kronecker,
    leading,
    root_of,
    solve,
    working_type,
)
from unfolded_bp.layers.channel.colour import Colour
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.wiener import Memory, weight_of_pilots, with_channel
from unfolded_bp.layers.channel.windows import Windows

_LEAST = 1e-5  # of the largest eigenvalue, in the bases


class _Told(nn.Module):
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        truth, colour = _genie(slot, "the true channel"), None
        h = slot.channel_from(truth.h[slot.part])
        n0 = truth.true_n0[slot.part]
        if (others := truth.interference) is not None:
            others = others[slot.part].to(h.dtype) * n0.rsqrt().view(-1, 1, 1, 1, 1)
            covariance = others @ others.mH + torch.eye(h.shape[-2], device=h.device)
            colour = Colour.of(Windows(others.shape[2], 1), covariance)
        found = {"n0": (n0 / slot.scale.square()).to(slot.n0.dtype), "colour": colour}
        return replace(belief, h=h, error=torch.zeros_like(h.real[..., 0, :]), weight=None, **found)


class TrueChannel(ChannelStage):
    """The channel itself, with N0 and the channels of any interferers, which count as Gaussian."""

    finds_n0 = True

    def __init__(self, first: bool, layers: int) -> None:
        super().__init__(only_layer(_Told(), layers))


class LmmseLayer(nn.Module):
    def __init__(self, window: int) -> None:
        super().__init__()
        self.window = window

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        band, dtype = slot.y.shape[2], working_type(slot.y, slot.n0)
        windows = Windows.over(band, self.window)
        known = _genie(slot, "the covariances of the channel's model").covariances(windows.width)
        time, in_time = _span(known.time, dtype)
        frequency, in_frequency = _span(known.frequency, dtype)
        basis = Basis(time, frequency, windows if len(frequency) > 1 else Windows(band, band))
        root = kronecker(in_time, in_frequency) / slot.scale.view(-1, 1, 1, 1)
        weight = weight_of_pilots(belief, slot, belief.n0.clamp_min(LEAST_N0).view(-1, 1, 1))
        evidence = basis.evidence(slot.y, slot.pilots[None], weight)
        posterior, _ = solve(evidence, root, torch.ones_like(slot.n0))
        belief = replace(belief, weight=None, memory=Memory(basis, posterior))
        return with_channel(belief, posterior)


class Lmmse(ChannelStage):
    """The linear MMSE estimate from the pilots, by the model's covariances in time and frequency.

    Args:
        window: the subcarriers that are filtered together.
    """

    def __init__(self, first: bool, layers: int, window: int = 144) -> None:
        super().__init__(only_layer(LmmseLayer(check_integer("window", window, 12)), layers))


def _span(covariance: Complex[Tensor, "M R R"], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A basis for all streams, and the root of each one's covariance in it."""
    basis = leading(covariance.mean(0), _LEAST)
    return basis.to(dtype), root_of(basis.mH @ covariance @ basis / len(basis) ** 2)[None].to(dtype)


def _genie(slot: Slot, needed: str) -> Any:
    if slot.genie is None:
        raise UsageError(
            f"this receiver needs {needed}, so it exists in simulation only: evaluate it on a "
            "SlotLink, or give that link's batch as genie=batch"
        )
    return slot.genie
