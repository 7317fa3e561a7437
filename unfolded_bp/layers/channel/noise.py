"""The noise power of a slot, where the caller does not give it."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.layers.channel.wiener import Wiener
from unfolded_bp.planes import power

_ROUNDS = 5
_LOWEST = 1e-6  # of the received power


@torch.no_grad()
def estimated_n0(slot: Slot) -> Float[Tensor, " D"]:
    """From what no channel could have made of the pilots. The noise is taken as white."""
    slot = replace(slot, y=slot.y.to(torch.complex128))
    if slot.layout.subcarrier_spacing_khz is None:
        return _outside_the_signal(slot).to(slot.n0.dtype)
    received = power(slot.y).mean((1, 2, 3)).clamp_min(_LOWEST)
    # These layers raise an n0 that is too low, and never lower one.
    low = replace(slot, n0=_LOWEST * received)
    belief, stage = SlotBelief.at_first(low), Wiener(True, _ROUNDS).to(slot.y.device)
    *_, last = stage(replace(belief, n0=0.1 * received), stage.prepare(belief, low))
    return last.n0.to(slot.n0.dtype)


def _outside_the_signal(slot: Slot) -> Float[Tensor, " D"]:
    """Over a constant channel, y has the rank of the streams, and their pilots are known."""
    y, pilots = slot.y.flatten(1, 2), slot.pilots.flatten(0, 1).to(slot.y.dtype)
    (elements, antennas), streams = y.shape[1:], pilots.shape[1]
    alone = (pilots.any(-1) & ~slot.is_data.flatten(0, 1).any(-1)).nonzero()[:, 0]
    by_rank = max(0, antennas - streams) * max(0, elements - streams)
    by_pilots = antennas * max(0, len(alone) - streams)
    if by_rank > by_pilots:
        return torch.linalg.svdvals(y)[:, streams:].square().sum(1) / by_rank
    if not by_pilots:
        raise UsageError(
            "the noise cannot be told from the signal without more antennas or more pilots than "
            "streams: give n0"
        )
    span = torch.linalg.qr(pilots[alone]).Q
    return power(y[:, alone] - span @ (span.mH @ y[:, alone])).sum((1, 2)) / by_pilots
