"""The 5G uplink's shared channel, as Sionna's `PUSCHTransmitter` sends it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from unfolded_bp import extras
from unfolded_bp.channels.source import ResourceGrid
from unfolded_bp.channels.wideband import on_device
from unfolded_bp.coding.decoder import DECODERS, USUAL_ITERATIONS
from unfolded_bp.coding.transport import Llrs, TransportBlocks
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.files import as_list
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.planes import to_planes
from unfolded_bp.simulation.protocols import random_bits

_MOST_PRBS = 275
_PORTS = {(1, 1): 4, (2, 1): 6, (1, 2): 8, (2, 2): 12}  # by the DMRS's type and length


@dataclass(frozen=True)
class Pusch:
    """A slot of 14 symbols, in which each user sends one transport block on one layer.

    It is also its own code. Pilots have no data beside them.

    Attributes:
        prbs: resource blocks of 12 subcarriers.
        mcs, mcs_table: the modulation and code rate, by TS 38.214.
        dmrs_type, dmrs_length: left out, the first of (1, 1), (1, 2) and (2, 2) with enough ports.
        dmrs_additional: positions beside the first.
        ports: each user's. Left out, users share subcarriers as late as they can.
        decoder, iterations: as those of the flat link's code.
    """

    users: int
    prbs: int = 4
    mcs: int = 14
    mcs_table: int = 1
    subcarrier_spacing_khz: int = 30
    dmrs_type: int | None = None
    dmrs_length: int | None = None
    dmrs_additional: int = 1
    ports: tuple[int, ...] | None = None
    decoder: str = "fused"
    iterations: int = USUAL_ITERATIONS
    outer_iterations: ClassVar[int] = 1

    def __post_init__(self) -> None:
        names = {"prbs": 1, "mcs": 0, "mcs_table": 1, "dmrs_additional": 0, "iterations": 1}
        chosen: dict[str, Any] = {
            name: check_integer(f"link.{name}", getattr(self, name), least)
            for name, least in names.items()
        }
        if self.prbs > _MOST_PRBS:
            raise UsageError(f"link.prbs={self.prbs} is past 5G's limit of {_MOST_PRBS}")
        check_choice("link.decoder", self.decoder, DECODERS)
        check_choice("link.subcarrier_spacing_khz", self.subcarrier_spacing_khz, (15, 30, 60, 120))
        kind, length = self._dmrs()
        chosen |= {"dmrs_type": kind, "dmrs_length": length, "ports": self._ports(kind, length)}
        for name, value in chosen.items():
            object.__setattr__(self, name, value)

    @property
    def traits(self) -> list[str]:
        return [f"{self.prbs} PRB"]

    @property
    def code(self) -> "Pusch":
        return self

    @property
    def grid(self) -> ResourceGrid:
        own, spacing = self.transmitter("cpu").resource_grid, 1e3 * self.subcarrier_spacing_khz
        return ResourceGrid(own.num_ofdm_symbols, own.fft_size, spacing, own.ofdm_symbol_duration)

    @property
    def message_length(self) -> int:
        return int(_built(self, "cpu").blocks.encoder.k)

    def transmitter(self, device: str) -> Any:
        return _built(self, device).transmitter

    def layout(self, device: str) -> SlotLayout:
        return _built(self, device).layout

    def send(
        self, slots: int, generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D S F M"], Bool[Tensor, "D T M bits"], Bool[Tensor, "D M K"]]:
        """The grid, its coded bits and its messages."""
        transmitter, layout, _ = _built(self, str(generator.device))
        message = random_bits(generator, slots, self.users, self.message_length)
        grid = transmitter(message.float())[:, :, 0].permute(0, 2, 3, 1)
        planes = to_planes(layout.at_data(grid))
        sure = 100 * torch.ones_like(planes)
        return grid, layout.constellation.llr(sure * planes, sure) > 0, message

    def decode(self, llr: Llrs) -> Bool[Tensor, "D M K"]:
        return _built(self, str(llr.device)).blocks.decode(llr, self.iterations)

    def extrinsic(self, llr: Llrs, iterations: int | None = None) -> Llrs:
        return _built(self, str(llr.device)).blocks.extrinsic(llr, iterations or self.iterations)

    def _dmrs(self) -> tuple[int, int]:
        for name in ("dmrs_type", "dmrs_length"):
            check_choice(f"link.{name}", getattr(self, name), (None, 1, 2))
        allowed = [
            (kind, length)
            for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
            if self.dmrs_type in (None, kind) and self.dmrs_length in (None, length)
        ]
        if not (enough := [each for each in allowed if _PORTS[each] >= self.users]):
            raise UsageError(
                f"{self.users} users need as many DMRS ports, and this slot has "
                f"{_PORTS[allowed[-1]]}: lower system.users"
            )
        return enough[0]

    def _ports(self, kind: int, length: int) -> tuple[int, ...]:
        count = _PORTS[kind, length]
        if self.ports is None:  # other subcarriers first, then a cover in time, then in frequency
            return tuple(sorted(sorted(range(count), key=lambda port: port % 2)[: self.users]))
        ports = tuple(check_choice("port", each, range(count)) for each in as_list(self.ports))
        if not len(set(ports)) == len(ports) == self.users:
            raise UsageError(
                f"link.ports must name a port of its own for each of {self.users} users, or their "
                f"pilots cannot be told apart: not {list(ports)}"
            )
        return ports


class _Built(NamedTuple):
    transmitter: Any
    layout: SlotLayout
    blocks: TransportBlocks


@lru_cache(maxsize=32)
def _built(pusch: Pusch, device: str) -> _Built:
    nr = extras.sionna("phy.nr", "link=pusch")
    with torch.inference_mode(False):
        try:
            configs = [_config(nr, pusch, user) for user in range(pusch.users)]
            transmitter = nr.PUSCHTransmitter(configs, return_bits=False, **on_device(device))
        except (ValueError, AssertionError) as error:
            raise UsageError(f"Sionna's transmitter refuses this slot: {error}") from None
        encoder = next(each for each in transmitter.modules() if isinstance(each, nr.TBEncoder))
        is_data = transmitter.pilot_pattern.mask[:, 0].permute(1, 2, 0) == 0
        grid = transmitter(torch.zeros(1, pusch.users, encoder.k, device=device))
        layout = SlotLayout(
            grid[0, :, 0].permute(1, 2, 0) * ~is_data,
            is_data,
            int(configs[0].tb.num_bits_per_symbol),
            pusch.subcarrier_spacing_khz,
            code=pusch,
        )
        return _Built(transmitter, layout, TransportBlocks(encoder, pusch.decoder))


def _config(nr: Any, pusch: Pusch, user: int) -> Any:
    assert pusch.ports is not None and pusch.dmrs_type is not None
    carrier = nr.CarrierConfig(
        subcarrier_spacing=pusch.subcarrier_spacing_khz, n_size_grid=pusch.prbs
    )
    dmrs = nr.PUSCHDMRSConfig(
        config_type=pusch.dmrs_type,
        length=pusch.dmrs_length,
        additional_position=pusch.dmrs_additional,
        num_cdm_groups_without_data=pusch.dmrs_type + 1,
        dmrs_port_set=[pusch.ports[user]],
    )
    block = nr.TBConfig(mcs_index=pusch.mcs, mcs_table=pusch.mcs_table)
    return nr.PUSCHConfig(carrier, dmrs, block, n_rnti=user + 1)
