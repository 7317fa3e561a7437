"""Uncoded frames on grids that are not 5G's, for the random sweep."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

import unfolded_bp as ubp


class Frames(NamedTuple):
    """With the names of a `SlotLink`'s batch."""

    y: Tensor
    layout: ubp.SlotLayout
    n0: None
    true_n0: Tensor
    h: Tensor
    x: Tensor
    bits: Tensor


def cyclic_shifts(draw: random.Random, streams: int) -> tuple[Tensor, Tensor]:
    """As LTE's uplink: all streams send one sequence in two symbols, each with its own delay."""
    place, shifts = torch.arange(12 * draw.choice([2, 6, 15])), draw.sample(range(12), streams)
    base = torch.exp(-5j * math.pi * (place % 71) * (place % 71 + 1) / 71)
    pilots = torch.zeros(14, len(place), streams, dtype=torch.complex64)
    pilots[[3, 10]] = base[:, None] * torch.exp(
        2j * math.pi * place[:, None] * torch.tensor(shifts) / 12
    )
    return pilots, ~pilots.any(-1)


def preamble(draw: random.Random, streams: int) -> tuple[Tensor, Tensor]:
    """As Wi-Fi: the streams train in turn, and then all send the same few pilot tones."""
    each, band = draw.choice([1, 2]), draw.choice([53, 57, 117])
    pilots = torch.zeros(each * streams + draw.randint(4, 30), band, streams, dtype=torch.complex64)
    for m in range(streams):
        pilots[each * m : each * (m + 1), :, m] = 1 - 2 * torch.randint(2, (band,))
    pilots[each * streams :, 5::14] = float(draw.random() < 0.7)
    is_data = ~pilots.any(-1)
    pilots[:, band // 2] = is_data[:, band // 2] = 0
    return pilots, is_data


def scattered(draw: random.Random, streams: int) -> tuple[Tensor, Tensor]:
    """As a broadcast: pilots lie among the data, and move from one of their symbols to the next."""
    step, band = max(streams, draw.choice([3, 4, 6])), draw.choice([50, 72, 200])
    pilots = torch.zeros(draw.choice([8, 14, 20]), band, streams, dtype=torch.complex64)
    for turn, symbol in enumerate(range(0, len(pilots), draw.choice([3, 4]))):
        for m in range(streams):
            own = pilots[symbol, (m + turn * step // 2) % step :: step, m]
            own += torch.exp(2j * math.pi * torch.rand(len(own)))
    return pilots, ~pilots.any(-1)


class OtherGrid:
    """Rayleigh paths whose delays and Doppler shifts are a share of what the grid allows."""

    def __init__(self, draw: random.Random, antennas: int, streams: int) -> None:
        kind = draw.choice([cyclic_shifts, preamble, scattered])
        options = draw.choice([2, 4, 6, 8]), draw.choice([1.25, 15, 78.125, 312.5, 960])
        self.layout, self.antennas = ubp.SlotLayout(*kind(draw, streams), *options), antennas
        self.spread, self.shift = draw.choice([0.001, 0.004, 0.015]), draw.choice([0, 0.001, 0.01])
        self.words = f"{kind.__name__} {self.layout}, delays {self.spread}, shifts {self.shift}"

    def draw(self, slots: int, snr_db: float, **_: int) -> Frames:
        layout, paths = self.layout, 8
        (symbols, band, streams), n0 = layout.pilots.shape, 10 ** (-snr_db / 10)
        delays = -self.spread * torch.rand(slots, streams, paths, 1).log()
        shifts = self.shift * torch.cos(2 * math.pi * torch.rand(slots, streams, paths, 1))
        h = torch.einsum(
            "dnmp,dmps,dmpf->dsfnm",
            torch.randn(slots, self.antennas, streams, paths, dtype=torch.complex64) / paths**0.5,
            torch.exp(2j * math.pi * shifts * torch.arange(symbols)),
            torch.exp(-2j * math.pi * delays * torch.arange(band)),
        )
        bits = torch.rand(slots, *layout.pilots.shape, layout.bits_per_symbol) < 0.5
        x = layout.pilots + layout.is_data * layout.constellation.modulate(bits)
        y = (h * x[..., None, :]).sum(-1)
        y = y + n0**0.5 * torch.randn_like(y)
        return Frames(y, layout, None, torch.full((slots,), n0), h, x, layout.at_data(bits))
