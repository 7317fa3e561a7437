"""The settings of one slot of the shared channel, as users give them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.coding.decoder import DECODERS, USUAL_ITERATIONS
from unfolded_bp.coding.graph import base_graph_for
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.nr import dmrs, sizes
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.keys import by_user, checked_run, known, within
from unfolded_bp.nr.uplink import Uplink, uplink_of
from unfolded_bp.tools.files import as_list
from unfolded_bp.tools.tensors import as_tensor

_MOST_PRBS, _FARTHEST_CARRIER, _MOST_USERS, _MOST_BLOCK_BITS = 275, 2199, 32, 2**21
_RANGES = {
    "first_prb": (0, _FARTHEST_CARRIER + _MOST_PRBS - 1),  # the edge may be taken at point A
    "carrier_offset": (0, _FARTHEST_CARRIER),
    "dmrs_additional": (0, 3),
    "cell_id": (0, 1007),
}
_RANGES_BY_USER = {
    "mcs": (0, 31),
    "layers": (1, 4),
    "rnti": (0, 2**16 - 1),
    "data_id": (0, 1023),
    "dmrs_id": (0, 2**16 - 1),
    "rv": (0, 3),
    "tbs": (24, _MOST_BLOCK_BITS),
    "base_graph": (1, 2),
    "tbs_lbrm": (24, 2**31),
}
_OPTIONAL = ("tbs", "base_graph", "tbs_lbrm")
_TELL_THE_USERS = ("mcs", "layers", "bands", "rnti", "data_id", "dmrs_id")
_CHOICES = {
    "mcs_table": sizes.MCS_TABLES,
    "subcarrier_spacing_khz": (15, 30, 60, 120),
    "mapping_type": ("A", "B"),
    "dmrs_type": (None, 1, 2),
    "dmrs_length": (None, 1, 2),
    "cdm_groups": (None, 1, 2, 3),
    "dmrs_position": (2, 3),
    "dmrs_scid": (0, 1),
    "decoder": DECODERS,
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Pusch:
    """A slot of the 5G uplink's shared channel, in which each user sends one transport block.

    It is a plain value, cheap enough to be new in every slot, and `dataclasses.replace` changes
    it. Its keys are those of a recording's settings, and those typed `Any` take one value or one
    for each user.

    >>> pusch = ubp.Pusch(prbs=24, mcs=14, first_prb=37, rnti=17921)
    >>> pusch.block_bits
    [7424]
    >>> pusch.transmit([torch.rand(5, 7424) < 0.5]).shape
    torch.Size([5, 14, 288, 1])
    """

    users: int | None = None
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
    dmrs_position: int = 2
    first_prb: int = 0
    cell_id: int = 1
    slot_number: int = 0
    rnti: Any = None
    data_id: Any = None
    dmrs_id: Any = None
    dmrs_scid: int = 0
    carrier_prbs: int | None = None
    carrier_offset: int = 0
    rv: Any = 0
    tbs: Any = None
    base_graph: Any = None
    tbs_lbrm: Any = None
    transform_precoding: bool = False
    pi2_bpsk: bool = False

    def __new__(cls, **keys: Any) -> Self:
        known(keys, KEYS)  # a TypeError would name neither the valid keys nor what is not built
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name in KEYS:
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        for grant in self.grants:
            if grant.base_graph is not None and grant.tbs is not None:
                _check_buffer(grant)

    def __repr__(self) -> str:
        given = (each.name for each in fields(self) if getattr(self, each.name) != each.default)
        return f"Pusch({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"

    @property
    def layout(self) -> SlotLayout:
        """Where its pilots and its data are, with the code that `layered_turbo` needs."""
        return self.on("cpu").layout

    @property
    def block_bits(self) -> list[int]:
        """Each user's transport block size, without the CRC."""
        return [each.code.bits for each in self.grants]

    def transmit(self, bits: Any) -> Complex[Tensor, "*batch S F M"]:
        """The grid of the allocation, with pilots and with data of energy 1, layer by layer.

        Args:
            bits: a list with `[..., K]` for each user. NumPy arrays are accepted.
        """
        blocks = _checked_blocks(bits, self.block_bits)
        uplink = self.on(blocks[0].device)
        x = uplink.modulate(
            uplink.code.encode([each.reshape(-1, each.shape[-1]) for each in blocks])
        )
        return x.reshape(*blocks[0].shape[:-1], *x.shape[1:])

    def retransmission(self, **changes: Any) -> "Pusch":
        """A slot that sends the same blocks again, with these keys changed.

        >>> first = ubp.Pusch(prbs=24, mcs=14)
        >>> first.retransmission(rv=2, prbs=10, mcs=30).block_bits == first.block_bits
        True
        """
        graphs = [each.code.base_graph for each in self.grants]
        code: dict[str, Any] = {"tbs": self.block_bits, "base_graph": graphs}
        return replace(self, **code | changes)

    def on(self, device: torch.device | str, grants: tuple[Grant, ...] | None = None) -> Uplink:
        """Its tensors on a device, or those of these grants in the place of its own."""
        decoding = self.settings["decoder"], self.settings["iterations"]
        return uplink_of(grants or self.grants, self.allocation, *decoding, str(device))

    @property
    def allocation(self) -> Allocation:
        own = self.settings
        return Allocation(_range(*own["symbols"]), _range(own["first_prb"], own["prbs"]))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All keys, checked, with the defaults filled in and with a tuple for those by user."""
        own = {name: getattr(self, name) for name in KEYS}
        for name, valid in _CHOICES.items():
            own[name] = valid[valid.index(check_choice(name, own[name], valid))]
        own |= {name: within(name, own[name], *ends) for name, ends in _RANGES.items()}
        own |= {name: check_integer(name, own[name]) for name in ("prbs", "iterations")}
        last_slot = 10 * own["subcarrier_spacing_khz"] // 15 - 1
        own["slot_number"] = within("slot_number", self.slot_number, 0, last_slot)
        own["symbols"] = checked_run("symbols", self.symbols, 14)
        _check_band(own["first_prb"], own["prbs"], self.carrier_prbs)
        own |= _by_user(own)
        return own | _pilots(own)

    @cached_property
    def grants(self) -> tuple[Grant, ...]:
        """One for each user."""
        return tuple(_grant(self.settings, user) for user in range(self.settings["users"]))


KEYS = tuple(each.name for each in fields(Pusch))


def _by_user(own: dict[str, Any]) -> dict[str, Any]:
    listed = max(len(as_list(own[name])) for name in _TELL_THE_USERS)
    users = within("users", listed if own["users"] is None else own["users"], 1, _MOST_USERS)
    usual = {"rnti": range(1, users + 1), "data_id": own["cell_id"], "dmrs_id": own["cell_id"]}

    def number(name: str, value: Any, *ends: int) -> int | None:
        return None if value is None and name in _OPTIONAL else within(name, value, *ends)

    found = {
        name: by_user(
            name, usual.get(name) if own[name] is None else own[name], users, number, *ends
        )
        for name, ends in _RANGES_BY_USER.items()
    }
    if not all(each is None or isinstance(each, tuple) for each in as_list(own["bands"])):
        raise UsageError(f"bands is a list of [first, count] or null, not {own['bands']!r}")
    bands = by_user("bands", own["bands"], users, checked_run, own["prbs"])
    return found | {"users": users, "bands": bands}


def _pilots(own: dict[str, Any]) -> dict[str, Any]:
    """The first kind with enough ports. Streams share subcarriers as late as they can."""
    streams, given = sum(own["layers"]), None if own["ports"] is None else as_list(own["ports"])
    options = [
        (kind, length, own["cdm_groups"] or kind + 1)
        for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
        if own["dmrs_type"] in (None, kind) and own["dmrs_length"] in (None, length)
        if (own["cdm_groups"] or 0) <= kind + 1
    ]
    if not options:
        raise UsageError("cdm_groups=3 needs dmrs_type=2")
    needed = streams if given is None else len(set(given))
    if not (enough := [each for each in options if len(dmrs.ports_of(*each)) >= needed]):
        raise UsageError(
            f"{needed} streams need as many DMRS ports, and this slot has "
            f"{len(dmrs.ports_of(*options[-1]))}: send fewer users or layers"
        )
    valid = dmrs.ports_of(*enough[0])
    ports = sorted(sorted(valid, key=lambda port: port % 2)[:streams])
    ports = ports if given is None else [int(check_choice("port", each, valid)) for each in given]
    if len(ports) != streams:
        raise UsageError(f"ports must name one port for each of {streams} layers: not {ports}")
    names = "dmrs_type", "dmrs_length", "cdm_groups"
    return dict(zip(names, enough[0], strict=True)) | {"ports": tuple(ports)}


def _grant(settings: dict[str, Any], user: int) -> Grant:
    own = settings | {name: settings[name][user] for name in (*_RANGES_BY_USER, "bands")}
    placing = "mapping_type", "symbols", "dmrs_length", "dmrs_additional", "dmrs_position"
    last_port, (first, prbs) = list(accumulate(settings["layers"]))[user], own["bands"]
    pilots = dmrs.Dmrs(
        own["dmrs_type"],
        own["dmrs_length"],
        dmrs.positions(*(own[name] for name in placing)),
        own["cdm_groups"],
        own["ports"][last_port - own["layers"] : last_port],
        own["dmrs_id"],
        own["dmrs_scid"],
    )
    grant = Grant(
        Allocation(_range(*own["symbols"]), _range(own["first_prb"] + first, prbs)),
        own["subcarrier_spacing_khz"],
        own["slot_number"],
        pilots,
        -own["carrier_offset"],
        own["rnti"],
        own["data_id"],
        *sizes.modulation_and_rate(own["mcs"], own["mcs_table"]),
        *(own[name] for name in ("tbs", "base_graph", "rv", "tbs_lbrm")),
    )
    if not grant.data_in_a_prb:
        raise UsageError(
            "the pilots leave no element for data: give more symbols or fewer cdm_groups"
        )
    if grant.rate is None:
        return grant
    tbs = grant.tbs or sizes.block_bits(grant.information_bits, grant.rate)
    graph = grant.base_graph or base_graph_for(tbs, float(grant.rate))
    return grant._replace(tbs=tbs, base_graph=graph)


def _check_band(first: int, prbs: int, carrier_prbs: Any) -> None:
    if prbs > _MOST_PRBS:
        raise UsageError(f"prbs={prbs} is past 5G's limit of {_MOST_PRBS}")
    if (
        carrier_prbs is not None
        and within("carrier_prbs", carrier_prbs, 1, _MOST_PRBS) < first + prbs
    ):
        raise UsageError(f"first_prb + prbs is {first + prbs}, past carrier_prbs={carrier_prbs}")


def _check_buffer(grant: Grant) -> None:
    matching = grant.rate_matching
    if matching.buffer_bits < matching.code.ldpc.message_bits:
        raise UsageError(
            f"tbs_lbrm={grant.tbs_lbrm} leaves no room for a block of {grant.tbs} bits: it counts "
            "bits, not bytes"
        )


def _checked_blocks(bits: Any, lengths: list[int]) -> list[Tensor]:
    blocks = [as_tensor(each) for each in (bits if isinstance(bits, list | tuple) else [bits])]
    if not all(isinstance(each, Tensor) for each in blocks):
        raise UsageError("bits must be a list with a tensor or an array for each user")
    shapes = [list(each.shape) for each in blocks]
    if not shapes or shapes != [[*shapes[0][:-1], length] for length in lengths]:
        raise UsageError(
            f"the shapes do not fit: bits must be a list with [..., K] for each user, where K is "
            f"{lengths}, not {shapes}"
        )
    if any(each.dtype != torch.bool and ((each != 0) & (each != 1)).any() for each in blocks):
        raise UsageError("bits must hold only 0 and 1")
    return [each.bool() for each in blocks]


def _frozen(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple | range) else value


def _range(first: int, count: int) -> range:
    return range(first, first + count)
