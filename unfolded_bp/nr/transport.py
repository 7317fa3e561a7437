"""A transport block's CRC, code blocks and rate matching: TS 38.212, 6.2.1 to 6.2.6."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Shaped
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.coding.graph import LONGEST, LdpcCode
from unfolded_bp.errors import UsageError
from unfolded_bp.nr.crc import CRC16, CRC24A, CRC24B, Crc

# Table 5.4.2.1-2: where each redundancy version begins in a whole buffer, in units of Z.
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
_UNDECIDED = 1e-3  # the size of an LLR that rounding alone can give


class TransportCode(NamedTuple):
    """What all transmissions of a transport block share."""

    bits: int  # A, without the CRC
    base_graph: int

    @property
    def crc(self) -> Crc:
        return CRC24A if self.bits > 3824 else CRC16

    @property
    def blocks(self) -> int:
        """C, the number of code blocks. If there are several, each has a CRC of its own."""
        bits, longest = self.bits + self.crc.width, LONGEST[self.base_graph]
        return 1 if bits <= longest else math.ceil(bits / (longest - CRC24B.width))

    @property
    def ldpc(self) -> LdpcCode:
        share, rest = divmod(self.bits + self.crc.width, self.blocks)
        if rest or self.bits % 8:
            raise UsageError(
                f"no transport block of base graph {self.base_graph} has {self.bits} bits: tbs "
                "counts bits, without the CRC"
            )
        return LdpcCode.of(self.base_graph, share + CRC24B.width * (self.blocks > 1))

    def segmented(self, bits: Bool[Tensor, "*slots A"]) -> Bool[Tensor, "*slots C K"]:
        """The messages of its code blocks."""
        blocks = self.crc.attached(bits).unflatten(-1, (self.blocks, -1))
        return CRC24B.attached(blocks) if self.blocks > 1 else blocks

    def joined(
        self, llr: Float[Tensor, "*slots C K"]
    ) -> tuple[Bool[Tensor, "*slots A"], Bool[Tensor, "*slots"]]:
        """The block from the posteriors of those messages, and whether it passes its CRC."""
        bits = (llr > 0)[..., : (self.bits + self.crc.width) // self.blocks].flatten(-2)
        # Bits of which nothing is known are decided as zeros, and the CRC of zeros is right.
        is_heard = llr.amax((-2, -1)).abs() > _UNDECIDED
        return bits[..., : self.bits], self.crc.passes(bits) & is_heard


class RateMatching(NamedTuple):
    """One transmission of a block: each code block is read from a circular buffer (5.4.2).

    Attributes:
        symbols: the elements with data. Each has `bits_per_symbol` bits for each of `layers`.
        rv: the redundancy version, which says where the reading begins.
        tbs_lbrm: TBS_LBRM, if the buffer is limited.
    """

    code: TransportCode
    symbols: int
    layers: int
    bits_per_symbol: int
    rv: int = 0
    tbs_lbrm: int | None = None

    @property
    def buffer_bits(self) -> int:
        """N_cb, with the filler bits."""
        whole = self.code.ldpc.length
        return min(whole, 3 * self.tbs_lbrm // (2 * self.code.blocks)) if self.tbs_lbrm else whole

    @property
    def runs(self) -> list[tuple[int, int]]:
        """`(code blocks, E)`: the first ones may be an element shorter than the others."""
        each, longer = divmod(self.symbols, self.code.blocks)
        step = self.layers * self.bits_per_symbol
        runs = (self.code.blocks - longer, step * each), (longer, step * (each + 1))
        return [run for run in runs if run[0]]

    @property
    def start(self) -> int:
        """k0, in the buffer without fillers."""
        ldpc = self.code.ldpc
        columns = _STARTS[ldpc.base_graph][self.rv] * self.buffer_bits // ldpc.length
        return self._without_fillers(columns * ldpc.lifting)

    @property
    def reach(self) -> int:
        """How far the reading goes in that buffer before it ends or turns round."""
        return min(self._without_fillers(self.buffer_bits), self.start + self.runs[-1][1])

    def selected(self, buffer: Shaped[Tensor, "*slots C n"]) -> Shaped[Tensor, "*slots G"]:
        """Bit selection, interleaving and concatenation."""
        parts, start, reach = [], self.start, self.reach
        blocks = buffer[..., :reach].split([count for count, _ in self.runs], -2)
        for own, (_, length) in zip(blocks, self.runs, strict=True):
            read = own.tile(math.ceil((start + length) / reach))[..., start : start + length]
            parts.append(read.unflatten(-1, (self.bits_per_symbol, -1)).mT.flatten(-3))
        return torch.cat(parts, -1)

    def recovered(self, llr: Float[Tensor, "*slots G"]) -> Float[Tensor, "*slots C reach"]:
        """The transpose of `selected`: the LLRs of a bit that was repeated add up."""
        parts, start, reach = [], self.start, self.reach
        blocks = llr.split([count * length for count, length in self.runs], -1)
        for own, (count, length) in zip(blocks, self.runs, strict=True):
            read = own.unflatten(-1, (count, -1, self.bits_per_symbol)).mT.flatten(-2)
            turns = pad(read, (start, -(start + length) % reach)).unflatten(-1, (-1, reach))
            parts.append(turns.sum(-2))
        return torch.cat(parts, -2)

    def _without_fillers(self, place: int) -> int:
        ldpc = self.code.ldpc
        return place - min(max(place + 2 * ldpc.lifting - ldpc.message_bits, 0), len(ldpc.fillers))
