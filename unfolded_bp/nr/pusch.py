"""One slot of the shared channel, as users describe it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.coding.decoder import USUAL_ITERATIONS
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.keys import known
from unfolded_bp.nr.settings import allocation_of, grant_of, resolved
from unfolded_bp.nr.uplink import Uplink, uplink_of
from unfolded_bp.tools.tensors import as_tensor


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
        self.grants  # noqa: B018 (a mistake shows now)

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
        return allocation_of(self.settings, 0, self.settings["prbs"])

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All keys, checked, with the defaults filled in and with a tuple for those by user."""
        return resolved({name: getattr(self, name) for name in KEYS})

    @cached_property
    def grants(self) -> tuple[Grant, ...]:
        """One for each user."""
        return tuple(grant_of(self.settings, user) for user in range(self.settings["users"]))


KEYS = tuple(each.name for each in fields(Pusch))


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
