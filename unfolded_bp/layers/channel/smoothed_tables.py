"""What `Smoothed` needs to know of a layout's pilots, worked out once."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded_bp.layers.channel.layout import SlotLayout, tables_of_pilots
from unfolded_bp.layers.channel.least_squares import between, cells_of, in_runs
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

_WINDOW = 96  # subcarriers, roughly


class Tables(NamedTuple):
    """For M streams in R runs of neighbouring symbols, which have C cells of E pilots each."""

    places: Int[Tensor, "M R C E"]  # in the symbols with pilots
    filters: Complex[Tensor, "M R C E"]
    sent: Complex[Tensor, "M R C E"]  # shared out where cells overlap
    cells: Int[Tensor, "M R F 2"]  # the two between which a subcarrier is interpolated
    shares: Float[Tensor, "M R F 2"]
    over_time: Float[Tensor, "M R S"]  # a run's share in each symbol
    time_modes: Float[Tensor, "M R R"]
    noise: Float[Tensor, "M R K"]  # in each mode, over N0
    occupied: Float[Tensor, "M W"]


def windows_of(band: int) -> Windows:
    return Windows.over(band, math.ceil(band / max(1, round(band / _WINDOW))))


@lru_cache(maxsize=8)
def cosines_of(count: int) -> Float[Tensor, "count count"]:
    """The orthonormal DCT-II, with a mode in each row."""
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        steps = torch.arange(count, dtype=torch.float64, device="cpu")
        return normalize((math.pi * steps[:, None] * (steps + 0.5) / count).cos())


@tables_of_pilots
def tables_of(
    pilots: Complex[Tensor, "S F M"], layout: SlotLayout, device: torch.device, dtype: torch.dtype
) -> Tables:
    is_sent = layout.sends.cpu()
    symbols, trains = layout.training_symbols.cpu(), layout.trains.cpu()
    found = {
        m: _of_stream(pilots[symbols], m, symbols, trains[:, m], is_sent[:, m])
        for m in trains.any(0).nonzero()[:, 0].tolist()
    }
    absent = [0 * each for each in next(iter(found.values()))]
    by_stream = [found.get(m, absent) for m in range(pilots.shape[-1])]
    types = {torch.int64: torch.int64, torch.float64: dtype.to_real(), torch.complex128: dtype}
    stacked = (_stacked(each) for each in zip(*by_stream, strict=True))
    return Tables(*(each.to(device, types[each.dtype]) for each in stacked))


def _of_stream(
    pilots: Complex[Tensor, "P F M"],
    stream: int,
    symbols: Int[Tensor, " P"],
    trains: Bool[Tensor, " S"],
    is_sent: Bool[Tensor, " F"],
) -> Tables:
    """Without the axis of streams."""
    length, band, windows = len(trains), len(is_sent), windows_of(len(is_sent))
    first, last = is_sent.nonzero()[[0, -1], 0]
    runs, tables = in_runs(trains.nonzero()[:, 0]), []
    for run in runs:
        rows = torch.searchsorted(symbols, run)
        _, places, filters = cells_of(
            pilots, stream, rows, pilots[rows, :, stream].any(0).nonzero()[:, 0]
        )
        sent = pilots.flatten(0, 1)[places, stream]
        centres = ((places % band) * (filters * sent).real).sum(1)
        sent = sent / places.flatten().bincount()[places]
        spacing = (last - first + 1) / len(centres)
        # Straight lines between cells give their noise this spectrum.
        shape = (torch.arange(windows.width) * spacing / (2 * windows.width)).sinc() ** 4
        noise = power(filters).sum(1).mean() * spacing.clamp_max(windows.width) * shape.double()
        tables.append(
            (places, filters, sent, *between(centres, torch.arange(band).clamp(first, last)), noise)
        )
    places, filters, sent, cells, shares, noise = map(_stacked, zip(*tables, strict=True))
    times = torch.stack([run.double().mean() for run in runs])
    neighbours, parts = between(times, torch.arange(length))
    over_time = parts.new_zeros(length, len(runs)).scatter_add(1, neighbours, parts).T
    modes, occupied = cosines_of(len(runs)), windows.cut(is_sent, 0).any(1).double()
    noise = modes.square() @ noise
    return Tables(places, filters, sent, cells, shares, over_time, modes, noise, occupied)


def _stacked(parts: tuple[Tensor, ...]) -> Tensor:
    """Filled up with zeros to one shape."""
    most = [max(sizes) for sizes in zip(*(each.shape for each in parts), strict=True)]
    ends = (
        [n for own, size in zip(each.shape[::-1], most[::-1], strict=True) for n in (0, size - own)]
        for each in parts
    )
    return torch.stack([pad(each, own) for each, own in zip(parts, ends, strict=True)])
