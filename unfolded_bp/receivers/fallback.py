"""Never behind a plainer receiver: where that explains a slot better, or decodes it, it counts."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.least_squares import InseparableError
from unfolded_bp.nr.code import Block
from unfolded_bp.receivers.reception import Reception

_LEAST_EVIDENCE = 5.0  # in nats
_MOST_SAY = 0.5  # of a plainer receiver, since the layers have seen all that it has
# That say falls to 1 / e where its evidence lacks this share of the best, and these nats.
_LACKED_SHARE, _LACKED_NATS = 1 / 6, 16.0
_STEEPNESS = 4  # of its fall with the errors that it expects
_SURE, _MOST_OVERRULED, _FAINT = 10.0, 1.0, 1e-6  # sizes of LLRs


def with_fallbacks(own: Reception, plainer: Sequence[Any]) -> Reception:
    """In doubtful slots, each stream is that of the receiver whose symbols fit best."""
    if not plainer or not len(slots := own.is_doubtful.nonzero()[:, 0]):
        return own
    others, llr = _receptions(plainer, own, slots), own.by_slot(own.llr)[slots]
    own.spare_llrs = [(each, slots) for each in (llr, *(other.llr for other in others.values()))]
    # A receiver that takes all for noise has an evidence of 0, and must not win by that.
    best = own.fit.evidence[slots].clamp_min(0)
    best = best + best.sqrt() + _LEAST_EVIDENCE
    for other in others.values():
        own.take(other, slots, streams := other.fit.evidence > best)
        llr = other.llr.where(streams[:, None, None, :, None], llr)
        # Bits that were erased get its signs, with a size that no decoder notices.
        llr, best = llr.where(llr != 0, _FAINT * other.llr.sign()), best.maximum(other.fit.evidence)
    llr = _overruled(llr, own.fit.evidence[slots], others)
    own.llr = own.call.shaped(own.by_slot(own.llr).index_put((slots,), llr))
    return own


def _overruled(
    llr: Float[Tensor, "D S F M bits"], own: Float[Tensor, "D M"], others: dict[Any, Reception]
) -> Tensor:
    """A fit over the whole slot overlooks a few bad elements, as at the edge of a window.

    So each receiver turns the bits of which it is surer. It has little say if its evidence is
    clearly below the best, which may be the layers' `own`, or if it expects more errors of itself.
    A bit of which the layers and an earlier one are both sure stays.
    """
    best = torch.stack([own, *(each.fit.evidence for each in others.values())]).amax(0).clamp_min(0)
    is_open = torch.ones_like(llr, dtype=torch.bool)
    for receiver, other in others.items():
        evidence, trust = other.fit
        say = _MOST_SAY * ((evidence - best) / (_LACKED_SHARE * best + _LACKED_NATS)).exp()
        if not receiver.stack[0].finds_n0:  # it knows of no interferer, and may be sure of noise
            say = say * (evidence > 0)
        said = trust[:, :, None, :, None].to(llr) * other.llr
        ours, theirs = (
            ((-each.detach().abs()).sigmoid() * (said != 0)).sum((1, 2, 4), keepdim=True) + 1
            for each in (llr, said)
        )
        say = say[:, None, None, :, None].to(llr) * (ours / theirs).clamp_max(1) ** _STEEPNESS
        both = llr + say * said
        llr = both.clamp(-_MOST_OVERRULED, _MOST_OVERRULED).where(is_open & (both * llr < 0), llr)
        is_open = is_open & (said * llr.sign()).minimum(llr.abs()).lt(_SURE)
    return llr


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

    def has_failed() -> Bool[Tensor, "D users"]:
        return ~torch.stack([each.crc for each in blocks], 1)

    def spare_llrs() -> Iterator[tuple[Tensor, Int[Tensor, " some"]]]:
        yield from reception.spare_llrs
        for receiver in plainer:
            is_open = has_failed().any(1) & reception.fades & ~reception.is_doubtful
            if len(slots := is_open.nonzero()[:, 0]):
                for other in _receptions([receiver], reception, slots).values():
                    yield other.llr, slots

    for llr, held in spare_llrs():
        if len(slots := held[is_open := has_failed()[held].any(1)]):
            own = earlier and [None if each is None else each[slots] for each in earlier]
            found = layout.code.decode(layout.at_data(llr[is_open]), own, has_failed()[slots])
            pairs = zip(blocks, found, strict=True)
            blocks = [a.with_passed(slots, b.bits, b.crc) for a, b in pairs]
    return blocks


def _receptions(
    plainer: Sequence[Any], own: Reception, slots: Int[Tensor, " some"]
) -> dict[Any, Reception]:
    """One that finds no N0 of its own is told that of `own`."""
    call, found = own.call, {}
    for receiver in plainer:
        n0 = call.n0 if receiver.stack[0].finds_n0 else own.powers[0]
        told = None if n0 is None else n0[slots].detach()
        with suppress(InseparableError):
            found[receiver] = receiver(call.y[slots], call.layout, told)
    return found
