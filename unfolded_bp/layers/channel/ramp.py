"""What a stream's timing, frequency and oscillator do to its phase, in units of the grid."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

# The layers' constants are given for 30 kHz, and any other grid is treated like that one.
MICROSECOND = 0.03  # as a delay, in turns from one subcarrier to the next
HERTZ = 15 / 14 / 30e3  # as a shift, in turns from one symbol to the next
MOST_SHIFT = 0.25
_SHIFT_STEP, _USUAL_SHIFT = 25 * HERTZ, 300 * HERTZ
_MARGIN = 4.0  # in nats: what another shift must gain, since many are tried


class Ramp(NamedTuple):
    """In turns. A stream is late, or high, where the first two are positive.

    Attributes:
        delay, shift: from one subcarrier to the next, and from one symbol to the next.
        phase: in each symbol, with all that the shift does.
    """

    delay: Float[Tensor, "D M"]
    shift: Float[Tensor, "D M"]
    phase: Float[Tensor, "D S M"]

    @classmethod
    def straight(cls, delay: Tensor, shift: Tensor, symbols: int) -> "Ramp":
        return cls(delay, shift, centred(symbols, shift)[:, None] * shift[:, None])

    def over_band(self, subcarriers: int) -> Complex[Tensor, "D F M"]:
        return turned(-centred(subcarriers, self.delay)[:, None] * self.delay[:, None])

    def over_slot(self, subcarriers: int) -> Complex[Tensor, "D S F M"]:
        return turned(self.phase)[:, :, None] * self.over_band(subcarriers)[:, None]


def turned(turns: Float[Tensor, "*shape"]) -> Complex[Tensor, "*shape"]:
    """exp(2 pi j turns), several times as quickly as by `exp`."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def centred(count: int, like: Float[Tensor, "..."]) -> Float[Tensor, " count"]:
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2


def tried_shifts(like: Float[Tensor, "..."]) -> Float[Tensor, " Q"]:
    return _SHIFT_STEP * centred(2 * round(MOST_SHIFT / _SHIFT_STEP) + 1, like)


def surprise(offset: Float[Tensor, "*shape"], usual: float = _USUAL_SHIFT) -> Tensor:
    """Minus the logarithm of a prior that favours small offsets, and has long tails."""
    return 2 * (offset / usual).square().log1p()


def best_change(
    fit: Float[Tensor, "D M Q"], added: Float[Tensor, " Q"], total: Float[Tensor, "*each Q"]
) -> Int[Tensor, "D M"]:
    """Which of the shifts to add, given the `fit` in nats and the `total` that each leads to."""
    return (fit - surprise(total) + _MARGIN * (added == 0)).argmax(-1)
