"""The leak between subcarriers that a frequency offset causes within each OFDM symbol."""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.quiet import quiet_in
from unfolded_bp.layers.channel.ramp import turned
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.planes import energy_of, power

_STANDARD_ERRORS = 4.0
_HIDING = 0.1  # of the received power: so much noise hides any leak that pilots could follow


def without_leak(slot: Slot) -> Slot:
    """The slot with the offset e that all streams share undone: y(t) exp(-2 pi j e t).

    t runs from -1/2 to 1/2 in each symbol, so the turn from symbol to symbol stays.
    """
    if slot.layout.subcarrier_spacing_khz is None:
        return slot
    times = _times(slot.y.shape[2], slot.layout.cyclic_prefix, slot.y.device, slot.n0.dtype)
    if not (offset := _offset(slot, times)).any():
        return slot
    y = _in_time(slot.y, turned(-offset.view(-1, 1, 1, 1) * times))
    is_kept = (offset == 0).view(-1, 1, 1, 1) | (slot.y == 0)
    return replace(slot, y=slot.y.where(is_kept, y))


@torch.no_grad()
def _offset(slot: Slot, times: Float[Tensor, "F 1"]) -> Float[Tensor, " D"]:
    """In subcarriers: that which leaves the least in the quiet mixes, or 0 if it may be chance."""
    quiet = quiet_in(slot)
    y = slot.y[:, quiet.symbols]
    heard = quiet.mixes @ quiet.windows.cut(y, 2)
    noise = energy_of(heard.flatten(1)) / (y.shape[-1] * max(1, quiet.samples))
    if not (is_clear := noise < _HIDING * slot.pilots.shape[-1]).any():
        return torch.zeros_like(noise)
    slope = quiet.mixes @ quiet.windows.cut(_in_time(y, 2j * math.pi * times), 2)
    terms = (heard * slope.conj()).real.sum(-1).flatten(1)
    total = terms.sum(1)
    is_real = total.square() > _STANDARD_ERRORS**2 * terms.square().sum(1)
    return (total / power(slope).flatten(1).sum(1)).where(is_clear & is_real, 0)


def _in_time(y: Complex[Tensor, "D S F N"], factor: Tensor) -> Complex[Tensor, "D S F N"]:
    """With each symbol's samples multiplied."""
    return torch.fft.fft(torch.fft.ifft(y, dim=2) * factor, dim=2)


@lru_cache(maxsize=8)
def _times(count: int, prefix: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Of the samples. The FFT is taken to have begun in the middle of the cyclic prefix."""
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        steps = torch.arange(count, device=device, dtype=dtype)[:, None]
        return (steps / count + prefix / 2) % 1 - 0.5
