"""Noise that only some elements have: bursts, spurs, notches and overwritten symbols."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp.layers.channel.windows import Windows

_NATS = 10.0  # chance gives a finding once in e to this power
_USUAL = 1.5  # over the assumed noise: what a right model may leave
_ALONE = 4.0  # an element adds no more to a group than this many times their geometric mean
BLOCK = 12  # subcarriers


def is_no_chance(ratio: Float[Tensor, "*shape"], samples: Tensor | int) -> Bool[Tensor, "*shape"]:
    """Whether the mean power of so many Gaussian samples is never that many times its own mean.

    This is Chernoff's bound: P < exp(-samples (ratio - 1 - ln ratio)).
    """
    return samples * (ratio - 1 - ratio.log()) > _NATS


@torch.no_grad()
def bursts(
    ratio: Float[Tensor, "D S F"], used: Bool[Tensor, "#D S F"], antennas: int
) -> Float[Tensor, "D S F"] | None:
    """By how much each element's noise must rise, or None if none need.

    Each resource block of a symbol is tested, and in what that leaves each symbol, each subcarrier
    and each element.

    Args:
        ratio: the power that a model leaves at an antenna, over the noise that it assumes.
    """
    blocks = Windows.over(ratio.shape[2], BLOCK)

    def totals(grid: Tensor) -> Tensor:
        """Of each symbol, each subcarrier and each block, in a row."""
        return torch.cat((grid.sum(2), grid.sum(1), blocks.cut(grid, 2).sum(3).flatten(1)), 1)

    ratio, counts = ratio * used / _USUAL, used.to(ratio)
    sizes = totals(counts).clamp_min(1)
    means, most = (totals(ratio) / sizes).clamp_min(1), ratio.amax().clamp_min(1)
    if not (is_no_chance(means, antennas * sizes).any() | is_no_chance(most, antennas)):
        return None

    def over_blocks(grid: Tensor) -> Tensor:
        return blocks.cut(grid, 2).sum(3)[..., blocks.owners(grid.device)]

    rise = torch.ones_like(ratio)
    for total in (over_blocks, lambda grid: grid.sum(2, True), lambda grid: grid.sum(1, True)):
        left, size = ratio / rise, total(counts).clamp_min(1)
        usual = (total(left.clamp_min(1).log()) / size).exp()
        rise = rise * _level(total(left.minimum(_ALONE * usual)) / size, antennas * size)
    # An element may also show that it has no part in its group's burst.
    is_apart = is_no_chance(ratio / rise, antennas)
    rise = rise.where(~is_apart, _level(ratio, antennas))
    return (_USUAL * rise).where(rise > 1, 1.0)


def _level(mean: Tensor, samples: Tensor | int) -> Tensor:
    return mean.where(is_no_chance(mean.clamp_min(1), samples), 1.0)
