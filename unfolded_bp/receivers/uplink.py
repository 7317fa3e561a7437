"""The users of one slot, as Sionna's `PUSCHTransmitter`s describe them: their layout and code."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Complex, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.coding.transport import Llrs, TransportBlocks
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.tools import extras

_OUT_OF_SCOPE = {
    "HARQ": ("harq", "rv", "redundancy_version"),
    "transform precoding": ("transform_precoding",),
    "control information": ("uci", "control_information"),
    "the downlink": ("downlink", "pdsch"),
}


def in_scope(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options without those that switch off what is not built."""
    for what, keys in _OUT_OF_SCOPE.items():
        if asked := [key for key in keys if options.get(key)]:
            raise UsageError(f"{asked[0]} asks for {what}, which unfolded-bp does not receive")
    unbuilt = {key for keys in _OUT_OF_SCOPE.values() for key in keys}
    return {key: value for key, value in options.items() if key not in unbuilt}


class Grant(NamedTuple):
    """A transmitter, which may hold several users, and where its grid begins in the slot's."""

    transmitter: Any
    symbol: int = 0
    subcarrier: int = 0
    pilots: Complex[Tensor, "streams S F"] | None = None  # in place of its own

    @property
    def ends(self) -> tuple[int, int]:
        own = self.transmitter.resource_grid
        return self.symbol + own.num_ofdm_symbols, self.subcarrier + own.fft_size

    @property
    def encoder(self) -> Any:
        kind = extras.sionna("phy.nr", "a PUSCH slot").TBEncoder
        return next(each for each in self.transmitter.modules() if isinstance(each, kind))

    def in_slot(self, grid: Shaped[Tensor, "streams S F"], size: Sequence[int]) -> Tensor:
        """Its own grid as `[S, F, streams]` of the slot."""
        margins = self.subcarrier, size[1] - self.ends[1], self.symbol, size[0] - self.ends[0]
        return pad(grid, margins).movedim(-3, -1)

    def pattern(self) -> tuple[Complex[Tensor, "streams S F"], Bool[Tensor, "streams S F"]]:
        """Its pilots and its data, before any precoding: the channel then holds the precoder."""
        own = self.transmitter.pilot_pattern
        mask = own.mask.flatten(0, 1) != 0
        pilots = own.pilots.new_zeros(mask.shape).masked_scatter(mask, own.pilots)
        return (pilots if self.pilots is None else self.pilots).to(torch.complex64), ~mask


class _Share(NamedTuple):
    """What a grant has of the slot's LLRs."""

    blocks: TransportBlocks
    places: Int[Tensor, " own"]  # among the elements with data
    streams: slice
    bits: int

    def of(self, llr: Llrs) -> Llrs:
        return llr[:, :, self.streams, : self.bits].index_select(1, self.places)

    def put(self, own: Shaped[Tensor, "D own streams own_bits"], whole: Tensor) -> None:
        whole[:, self.places, self.streams, : self.bits] = own.to(whole.dtype)


class Uplink:
    """Users, and their streams, are numbered through the grants. It is its layout's `code`.

    Attributes:
        lengths: each user's transport block, in bits.
    """

    def __init__(self, grants: Sequence[Grant], size: Sequence[int], decoder: str) -> None:
        self.grants = grants
        pilots, is_data = (
            [grant.in_slot(own, size) for grant, own in zip(grants, each, strict=True)]
            for each in zip(*(grant.pattern() for grant in grants), strict=True)
        )
        bits = [
            g.encoder.n * g.encoder.num_tx // int(m.sum())
            for g, m in zip(grants, is_data, strict=True)
        ]
        self.layout = SlotLayout(
            torch.cat(pilots, -1),
            torch.cat(is_data, -1),
            [own for own, each in zip(bits, pilots, strict=True) for _ in range(each.shape[-1])],
            grants[0].transmitter.resource_grid.subcarrier_spacing / 1e3,
            code=self,
        )
        self._shares: list[_Share] = []
        self.lengths: list[int] = []
        for grant, own, mask in zip(grants, bits, is_data, strict=True):
            first = self._shares[-1].streams.stop if self._shares else 0
            places = self.layout.at_data(mask[None, ..., 0])[0].nonzero()[:, 0]
            blocks = TransportBlocks(encoder := grant.encoder, decoder)
            self._shares.append(_Share(blocks, places, slice(first, first + mask.shape[-1]), own))
            self.lengths += [int(encoder.k)] * encoder.num_tx

    def encode(self, message: Bool[Tensor, "D users K"]) -> Bool[Tensor, "D T M bits"]:
        bits = message.new_zeros(len(message), *self.layout.carries.shape)
        by_grant = message.split([share.blocks.encoder.num_tx for share in self._shares], 1)
        for share, own in zip(self._shares, by_grant, strict=True):
            share.put(share.blocks.encode(own, len(share.places), share.bits), bits)
        return bits

    def decode(
        self, llr: Llrs, iterations: int
    ) -> tuple[Bool[Tensor, "D users K"], Bool[Tensor, "D users"]]:
        """The messages, filled up with 0 to the longest, and whether each passes its CRC."""
        found = [share.blocks.decode(share.of(llr), iterations) for share in self._shares]
        messages = [pad(each, (0, max(self.lengths) - each.shape[-1])) for each, _ in found]
        return torch.cat(messages, 1), torch.cat([passes for _, passes in found], 1)

    def extrinsic(self, llr: Llrs, iterations: int) -> Llrs:
        added = torch.zeros_like(llr)
        for share in self._shares:
            share.put(share.blocks.extrinsic(share.of(llr), iterations), added)
        return added
