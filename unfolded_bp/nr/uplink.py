"""The users of one slot together: from their blocks to the grid, and from LLRs to their blocks."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.coding.decoder import LARGEST_LLR, USUAL_ITERATIONS, Decoder
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.nr.gold import gold
from unfolded_bp.nr.grant import Allocation, Grant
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

    def after(self, earlier: "Block | None") -> "Block":
        """A block that has passed its CRC is never given up."""
        if earlier is None:
            return self
        bits = earlier.bits.where((earlier.crc & ~self.crc)[..., None], self.bits)
        return self._replace(bits=bits, crc=self.crc | earlier.crc)


class _Share(NamedTuple):
    """Neighbouring users that differ in their scrambling alone, and so are coded in one call."""

    users: slice
    streams: slice
    elements: Int[Tensor, " own"]  # among those with data
    matching: RateMatching
    scrambling: Bool[Tensor, "users G"]

    def of(self, llr: Llrs) -> Float[Tensor, "D users G"]:
        """Descrambled. A user's symbols go through its layers, and then through its elements."""
        own = llr[:, :, self.streams, : self.matching.bits_per_symbol].index_select(
            1, self.elements
        )
        words = own.unflatten(2, (-1, self.matching.layers)).transpose(1, 2).flatten(2)
        return self.flipped(words.float().clamp(-LARGEST_LLR, LARGEST_LLR))

    def flipped(self, llr: Float[Tensor, "D users G"]) -> Float[Tensor, "D users G"]:
        return llr * (1 - 2 * self.scrambling.to(llr.dtype))

    def put(self, words: Shaped[Tensor, "D users G"], whole: Shaped[Tensor, "D T M bits"]) -> None:
        bits = self.matching.bits_per_symbol
        own = by_element(words, len(self.elements), bits)
        whole[:, self.elements, self.streams, :bits] = own.to(whole.dtype)

    def combined(self, words: Float[Tensor, "D users G"], earlier: Earlier) -> SoftBits:
        soft = self.matching.recovered(words)
        for user, own in enumerate(earlier[self.users] if earlier else ()):
            if own is not None:
                soft = pad(soft, (0, max(0, own.shape[-1] - soft.shape[-1])))
                soft[:, user, :, : own.shape[-1]] += own
        return soft


class Uplink:
    """Grants in one grid, on one device. It is its layout's `code`.

    Streams are numbered user after user. `uplink_of` keeps the last few.
    """

    def __init__(
        self,
        grants: tuple[Grant, ...],
        allocation: Allocation,
        decoder: str = "fused",
        iterations: int = USUAL_ITERATIONS,
        device: str = "cpu",
    ) -> None:
        self.grants, self.allocation, self.device = grants, allocation, device
        self.decoder, self.iterations = decoder, iterations
        self.codes = [each.code for each in grants]
        self.owners = [user for user, each in enumerate(grants) for _ in range(each.layers)]
        pilots = np.zeros((*allocation.shape, len(self.owners)), np.complex64)
        is_data = np.zeros(pilots.shape, bool)
        for user, grant in enumerate(grants):
            own = *grant.allocation.within(allocation), self._streams(user, user + 1)
            pilots[own], is_data[own] = grant.pilots, grant.is_data[..., None]
        with torch.inference_mode(False):  # an inference tensor could not enter a later training
            self.layout = SlotLayout(
                torch.from_numpy(pilots).to(device),
                torch.from_numpy(is_data),
                [grants[user].bits_per_symbol for user in self.owners],
                grants[0].spacing_khz,
                code=self,
            )

    def with_grants(self, grants: Sequence[Grant]) -> "Uplink":
        return uplink_of(tuple(grants), self.allocation, self.decoder, self.iterations, self.device)

    def encode(self, blocks: Sequence[Bool[Tensor, "D A"]]) -> Bool[Tensor, "D T M bits"]:
        """The scrambled bits in the elements with data, from a block for each user."""
        bits = blocks[0].new_zeros(len(blocks[0]), *self.layout.carries.shape)
        for share in self._shares:
            code, own = share.matching.code, torch.stack(list(blocks[share.users]), 1)
            buffer = code.ldpc.encode(code.segmented(own), share.matching.reach)
            share.put(share.matching.selected(buffer) ^ share.scrambling, bits)
        return bits

    def modulate(self, bits: Bool[Tensor, "D T M bits"]) -> Complex[Tensor, "D S F M"]:
        layout = self.layout
        return layout.on_grid(layout.mixture.modulate(bits)).where(layout.is_data, layout.pilots)

    @torch.no_grad()
    def decode(self, llr: Llrs, earlier: Earlier = None) -> list[Block]:
        """Each user's block, from these LLRs and the soft bits of any earlier transmissions."""
        blocks: list[Block] = []
        for share in self._shares:
            code, soft = share.matching.code, share.combined(share.of(llr), earlier)
            found = code.joined(Decoder(code.ldpc, self.decoder).message(soft, self.iterations))
            by_user = zip(*(each.unbind(1) for each in (*found, soft)), strict=True)
            blocks += (Block(code, *each) for each in by_user)
        return blocks

    @torch.no_grad()
    def extrinsic(self, llr: Llrs, iterations: int, earlier: Earlier = None) -> Llrs:
        """What the code, a bit's repetitions and its earlier transmissions add to its LLR."""
        added = torch.zeros_like(llr)
        for share in self._shares:
            matching, words = share.matching, share.of(llr)
            soft = share.combined(words, earlier)
            by_code = Decoder(matching.code.ldpc, self.decoder).extrinsic(soft, iterations)
            own = matching.selected(by_code) + (matching.selected(soft) - words)
            share.put(share.flipped(own), added)
        return added

    @cached_property
    def _shares(self) -> list[_Share]:
        def kind(user: int) -> tuple[RateMatching, bytes]:
            return self.grants[user].rate_matching, is_data[:, self.owners.index(user)].tobytes()

        shares, is_data = [], self.layout.at_data(self.layout.is_data[None])[0].cpu().numpy()
        for (matching, _), members in groupby(range(len(self.grants)), kind):
            users = list(members)
            seeds = [2**15 * self.grants[u].rnti + self.grants[u].data_id for u in users]
            scrambling = gold(seeds, matching.symbols * matching.layers * matching.bits_per_symbol)
            streams = self._streams(users[0], users[-1] + 1)
            elements, scrambled = (
                torch.from_numpy(each).to(self.device)
                for each in (np.flatnonzero(is_data[:, streams.start]), scrambling)
            )
            shares.append(
                _Share(slice(users[0], users[-1] + 1), streams, elements, matching, scrambled)
            )
        return shares

    def _streams(self, first_user: int, stop: int) -> slice:
        return slice(*(sum(user < end for user in self.owners) for end in (first_user, stop)))


uplink_of = lru_cache(maxsize=32)(Uplink)


def by_element(words: Shaped[Tensor, "D users G"], elements: int, bits: int) -> Llrs:
    """The layer mapping of TS 38.211, 6.3.1.3, for users that are alike."""
    return words.unflatten(2, (elements, -1, bits)).transpose(1, 2).flatten(2, 3)
