"""All users' codes in one slot: from their blocks to the elements' bits, and back from LLRs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.coding.decoder import LARGEST_LLR, Decoder
from unfolded_bp.nr.gold import gold
from unfolded_bp.nr.grant import Grant
from unfolded_bp.nr.transport import RateMatching, TransportCode

Llrs = Float[Tensor, "D T M bits"]
SoftBits = Float[Tensor, "*slots C n"]
Earlier = Sequence[SoftBits | None] | None  # for each user


class Block(NamedTuple):
    """One user's transport block in each slot, after all its transmissions so far.

    Attributes:
        soft_bits: the HARQ buffer: for each code block, the summed LLRs of its first n bits.
    """

    code: TransportCode
    bits: Bool[Tensor, "*slots A"]
    crc: Bool[Tensor, "*slots"]
    soft_bits: SoftBits

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Block":
        """With the same change to the slots' axes of each tensor."""
        return Block(self.code, *map(change, (self.bits, self.crc, self.soft_bits)))

    def with_passed(self, slots: Any, bits: Bool[Tensor, "some A"], crc: Tensor) -> "Block":
        """With those of another decoding of some slots that pass, where these do not."""
        if not (is_new := crc & ~self.crc[slots]).any():
            return self
        own_bits, own_crc = self.bits.clone(), self.crc.clone()
        own_bits[slots] = bits.where(is_new[..., None], self.bits[slots])
        own_crc[slots] |= crc
        return self._replace(bits=own_bits, crc=own_crc)

    def after(self, earlier: "Block | None") -> "Block":
        """A block that has passed its CRC is never given up."""
        return self if earlier is None else self.with_passed(..., earlier.bits, earlier.crc)


class _Share(NamedTuple):
    """Neighbouring users that differ in their scrambling alone, and so are coded in one call."""

    users: slice
    streams: slice
    elements: Int[Tensor, " own"] | slice  # among those with data
    matching: RateMatching
    scrambling: Bool[Tensor, "users G"]

    def of(self, llr: Llrs) -> Float[Tensor, "D users G"]:
        """Descrambled. A user's symbols go through its layers, and then through its elements."""
        own = llr[:, self.elements, self.streams, : self.matching.bits_per_symbol]
        words = own.unflatten(2, (-1, self.matching.layers)).transpose(1, 2).flatten(2)
        return self.flipped(words.float().clamp(-LARGEST_LLR, LARGEST_LLR))

    def flipped(self, llr: Float[Tensor, "D users G"]) -> Float[Tensor, "D users G"]:
        return llr * (1 - 2 * self.scrambling.to(llr.dtype))

    def put(self, words: Shaped[Tensor, "D users G"], whole: Shaped[Tensor, "D T M bits"]) -> None:
        bits = self.matching.bits_per_symbol
        own = by_element(words, self.matching.symbols, bits)
        whole[:, self.elements, self.streams, :bits] = own.to(whole.dtype)

    def combined(self, words: Float[Tensor, "D users G"], earlier: Earlier) -> SoftBits:
        soft = self.matching.recovered(words)
        for user, own in enumerate(earlier[self.users] if earlier else ()):
            if own is not None:
                soft = pad(soft, (0, max(0, own.shape[-1] - soft.shape[-1])))
                soft[:, user, :, : own.shape[-1]] += own
        return soft


class SlotCode:
    """The `code` of a `Pusch`'s layout.

    Args:
        is_data: which streams send in each of the elements with data.
    """

    def __init__(
        self,
        grants: tuple[Grant, ...],
        is_data: Bool[np.ndarray, "T M"],
        decoder: str,
        iterations: int,
        device: str,
    ) -> None:
        self.grants, self._is_data, self.device = grants, is_data, device
        self.decoder, self.iterations = decoder, iterations

    def encode(self, blocks: Sequence[Bool[Tensor, "D A"]]) -> Bool[Tensor, "D T M bits"]:
        """The scrambled bits in the elements with data, from a block for each user."""
        most = max(each.bits_per_symbol for each in self.grants)
        bits = blocks[0].new_zeros(len(blocks[0]), *self._is_data.shape, most)
        for share in self._shares:
            code, own = share.matching.code, torch.stack(list(blocks[share.users]), 1)
            buffer = code.ldpc.encode(code.segmented(own), share.matching.reach)
            share.put(share.matching.selected(buffer) ^ share.scrambling, bits)
        return bits

    @torch.no_grad()
    def decode(
        self, llr: Llrs, earlier: Earlier = None, wanted: Bool[Tensor, "D users"] | None = None
    ) -> list[Block]:
        """Each user's block, from these LLRs and the soft bits of any earlier transmissions.

        Blocks that are not `wanted` cost no time, and fail their CRC.
        """
        blocks: list[Block] = []
        for share in self._shares:
            code, soft = share.matching.code, share.combined(share.of(llr), earlier)
            decoder = Decoder(code.ldpc, self.decoder)
            if wanted is None:
                message = decoder.message(soft, self.iterations)
            else:
                message = soft.new_zeros(*soft.shape[:-1], code.ldpc.message_bits)
                if (own := wanted[:, share.users]).any():
                    message[own] = decoder.message(soft[own], self.iterations)
            by_user = zip(*(each.unbind(1) for each in (*code.joined(message), soft)), strict=True)
            blocks += (Block(code, *each) for each in by_user)
        return blocks

    @torch.no_grad()
    def extrinsic_and_blocks(
        self, llr: Llrs, iterations: int, earlier: Earlier = None
    ) -> tuple[Llrs, list[tuple[Bool[Tensor, "D A"], Bool[Tensor, " D"]]]]:
        """What the code, a bit's repetitions and its earlier transmissions add to its LLR.

        Also returns each user's block so far, and whether it passes its CRC.
        """
        added, blocks = torch.zeros_like(llr), list[tuple[Tensor, Tensor]]()
        for share in self._shares:
            matching, words = share.matching, share.of(llr)
            soft = share.combined(words, earlier)
            message, by_code = Decoder(matching.code.ldpc, self.decoder).both(soft, iterations)
            own = matching.selected(by_code) + (matching.selected(soft) - words)
            share.put(share.flipped(own), added)
            blocks += zip(*(each.unbind(1) for each in matching.code.joined(message)), strict=True)
        return added, blocks

    @cached_property
    def _shares(self) -> list[_Share]:
        grants, shares = self.grants, []
        firsts = list(accumulate((each.layers for each in grants), initial=0))

        def kind(user: int) -> tuple[RateMatching, bytes]:
            return grants[user].rate_matching, self._is_data[:, firsts[user]].tobytes()

        for (matching, _), members in groupby(range(len(grants)), kind):
            users = slice((own := list(members))[0], own[-1] + 1)
            streams = slice(firsts[users.start], firsts[users.stop])
            elements: Tensor | slice = slice(None)
            if not (is_own := self._is_data[:, streams.start]).all():
                elements = torch.from_numpy(np.flatnonzero(is_own)).to(self.device)
            seeds = [2**15 * each.rnti + each.data_id for each in grants[users]]
            bits = matching.symbols * matching.layers * matching.bits_per_symbol
            scrambling = torch.from_numpy(gold(seeds, bits)).to(self.device)
            shares.append(_Share(users, streams, elements, matching, scrambling))
        return shares


def by_element(words: Shaped[Tensor, "D users G"], elements: int, bits: int) -> Llrs:
    """The layer mapping of TS 38.211, 6.3.1.3, for users that are alike."""
    return words.unflatten(2, (elements, -1, bits)).transpose(1, 2).flatten(2, 3)
