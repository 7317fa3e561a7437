"""What one user sends in one slot, with nothing left to a default."""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from unfolded_bp.errors import UsageError
from unfolded_bp.nr.dmrs import Dmrs
from unfolded_bp.nr.sizes import MOST_COUNTED_ELEMENTS
from unfolded_bp.nr.transport import RateMatching, TransportCode


class Allocation(NamedTuple):
    """A slot's symbols by a carrier's resource blocks."""

    symbols: range
    prbs: range

    @classmethod
    def around(cls, parts: Iterable["Allocation"]) -> "Allocation":
        """The smallest that holds them all."""
        axes = zip(*parts, strict=True)
        return cls(*(range(min(r.start for r in own), max(r.stop for r in own)) for own in axes))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.symbols), 12 * len(self.prbs)

    def overlaps(self, other: "Allocation") -> bool:
        return all(a.start < b.stop and b.start < a.stop for a, b in zip(self, other, strict=True))

    def within(self, whole: "Allocation") -> tuple[slice, slice]:
        """Its symbols and subcarriers in the grid of `whole`."""
        symbol, prb = self.symbols.start - whole.symbols.start, self.prbs.start - whole.prbs.start
        return slice(symbol, symbol + self.shape[0]), slice(12 * prb, 12 * prb + self.shape[1])


class Grant(NamedTuple):
    """A plain value. `Pusch` makes one for each user.

    Attributes:
        pilots_from: the resource block at which the pilots' sequence begins, counted like those of
            the allocation. By the standard that is point A.
        rate: that of the MCS. One that is reserved for retransmissions has none.
        tbs, base_graph: None where such an MCS leaves them to the block's first transmission.
    """

    allocation: Allocation
    spacing_khz: int
    slot_number: int
    dmrs: Dmrs
    pilots_from: int
    rnti: int
    data_id: int
    bits_per_symbol: int
    rate: Fraction | None
    tbs: int | None = None
    base_graph: int | None = None
    rv: int = 0
    tbs_lbrm: int | None = None
    slot_symbols: int = 14

    @property
    def layers(self) -> int:
        return len(self.dmrs.ports)

    @property
    def is_data(self) -> Bool[np.ndarray, "S F"]:
        return np.tile(self.dmrs.is_data(self.allocation.symbols), len(self.allocation.prbs))

    @property
    def pilots(self) -> Complex[np.ndarray, "S F layers"]:
        """Before any precoding: the channel then holds the precoder."""
        symbols, prbs = self.allocation
        counted = range(prbs.start - self.pilots_from, prbs.stop - self.pilots_from)
        grid = np.zeros((*self.allocation.shape, self.layers), np.complex64)
        rows = [each - symbols.start for each in self.dmrs.symbols]
        grid[rows] = self.dmrs.pilots(self.slot_symbols * self.slot_number, counted)
        return grid

    @property
    def data_in_a_prb(self) -> int:
        return int(self.dmrs.is_data(self.allocation.symbols).sum())

    @property
    def information_bits(self) -> Fraction:
        """N_info, from which the block size follows."""
        assert self.rate is not None
        elements = min(MOST_COUNTED_ELEMENTS, self.data_in_a_prb) * len(self.allocation.prbs)
        return elements * self.rate * self.bits_per_symbol * self.layers

    @property
    def code(self) -> TransportCode:
        if self.tbs is None or self.base_graph is None:
            raise UsageError(
                f"the mcs of RNTI {self.rnti} is one for retransmissions, which names no block "
                "size: give the earlier transmission, or its tbs and base_graph"
            )
        return TransportCode(self.tbs, self.base_graph)

    @property
    def rate_matching(self) -> RateMatching:
        symbols = self.data_in_a_prb * len(self.allocation.prbs)
        sent = symbols, self.layers, self.bits_per_symbol
        return RateMatching(self.code, *sent, self.rv, self.tbs_lbrm)

    def resending(self, code: TransportCode) -> "Grant":
        """As a retransmission of a block with this code."""
        if self.tbs not in (None, code.bits):
            raise UsageError(
                f"RNTI {self.rnti} has a block of {self.tbs} bits, so it cannot retransmit one of "
                f"{code.bits}: give that as tbs, or mark this block as a new one"
            )
        return self._replace(tbs=code.bits, base_graph=code.base_graph)
