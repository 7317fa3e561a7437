"""The i.i.d. Rayleigh channel."""

from functools import partial

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal


class Rayleigh(ChannelSource):
    """Independent CN(0, 1) entries. All beams are alike on average, so plans follow `h` itself.

    >>> ubp.Rayleigh(antennas=8, users=4).channels(5, torch.Generator()).shape
    torch.Size([5, 8, 4])
    """

    kind, label = "rayleigh", "i.i.d. Rayleigh"

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        h = complex_normal(generator, len(drops), self.antennas, self.users)
        return Drops(h, factor=partial(_identity, h))


def _identity(h: Complex[Tensor, "D N M"]) -> Complex[Tensor, "1 1 N N"]:
    return torch.eye(h.shape[1], dtype=h.dtype, device=h.device)[None, None]
