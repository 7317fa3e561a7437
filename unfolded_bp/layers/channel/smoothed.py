"""A base station's estimate: least squares without the offsets, smoothed as far as noise asks."""

from dataclasses import replace

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from unfolded_bp.layers.channel.least_squares import LeastSquaresLayer
from unfolded_bp.layers.channel.ramp import turned
from unfolded_bp.layers.channel.smoothed_tables import Tables, cosines_of, tables_of, windows_of
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.survey import Survey
from unfolded_bp.planes import energy_of

_SHARING_PASSES = 2
_STANDARD_ERRORS = 2.0  # by which a mode must stand out from the noise


class SmoothedLayer(nn.Module):
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        if belief.ramp is None:  # the channel is constant
            return LeastSquaresLayer(0).forward(belief, slot)
        tables, band = tables_of(slot.layout, slot.y.device, slot.y.dtype), slot.y.shape[2]
        over_band, over_time = belief.ramp.over_band(band), turned(belief.ramp.phase)
        symbols = slot.layout.training_symbols.to(slot.y.device)
        raw = _least_squares(
            slot, tables, symbols, over_time[:, symbols, None] * over_band[:, None]
        )
        smooth, variance = _smoothed(raw, tables, belief)
        h = _expanded(smooth * over_band.mT[:, :, None, :, None], tables.over_time, over_time)
        spread = (tables.time_modes @ tables.over_time).square()
        error = torch.einsum("dmr,mrs->dsm", variance, spread)[:, :, None] * belief.noise[..., None]
        return replace(belief, h=h, error=error, weight=None, memory=None)


class Smoothed(ChannelStage):
    """Least squares with the offsets taken out, and then shrunk in the cosine transform's modes.

    A mode over a window and the DMRS positions keeps the share 1 - noise / power of its value. So a
    slow and flat channel is averaged, and at a high SNR the pilots are joined by straight lines.
    """

    follows = (Survey,)

    def __init__(self, first: bool, layers: int) -> None:
        super().__init__(only_layer(SmoothedLayer(), layers))


def _least_squares(
    slot: Slot, tables: Tables, symbols: Int[Tensor, " P"], ramp: Complex[Tensor, "D P F M"]
) -> Complex[Tensor, "D M R F N"]:
    """Streams that share pilots leak into each other if their offsets differ, so those repeat."""
    y, (streams, runs, cells, _) = slot.y[:, symbols].flatten(1, 2), tables.places.shape
    numbers = torch.arange(streams * runs, device=y.device).view(streams, runs, 1, 1)
    turns = ramp.flatten(1)[:, streams * tables.places + numbers // runs, None]
    filters, sent = tables.filters[..., None] * turns.conj(), tables.sent[..., None] * turns
    found = (filters * _rows(y, tables.places)).sum(4)
    for _ in range(_SHARING_PASSES * slot.layout.shares_pilots):
        left = y.index_add(
            1, tables.places.flatten(), (sent * found[..., None, :]).flatten(1, 4), alpha=-1
        )
        found = found + (filters * _rows(left, tables.places)).sum(4)
    ends = _rows(found.flatten(1, 3), tables.cells + cells * numbers)
    return torch.lerp(ends[..., 0, :], ends[..., 1, :], tables.shares[..., 1:].to(y.dtype))


def _rows(table: Complex[Tensor, "D E N"], rows: Int[Tensor, "*shape"]) -> Tensor:
    return table.index_select(1, rows.flatten()).unflatten(1, rows.shape)


def _smoothed(
    raw: Complex[Tensor, "D M R F N"], tables: Tables, belief: SlotBelief
) -> tuple[Complex[Tensor, "D M R F N"], Float[Tensor, "D M R"]]:
    """Also the variance over N0 that is left in each mode in time."""
    windows = windows_of(raw.shape[3])
    cosines = cosines_of(windows.width).to(tables.noise)
    modes = _times(cosines, windows.cut(_times(tables.time_modes, raw.flatten(3)).view_as(raw), 3))
    white = modes.detach()
    if belief.colour is not None:
        white = white @ belief.colour.mean_over(windows).matrices(-0.5).mT[:, :, None]
    powers = (tables.occupied[:, None, None] @ energy_of(white))[..., 0, :] / raw.shape[4]
    count = tables.occupied.sum(1).clamp_min(1).view(-1, 1, 1)
    ratio = powers / (count * tables.noise * belief.n0.view(-1, 1, 1, 1)).clamp_min(1e-30)
    stands_out = ratio > 1 + _STANDARD_ERRORS * (count * raw.shape[4]).rsqrt()
    stands_out[:, :, 0, 0] = True
    gains = (1 - 1 / ratio.clamp_min(1.1)) * stands_out
    smooth = windows.join(_times(cosines.T, modes * gains[:, :, :, None, :, None]), 3)
    smooth = _times(tables.time_modes.mT, smooth.flatten(3)).view_as(raw)
    return smooth, (gains * tables.noise).mean(-1)


def _times(matrix: Float[Tensor, "*_some A B"], columns: Complex[Tensor, "*_all B C"]) -> Tensor:
    """In real arithmetic, which is half the work."""
    planes = torch.view_as_real(columns).flatten(-2)
    # Transposed, all columns make one large product instead of many narrow ones.
    product = (planes.mT @ matrix.T).mT.contiguous() if matrix.ndim == 2 else matrix @ planes
    return torch.view_as_complex(product.unflatten(-1, (-1, 2)))


def _expanded(
    runs: Complex[Tensor, "D M R F N"],
    shares: Float[Tensor, "M R S"],
    turn: Complex[Tensor, "D S M"],
) -> Complex[Tensor, "D S F N M"]:
    slots, streams, _, band, antennas = runs.shape
    factors = (shares.permute(1, 2, 0)[:, None] * turn).tile(antennas)[:, :, :, None]
    runs = runs.permute(2, 0, 3, 4, 1).reshape(-1, slots, 1, band, antennas * streams)
    h = factors[0] * runs[0]
    for factor, run in zip(factors[1:], runs[1:], strict=True):
        h = h.addcmul_(factor, run)
    return h.unflatten(3, (antennas, streams))
