"""A link of your own: the paper's, with a converter of a few bits behind each antenna."""

from dataclasses import dataclass, replace
from typing import Any

import torch

import unfolded_bp as ubp


@dataclass(frozen=True)
class Quantised(ubp.Link):
    adc_bits: int = 4

    @property
    def traits(self) -> list[str]:
        return [*super().traits, f"{self.adc_bits}-bit converters"]

    def sample(self, drops: range, snr_db: tuple[Any, Any], generator: torch.Generator) -> Any:
        batch = super().sample(drops, snr_db, generator)
        deviation = ((self.source.users + batch.true_n0) / 2).sqrt().view(-1, 1, 1, 1)
        half = 2 ** (self.adc_bits - 1)
        step = 4 * deviation / half
        levels = (ubp.to_planes(batch.y) / step).floor().clamp(-half, half - 1) + 0.5
        # Detectors are told the rounding's power as further noise.
        return replace(
            batch, y=ubp.from_planes(step * levels), n0=batch.n0 + step[..., 0, 0] ** 2 / 6
        )
