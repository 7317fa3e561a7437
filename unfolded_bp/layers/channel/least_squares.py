"""The usual estimate: least squares at the pilots, and straight lines between them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int, Shaped
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_integer
from unfolded_bp.layers.channel.layout import SlotLayout, tables_of_pilots
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.windows import USUAL_WIDTH, Windows
from unfolded_bp.planes import power


class InseparableError(UsageError):
    """The pilots set the streams apart only in a fit over the whole slot."""


class _Run(NamedTuple):
    """A stream's pilots in neighbouring symbols, in C cells that each give one estimate."""

    places: Int[Tensor, "C E"]  # of each cell's elements
    filters: Complex[Tensor, "C E"]
    cells: Int[Tensor, "#F 2"]  # the two between which a subcarrier is interpolated
    shares: Float[Tensor, "#F 2"]
    over_time: Float[Tensor, " #S"]  # the run's share in each symbol


class LeastSquaresLayer(nn.Module):
    def __init__(self, smoothing: int) -> None:
        super().__init__()
        self.smoothing = smoothing

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        y, estimates = slot.y.flatten(1, 2), []
        size = (1, 1) if slot.layout.subcarrier_spacing_khz is None else slot.y.shape[1:3]
        for runs in _runs(slot.layout, self.smoothing, y.device, y.dtype):
            h, error = y.new_zeros(len(y), *size, y.shape[-1]), y.real.new_zeros(size)
            for run in runs:
                in_cells = (y[:, run.places] * run.filters[..., None]).sum(2)
                over_band = (in_cells[:, run.cells] * run.shares[..., None]).sum(2)
                h = h + run.over_time[:, None, None] * over_band[:, None]
                # Variances are interpolated as the values are, which is what Sionna does.
                variance = (power(run.filters).sum(1)[run.cells] * run.shares).sum(1)
                error = error + run.over_time[:, None] * variance
            estimates.append((h, error.clamp_min(0) * belief.noise))
        h, error = (torch.stack(each, -1) for each in zip(*estimates, strict=True))
        return replace(belief, h=h, error=error, weight=None, memory=None)


class LeastSquares(ChannelStage):
    """Sionna's default estimator. Cover codes are undone in cells of two or more subcarriers.

    Args:
        smoothing: each cell's fit also takes in this many of the stream's pilots on either side.
    """

    def __init__(self, first: bool, layers: int, smoothing: int = 0) -> None:
        super().__init__(
            only_layer(LeastSquaresLayer(check_integer("smoothing", smoothing, 0)), layers)
        )


@tables_of_pilots
def _runs(
    pilots: Complex[Tensor, "S F M"],
    layout: SlotLayout,
    smoothing: int,
    device: torch.device,
    dtype: torch.dtype,
) -> list[list[_Run]]:
    """Each stream's."""
    types = (torch.int64, dtype, torch.int64, dtype.to_real(), dtype.to_real())
    if layout.subcarrier_spacing_khz is not None:  # a few tones give no channel
        pilots = pilots * layout.trains.any(1).cpu()[:, None, None]
    find = _one_cell if layout.subcarrier_spacing_khz is None else partial(_runs_of, smoothing)
    return [
        [_Run(*(a.to(device, b) for a, b in zip(run, types, strict=True))) for run in runs]
        for runs in (find(pilots, stream) for stream in range(pilots.shape[-1]))
    ]


def _one_cell(pilots: Complex[Tensor, "S F M"], stream: int) -> list[_Run]:
    places, one = pilots.any(-1).flatten().nonzero().T, torch.ones(1)
    filters = _inverse(pilots.flatten(0, 1)[places])[:, stream]
    return [_Run(places, filters, *between(one.long(), torch.arange(1)), one)]


def _runs_of(smoothing: int, pilots: Complex[Tensor, "S F M"], stream: int) -> list[_Run]:
    symbols, band = pilots.shape[:2]
    if not len(used := pilots[..., stream].any(1).nonzero()[:, 0]):
        return []
    neighbours, shares = between(used, torch.arange(symbols))
    over_time = torch.zeros(symbols, len(used)).double().scatter_add(1, neighbours, shares)
    runs = []
    for run in in_runs(used):
        own, members = pilots[run, :, stream].any(0).nonzero()[:, 0], torch.isin(used, run)
        windows, places, filters = cells_of(pilots, stream, run, own, smoothing)
        neighbours, shares = between(own, torch.arange(band))
        cells = windows.owners()[neighbours]
        runs.append(_Run(places, filters, cells, shares, over_time[:, members].sum(1)))
    return runs


def cells_of(
    pilots: Complex[Tensor, "S F M"],
    stream: int,
    symbols: Tensor,
    subcarriers: Tensor,
    smoothing: int = 0,
) -> tuple[Windows, Int[Tensor, "C E"], Complex[Tensor, "C E"]]:
    """The narrowest cells in which the stream's pilots are no mix of the others'."""
    for width in range(2, USUAL_WIDTH + 1):
        windows = Windows.over(len(subcarriers), width)
        wide = min(windows.width + 2 * smoothing, len(subcarriers))
        starts = (torch.tensor(windows.starts) - smoothing).clamp(0, len(subcarriers) - wide)
        in_cells = subcarriers[starts[:, None] + torch.arange(wide)]
        places = (symbols[:, None] * pilots.shape[1] + in_cells[:, None]).flatten(1)
        sent = pilots.flatten(0, 1)[places]
        filters = _inverse(sent)[:, stream]
        if ((filters * sent[..., stream]).sum(1).real > 1 - 1e-4).all():
            return windows, places, filters
    raise InseparableError(
        f"least squares cannot tell stream {stream} from the others in symbols {symbols.tolist()} "
        "alone: use a receiver such as layered_joint"
    )


def _inverse(sent: Complex[Tensor, "C E M"]) -> Complex[Tensor, "C M E"]:
    """The pseudo-inverse. Under a `TorchDispatchMode`, `pinv` loses a complex conjugate."""
    ridge = 1e-10 * power(sent).sum((1, 2), keepdim=True) * torch.eye(sent.shape[-1])
    return torch.linalg.solve(sent.mH @ sent + ridge, sent.mH)


def in_runs(symbols: Int[Tensor, " P"]) -> tuple[Int[Tensor, " _run"], ...]:
    """Those that are neighbours."""
    return symbols.tensor_split((symbols.diff() > 1).nonzero()[:, 0] + 1)


def between(
    known: Shaped[Tensor, " K"], places: Shaped[Tensor, " P"]
) -> tuple[Int[Tensor, "P 2"], Float[Tensor, "P 2"]]:
    """For each place, two known ones and their shares. Beyond the ends, the line goes on."""
    places, known = places.double(), known.double().contiguous()
    upper = torch.searchsorted(known, places).clamp(1, None).clamp(None, len(known) - 1)
    lower = (upper - 1).clamp_min(0)
    share = (places - known[lower]) / (known[upper] - known[lower]).clamp_min(1e-9)
    share = share * (upper > lower)
    return torch.stack((lower, upper), 1), torch.stack((1 - share, share), 1)
