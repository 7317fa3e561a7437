"""Decoding slots that may follow the standard or Sionna's transmitter. The CRC decides."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.nr.code import Block
from unfolded_bp.nr.grant import Grant
from unfolded_bp.nr.pilot_fit import pilot_fit
from unfolded_bp.nr.sionna import as_sionna_sends
from unfolded_bp.nr.transport import TransportCode
from unfolded_bp.nr.uplink import Uplink
from unfolded_bp.receivers.blocks import received_blocks
from unfolded_bp.receivers.reception import Reception

_PLAUSIBLE = 0.5  # of the best fit: pilots that fit worse are not tried
Grid = Complex[Tensor, "D S F N"]


class Attempt(NamedTuple):
    """Some of the slots, decoded in one way.

    Attributes:
        grid: which of the grids they were read from.
        is_better: whether a block is the first of its slot and user, or the first that passes.
    """

    slots: Int[Tensor, " some"]
    grid: int
    uplink: Uplink
    reception: Reception
    blocks: list[Block]
    is_better: Bool[Tensor, "some users"]


def attempts(
    receiver: Any,
    grids: Sequence[Grid],
    uplink: Uplink,
    others: Sequence[Grant],
    n0: Float[Tensor, " D"] | None = None,
    earlier: Sequence[Mapping[TransportCode, Block]] | None = None,
) -> Iterator[Attempt]:
    """Decode by `uplink`, and what fails by the pilots of `others`, by their codes, or by both.

    Where the two agree, as they mostly do, there is one attempt.

    Args:
        grids: the same slots, as each way of cutting their samples into symbols gives them.
        earlier: for each user, its earlier transmissions under each code that was tried.
    """
    ways = list(product(range(len(grids)), with_either_pilots(uplink, others)))
    passed = grids[0].new_zeros(len(grids[0]), len(others), dtype=torch.bool)
    is_tried = torch.zeros_like(passed[:, 0])
    for (grid, way), is_plausible in zip(ways, _plausible(grids, ways), strict=True):
        recoded = [
            own._replace(tbs=other.tbs, base_graph=other.base_graph)
            for own, other in zip(way.grants, others, strict=True)
        ]
        differs = [user for user, own in enumerate(way.grants) if own != recoded[user]]
        for grants, users in [(way.grants, slice(None))] + [(recoded, differs)] * bool(differs):
            if not len(slots := (is_plausible & ~passed[:, users].all(1)).nonzero()[:, 0]):
                continue
            own, before = way.with_grants(grants), earlier or [{}] * len(others)
            kept = [each.get(code) for each, code in zip(before, own.codes, strict=True)]
            kept = [each and each.mapped(lambda tensor: tensor[slots]) for each in kept]
            noise = None if n0 is None else n0[slots]
            reception, blocks = received_blocks(receiver, grids[grid][slots], own, noise, kept)
            crc = torch.stack([each.crc for each in blocks], 1)
            is_better = ~is_tried[slots, None] | (crc & ~passed[slots])
            passed[slots], is_tried[slots] = passed[slots] | crc, True
            yield Attempt(slots, grid, own, reception, blocks, is_better)


@torch.no_grad()
def has_a_good_block(receiver: Any, y: Complex[Tensor, "S F N"], uplink: Uplink) -> bool:
    """Whether any user's passes its CRC, by the standard or as Sionna sends it."""
    tried = attempts(receiver, [y[None]], uplink, [as_sionna_sends(g) for g in uplink.grants])
    return any(bool(block.crc) for each in tried for block in each.blocks)


def with_either_pilots(uplink: Uplink, others: Sequence[Grant]) -> list[Uplink]:
    """It, and the same with the pilots of `others` if those differ."""
    pairs = zip(uplink.grants, others, strict=True)
    changed = tuple(own._replace(pilots_from=other.pilots_from) for own, other in pairs)
    return [uplink] if changed == uplink.grants else [uplink, uplink.with_grants(changed)]


def _plausible(grids: Sequence[Grid], ways: list[tuple[int, Uplink]]) -> Bool[Tensor, "ways D"]:
    if len(ways) == 1:
        return grids[0].new_ones(1, len(grids[0]), dtype=torch.bool)
    symbols, size = ways[0][1].layout.pilot_symbols, 2 * grids[0].shape[2]
    fits = torch.stack(
        [
            pilot_fit(grids[grid][:, symbols], way.layout.pilots[symbols], size).amax(-1)
            for grid, way in ways
        ]
    )
    return ~(fits < _PLAUSIBLE * fits.amax(0))  # NaN goes on, for the receiver to name it
