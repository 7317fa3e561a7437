"""The paper's flat channel with pilots: one coherence block, as a slot of one subcarrier."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.coding.ldpc import Ldpc
from unfolded_bp.errors import UsageError, check_integer, construct
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.link import random_symbols


@dataclass(frozen=True)
class PilotBlock:
    """Orthogonal pilots, and then data, over one channel.

    Attributes:
        vectors: of data. With a code they follow from the codeword's length.
        pilots: their length, at least M. Default: M.
        boost_db: the energy of a pilot symbol over that of a data symbol.
        code: the keys of the commands' section `code`.
    """

    users: int
    modulation: str = "qpsk"
    vectors: int = 144
    pilots: int | None = None
    boost_db: float = 0.0
    code: Any = None
    grid = None  # the channel is the same all over it

    def __post_init__(self) -> None:
        Estimator("ls", self.pilots, self.boost_db).pilot_energy(self.users)
        qam, vectors = Constellation.of(self.modulation), check_integer("vectors", self.vectors)
        code = self.code if isinstance(self.code, Ldpc | None) else construct(Ldpc, self.code)
        if code is not None and code.outer_iterations != 1:
            raise UsageError(
                "code.outer_iterations is for detectors: layered_turbo has the decoder inside"
            )
        chosen = {"modulation": qam.name, "pilots": int(self.pilots or self.users), "code": code}
        chosen["vectors"] = vectors if code is None else code.vectors(qam.bits_per_symbol)
        for name, value in chosen.items():
            object.__setattr__(self, name, value)

    @property
    def traits(self) -> list[str]:
        return [f"{self.pilots} pilots"]

    def layout(self, device: str) -> SlotLayout:
        return _layout(self, device)

    def send(
        self, slots: int, generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D S 1 M"], Bool[Tensor, "D T M bits"], Tensor | None]:
        """The grid, its bits, and with a code its messages."""
        layout, shape = self.layout(str(generator.device)), (slots, self.vectors, self.users)
        x, bits, message = random_symbols(generator, shape, layout.constellation, self.code)
        return layout.pilots + layout.on_grid(x), bits, message


@lru_cache(maxsize=32)
def _layout(block: PilotBlock, device: str) -> SlotLayout:
    """The pilots are columns of a DFT matrix."""
    assert block.pilots is not None
    with torch.inference_mode(False):
        symbols = torch.arange(block.pilots + block.vectors)[:, None]
        turns = (symbols * torch.arange(block.users) % block.pilots).double() / block.pilots
        size = 10 ** (block.boost_db / 20) * (symbols < block.pilots)
        pilots = (size * torch.exp(2j * math.pi * turns)).to(device, torch.complex64)
        bits = Constellation.of(block.modulation).bits_per_symbol
        return SlotLayout(pilots[:, None], symbols >= block.pilots, bits, None, code=block.code)
