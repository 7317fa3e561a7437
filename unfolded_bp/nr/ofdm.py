"""From samples to a grid: the symbols of TS 38.211, 5.3.1, and their phases of 5.4."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Complex, Int
from torch import Tensor

PREFIX = 144 / 2048  # of a symbol's useful part, as are all times here
SLOT_SYMBOLS = 14


class Numerology(NamedTuple):
    """The symbols of a subcarrier spacing, with the normal cyclic prefix."""

    spacing_khz: int

    @property
    def slots_in_a_frame(self) -> int:
        return 10 * self.spacing_khz // 15

    def beginning(self, symbol: int) -> float:
        """Of a symbol's prefix, with symbols counted from the start of a frame.

        The first prefix of each half millisecond is longer, by 16 samples at 30.72 MHz.
        """
        scale = self.spacing_khz // 15
        return symbol * (1 + PREFIX) + -(-symbol // (7 * scale)) * scale * 16 / 2048

    def useful_parts(self, slot_number: int, symbols: Iterable[int]) -> list[float]:
        """Where those of these symbols begin, from the beginning of their slot."""
        first = SLOT_SYMBOLS * slot_number
        return [self.beginning(first + each + 1) - 1 - self.beginning(first) for each in symbols]

    def without_carrier_phase(
        self, grid: Complex[Tensor, "*batch S F N"], carrier_hz: float, slot: int, symbols: range
    ) -> Complex[Tensor, "*batch S F N"]:
        """A sender starts its carrier anew in each symbol, and a receiver's runs on.

        So a symbol whose useful part begins at the time t arrives turned by exp(-j 2 pi f0 t).
        """
        times = torch.tensor(self.useful_parts(slot, symbols), dtype=torch.float64)
        turns = times * (carrier_hz / (1e3 * self.spacing_khz))
        return grid * torch.exp(2j * math.pi * turns).to(grid)[:, None, None]


def demodulate(
    samples: Complex[Tensor, "*batch L N"],
    useful_parts: Int[Tensor, "*symbols"],
    size: int,
    subcarriers: range,
    early: int,
) -> Complex[Tensor, "... F N"]:
    """One FFT of `size` samples for each symbol.

    Args:
        useful_parts: the sample at which each symbol's prefix ends.
        subcarriers: those that are kept, counted from the one at 0 Hz.
        early: the samples by which a window begins before that. Their delay is taken out.
    """
    device = samples.device
    windows = samples.mT.unfold(-1, size, 1)[..., useful_parts.to(device) - early, :]
    kept = torch.arange(subcarriers.start, subcarriers.stop, device=device)
    tones = torch.fft.fft(windows, norm="ortho")[..., kept]
    tones = tones * torch.exp(2j * math.pi * (kept * early % size).double() / size).to(tones.dtype)
    return tones.movedim(samples.ndim - 2, -1)
