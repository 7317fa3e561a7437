"""Never behind a plainer receiver: where that explains a slot better, or decodes it, it counts."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from unfolded_bp.layers.channel.least_squares import InseparableError
from unfolded_bp.nr.code import Block
from unfolded_bp.receivers.reception import Reception

_LEAST_EVIDENCE = 5.0  # in nats


def with_fallbacks(own: Reception, plainer: Sequence[Any]) -> Reception:
    """In doubtful slots, each stream is that of the receiver whose symbols fit best."""
    if not plainer or not len(slots := own.is_doubtful.nonzero()[:, 0]):
        return own
    # A receiver that takes all for noise has an evidence of 0, and must not win by that.
    best = own.evidence[slots].clamp_min(0)
    best = best + best.sqrt() + _LEAST_EVIDENCE
    for other in _receptions(plainer, own, slots):
        own.take(other, slots, other.evidence > best)
        best = best.maximum(other.evidence)
    return own


@torch.no_grad()
def blocks_of(reception: Reception, plainer: Sequence[Any]) -> list[Block]:
    """Each user's transport block. One that passes its CRC in any decoder is never given up.

    Those that fail are tried with the plainer receivers, in slots that are doubtful or fade fast.
    Elsewhere those would save next to none.
    """
    layout, llr = reception.call.layout, reception.by_slot(reception.llr)
    earlier = reception.call.soft_bits
    blocks = layout.code.decode(layout.at_data(llr), earlier)
    for part, passed in reception.passed:
        blocks = [own.with_passed(part, *each) for own, each in zip(blocks, passed, strict=True)]

    may_be_wrong = bool(plainer) and reception.is_doubtful | reception.fades

    def has_failed() -> Bool[Tensor, "D users"]:
        return ~torch.stack([each.crc for each in blocks], 1)

    def failing() -> Int[Tensor, " some"]:
        return (has_failed().any(1) & may_be_wrong).nonzero()[:, 0]

    def tried(llr: Tensor, slots: Int[Tensor, " some"]) -> list[Block]:
        own = earlier and [None if each is None else each[slots] for each in earlier]
        found = layout.code.decode(layout.at_data(llr), own, has_failed()[slots])
        return [a.with_passed(slots, b.bits, b.crc) for a, b in zip(blocks, found, strict=True)]

    if reception.own_llr is not None and len(slots := failing()):
        blocks = tried(reception.own_llr[slots], slots)
    for receiver in plainer:
        if len(slots := failing()):
            for other in _receptions([receiver], reception, slots):
                blocks = tried(other.llr, slots)
    return blocks


def _receptions(
    plainer: Sequence[Any], own: Reception, slots: Int[Tensor, " some"]
) -> Iterator[Reception]:
    """One that finds no N0 of its own is told that of `own`, with the interference."""
    call = own.call
    for receiver in plainer:
        n0 = call.n0 if receiver.stack[0].finds_n0 else own.by_slot(own.n0 + own.interference)
        try:
            yield receiver(call.y[slots], call.layout, None if n0 is None else n0[slots].detach())
        except InseparableError:
            continue
