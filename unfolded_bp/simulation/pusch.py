"""The settings of the 5G uplink's shared channel, and Sionna's transmitters for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from unfolded_bp.channels.source import ResourceGrid
from unfolded_bp.channels.wideband import on_device
from unfolded_bp.coding.decoder import DECODERS, USUAL_ITERATIONS
from unfolded_bp.coding.transport import Llrs
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.receivers.uplink import Grant, Uplink
from unfolded_bp.simulation.protocols import random_bits
from unfolded_bp.tools import extras
from unfolded_bp.tools.files import as_list

_MOST_PRBS = 275
_LEAST = {"prbs": 1, "mcs_table": 1, "dmrs_additional": 0, "iterations": 1}
_LEAST |= {"first_prb": 0, "cell_id": 0, "slot_number": 0}
_CHOICES = {
    "decoder": DECODERS,
    "subcarrier_spacing_khz": (15, 30, 60, 120),
    "mapping_type": ("A", "B"),
    "dmrs_type": (None, 1, 2),
    "dmrs_length": (None, 1, 2),
    "cdm_groups": (None, 1, 2, 3),
    "dmrs_position": (2, 3),
    "dmrs_scid": (0, 1),
}


@dataclass(frozen=True)
class Pusch:
    """A slot in which each user sends one transport block. It is also its own code.

    `docs/configuration.md` explains the keys. Those of `Any` type take one value or one a user.
    """

    users: int
    prbs: int = 4
    mcs: Any = 14
    mcs_table: int = 1
    layers: Any = 1
    bands: Any = None
    subcarrier_spacing_khz: int = 30
    mapping_type: str = "A"
    symbols: tuple[int, int] = (0, 14)
    dmrs_type: int | None = None
    dmrs_length: int | None = None
    dmrs_additional: int = 1
    cdm_groups: int | None = None
    ports: tuple[int, ...] | None = None
    decoder: str = "fused"
    iterations: int = USUAL_ITERATIONS
    # These change the sequences, and so matter to a recording alone.
    dmrs_position: int = 2
    first_prb: int = 0
    cell_id: int = 1
    slot_number: int = 0
    rnti: Any = None
    data_id: Any = None
    dmrs_id: Any = None
    dmrs_scid: int = 0
    outer_iterations: ClassVar[int] = 1

    def __post_init__(self) -> None:
        def keep(**values: Any) -> None:
            for name, value in values.items():
                object.__setattr__(self, name, value)

        keep(**{k: check_integer(k, getattr(self, k), least) for k, least in _LEAST.items()})
        for name, valid in _CHOICES.items():
            check_choice(name, getattr(self, name), valid)
        if (top := self.first_prb + self.prbs) > _MOST_PRBS:
            raise UsageError(f"prbs={top} is past 5G's limit of {_MOST_PRBS}")
        usual = {"mcs": None, "layers": None, "rnti": range(1, self.users + 1)}
        for name, default in (usual | {"data_id": self.cell_id, "dmrs_id": self.cell_id}).items():
            given = default if getattr(self, name) is None else getattr(self, name)
            least = int(name == "layers")
            keep(**{name: by_user(name, given, self.users, check_integer, least)})
        bands = [None] if self.bands is None else as_list(self.bands)
        if not all(each is None or isinstance(each, list | tuple) for each in bands):
            raise UsageError(f"bands is a list of [first, count] or null, not {self.bands!r}")
        keep(bands=by_user("bands", bands, self.users, checked_run, self.prbs))
        keep(symbols=checked_run("symbols", self.symbols, 14), **self._dmrs())

    @property
    def traits(self) -> list[str]:
        return [f"{self.prbs} PRB"] + [f"{sum(self.layers)} layers"] * (max(self.layers) > 1)

    @property
    def code(self) -> "Pusch":
        return self

    @property
    def grid(self) -> ResourceGrid:
        own, spacing = self.uplink("cpu").grants[0].transmitter, 1e3 * self.subcarrier_spacing_khz
        seconds = own.resource_grid.ofdm_symbol_duration
        return ResourceGrid(self.symbols[1], 12 * self.prbs, spacing, seconds)

    @property
    def lengths(self) -> list[int]:
        return self.uplink("cpu").lengths

    @property
    def owners(self) -> list[int]:
        """Each stream's user."""
        return [user for user, layers in enumerate(self.layers) for _ in range(layers)]

    def uplink(self, device: str) -> Uplink:
        return _uplink(self, device)

    def layout(self, device: str) -> SlotLayout:
        return self.uplink(device).layout

    def send(
        self, slots: int, generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D S F M"], Bool[Tensor, "D T M bits"], Bool[Tensor, "D users K"]]:
        """The grid, its coded bits and its messages."""
        uplink = self.uplink(str(generator.device))
        message = random_bits(generator, slots, self.users, max(self.lengths))
        for user, length in enumerate(self.lengths):
            message[:, user, length:] = False
        bits, layout = uplink.encode(message), uplink.layout
        data = layout.on_grid(layout.mixture.modulate(bits))
        return data.where(layout.is_data, layout.pilots), bits, message

    def decode(self, llr: Llrs) -> Bool[Tensor, "D users K"]:
        return self.uplink(str(llr.device)).decode(llr, self.iterations)[0]

    def extrinsic(self, llr: Llrs) -> Llrs:
        return self.uplink(str(llr.device)).extrinsic(llr, self.iterations)

    def _dmrs(self) -> dict[str, Any]:
        """The first kind with enough ports. Streams share subcarriers as late as they can."""
        streams, given = sum(self.layers), None if self.ports is None else as_list(self.ports)
        options = [
            (kind, length, self.cdm_groups or kind + 1)
            for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
            if self.dmrs_type in (None, kind) and self.dmrs_length in (None, length)
            if (self.cdm_groups or 0) <= kind + 1
        ]
        if not options:
            raise UsageError("cdm_groups=3 needs dmrs_type=2")
        needed = streams if given is None else len(set(given))
        if not (enough := [each for each in options if len(_ports(*each)) >= needed]):
            raise UsageError(
                f"{needed} streams need as many DMRS ports, and this slot has "
                f"{len(_ports(*options[-1]))}: lower system.users"
            )
        valid = _ports(*enough[0])
        ports = sorted(sorted(valid, key=lambda port: port % 2)[:streams])
        ports = ports if given is None else [check_choice("port", each, valid) for each in given]
        if len(ports) != streams:
            raise UsageError(f"ports must name one port for each of {streams} layers: not {ports}")
        names = "dmrs_type", "dmrs_length", "cdm_groups"
        return dict(zip(names, enough[0], strict=True)) | {"ports": tuple(ports)}


def by_user(name: str, given: Any, users: int, check: Callable[..., Any], *limits: Any) -> Any:
    """A tuple with a checked value for each user, from one value or a list."""
    if len(values := as_list(given)) not in (1, users):
        raise UsageError(f"{name} has {len(values)} values for {users} users")
    return tuple(check(name, each, *limits) for each in values) * (users // len(values))


def checked_run(name: str, given: Any, room: int) -> tuple[int, int]:
    """`[first, count]` within `room`. None is all of it."""
    run = [0, room] if given is None else [check_integer(name, each, 0) for each in as_list(given)]
    if len(run) != 2 or not run[1] or sum(run) > room:
        raise UsageError(f"{name} takes [first, count], from 0 and within {room}: not {given!r}")
    return run[0], run[1]


def _ports(kind: int, length: int, groups: int) -> list[int]:
    """Two in each CDM group, and as many again with a double symbol."""
    return [2 * (kind + 1) * half + port for half in range(length) for port in range(2 * groups)]


@lru_cache(maxsize=32)
def _uplink(pusch: Pusch, device: str) -> Uplink:
    """Neighbouring users that are alike share a transmitter, and so a call of the decoder."""
    nr, grants = extras.sionna("phy.nr", "a PUSCH slot"), []
    alike = groupby(range(pusch.users), lambda u: (pusch.mcs[u], pusch.layers[u], pusch.bands[u]))
    with torch.inference_mode(False):
        for (_, _, (first, count)), members in alike:
            users, below = list(members), pusch.first_prb + first
            try:
                configs = [_config(nr, pusch, user, count) for user in users]
                transmitter = nr.PUSCHTransmitter(configs, return_bits=False, **on_device(device))
            except (ValueError, AssertionError) as error:
                raise UsageError(f"Sionna's transmitter refuses this slot: {error}") from None
            pilots = None
            if below:  # TS 38.211 counts the sequence from the carrier's edge, and Sionna does not
                wide = (_config(nr, pusch, user, below + count).dmrs_grid for user in users)
                whole = torch.cat([torch.from_numpy(each) for each in wide]).mT
                pilots = whole.narrow(1, *pusch.symbols)[..., 12 * below :].to(device)
            grants.append(Grant(transmitter, 0, 12 * first, pilots))
        return Uplink(grants, (pusch.symbols[1], 12 * pusch.prbs), pusch.decoder)


def _config(nr: Any, pusch: Pusch, user: int, prbs: int) -> Any:
    assert pusch.ports is not None
    carrier = nr.CarrierConfig(subcarrier_spacing=pusch.subcarrier_spacing_khz, n_size_grid=prbs)
    carrier.n_cell_id, carrier.slot_number = pusch.cell_id, pusch.slot_number
    end, layers = list(accumulate(pusch.layers))[user], pusch.layers[user]
    dmrs = nr.PUSCHDMRSConfig(
        config_type=pusch.dmrs_type,
        type_a_position=pusch.dmrs_position,
        length=pusch.dmrs_length,
        additional_position=pusch.dmrs_additional,
        num_cdm_groups_without_data=pusch.cdm_groups,
        dmrs_port_set=list(pusch.ports[end - layers : end]),
        n_id=pusch.dmrs_id[user],
        n_scid=pusch.dmrs_scid,
    )
    block = nr.TBConfig(
        mcs_index=pusch.mcs[user], mcs_table=pusch.mcs_table, n_id=pusch.data_id[user]
    )
    place = {"mapping_type": pusch.mapping_type, "symbol_allocation": list(pusch.symbols)}
    size: dict[str, Any] = {"num_layers": layers, "num_antenna_ports": layers}
    if layers == 3:  # no user has three ports; a precoder changes neither pilots nor code
        size |= {"num_antenna_ports": 4, "precoding": "codebook"}
    return nr.PUSCHConfig(carrier, dmrs, block, n_rnti=pusch.rnti[user], **place, **size)
