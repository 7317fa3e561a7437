"""The slots of `link=pusch`: random transport blocks in a `Pusch`, and their retransmissions."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.channels.source import ResourceGrid
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.nr.code import Block
from unfolded_bp.nr.pusch import Pusch
from unfolded_bp.nr.sionna import prefix_samples
from unfolded_bp.simulation.protocols import random_bits

Messages = Bool[Tensor, "D users K"]  # each filled up with 0 to the longest
_VERSIONS = (0, 2, 3, 1)  # the usual order of redundancy versions


@dataclass(frozen=True, eq=False)
class PuschSlots:
    """It is also its link's code.

    Attributes:
        transmissions: the most that a block gets.
        number, message: in a retransmission, which one it is, and the blocks that it repeats.
    """

    pusch: Pusch
    transmissions: int = 1
    number: int = 0
    message: Messages | None = None
    outer_iterations: ClassVar[int] = 1

    @property
    def settings(self) -> dict[str, Any]:
        """With each user's code, so that a run which had another is told apart."""
        sizes, graphs = zip(*(each.code for each in self.pusch.grants), strict=True)
        own = {"tbs": sizes, "base_graph": graphs, "transmissions": self.transmissions}
        return self.pusch.settings | own

    @property
    def users(self) -> int:
        return len(self.pusch.grants)

    @property
    def prbs(self) -> int:
        return len(self.pusch.allocation.prbs)

    @property
    def layers(self) -> list[int]:
        return [each.layers for each in self.pusch.grants]

    @property
    def owners(self) -> list[int]:
        """Each stream's user."""
        return self.pusch.on("cpu").owners

    @property
    def lengths(self) -> list[int]:
        return self.pusch.block_bits

    @property
    def traits(self) -> list[str]:
        layers = [f"{sum(self.layers)} layers"] * (max(self.layers) > 1)
        harq = [f"up to {self.transmissions} transmissions"] * (self.transmissions > 1)
        return [f"{self.prbs} PRB", *layers, *harq]

    @property
    def code(self) -> "PuschSlots":
        return self

    @property
    def grid(self) -> ResourceGrid:
        """Its symbols last as long as Sionna's, so that Sionna's receiver can be a rival."""
        first = self.pusch.grants[0]
        spacing, size = 1e3 * first.spacing_khz, first.allocation.shape[1]
        seconds = (1 + prefix_samples(first) / size) / spacing
        return ResourceGrid(*self.pusch.allocation.shape, spacing, seconds)

    @property
    def peak_mbps(self) -> list[float]:
        """Each user's, with a new block in every slot."""
        return [bits * self.pusch.grants[0].spacing_khz / 15e3 for bits in self.lengths]

    def layout(self, device: str) -> SlotLayout:
        return self.pusch.on(device).layout

    def send(
        self, slots: int, generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D S F M"], Bool[Tensor, "D T M bits"], Messages]:
        """The grid, its coded bits and its messages."""
        uplink, message = self.pusch.on(generator.device), self.message
        if message is None:
            message = random_bits(generator, slots, self.users, max(self.lengths))
            for user, length in enumerate(self.lengths):
                message[:, user, length:] = False
        bits = uplink.code.encode([message[:, user, :k] for user, k in enumerate(self.lengths)])
        return uplink.modulate(bits), bits, message

    def resending(self, message: Messages, number: int) -> "PuschSlots":
        """The slots in which these blocks are sent for the `number`th time after their first."""
        places = (_VERSIONS.index(each.rv) + number for each in self.pusch.grants)
        versions = [_VERSIONS[place % len(_VERSIONS)] for place in places]
        return replace(self, pusch=replace(self.pusch, rv=versions), number=number, message=message)


def messages_of(blocks: list[Block]) -> Messages:
    longest = max(each.code.bits for each in blocks)
    return torch.stack([pad(each.bits, (0, longest - each.code.bits)) for each in blocks], 1)
