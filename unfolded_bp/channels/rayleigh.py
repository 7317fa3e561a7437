"""The i.i.d. Rayleigh channel."""

import torch

from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal


class Rayleigh(ChannelSource):
    """Independent CN(0, 1) entries. All beams are alike on average, so plans follow `h` itself."""

    label = "i.i.d. Rayleigh"

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        h = complex_normal(generator, len(drops), self.antennas, self.users)
        return Drops(
            h, factor=lambda: torch.eye(self.antennas, dtype=h.dtype, device=h.device)[None, None]
        )
