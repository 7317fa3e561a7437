"""Streams that are early or late, and off frequency."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor


class Offsets(NamedTuple):
    """Of each stream. It is late, or high, where they are positive."""

    timing_us: Float[Tensor, "D M"]
    frequency_hz: Float[Tensor, "D M"]

    def ramp(
        self, seconds: Float[Tensor, " S"], hertz: Float[Tensor, " F"]
    ) -> Complex[Tensor, "D S F M"]:
        """What they do to the phase of the elements at these times and frequencies."""
        over_time = torch.exp(2j * math.pi * seconds[:, None] * self.frequency_hz[:, None])
        angle = -2e-6 * math.pi * hertz[:, None] * self.timing_us[:, None]
        over_band = torch.complex(angle.cos(), angle.sin())  # several times as quick as exp
        return over_time[:, :, None] * over_band[:, None]
