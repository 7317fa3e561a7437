"""Making an array sound: no antenna is dead or another's copy, and all have about one noise power.

Later stages take the quietest direction for N0, which holds only for such an array.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.bursts import is_no_chance
from unfolded_bp.layers.channel.quiet import quiet_in
from unfolded_bp.layers.channel.stage import Slot, combiner_of
from unfolded_bp.planes import power

_ROUNDING = 1e-9  # of an antenna's power: all that an exact copy differs by
_COPY = 0.1  # of the noise: all that any copy differs by
_UNEQUAL = 2.5  # a smaller ratio of noise powers costs little
_FAR_APART = 16.0  # a larger one is no interferer's doing
_SAMPLES, _SAMPLES_AN_ANTENNA = 256, 4


def with_sound_antennas(slot: Slot) -> Slot:
    """The slot as such an array would have received it, with the `mixing` that leads back."""
    if (mixing := _mixing(slot)) is None:
        return slot
    combiner = combiner_of(mixing)[:, None]
    y = slot.y @ combiner.mT
    size = (power(y.detach()).mean((1, 2, 3)) / slot.pilots.shape[-1]).sqrt()
    size = size.where(size > 0, 1.0)
    covariance = None if slot.covariance is None else combiner @ slot.covariance @ combiner.mH
    scaled: dict[str, Any] = {
        "n0": slot.n0 / size.square(),
        "scale": slot.scale * size,
        "mixing": mixing,
    }
    return replace(slot, y=y / size.view(-1, 1, 1, 1), covariance=covariance, **scaled)


@torch.no_grad()
def _mixing(slot: Slot) -> Complex[Tensor, "D N K"] | None:
    """What each antenna receives of K sound ones. None if they are the same."""
    rows, antennas = slot.y.flatten(1, 2), slot.y.shape[-1]
    # The step is odd, so that it meets every comb of pilots.
    step = rows.shape[1] // (_SAMPLES + _SAMPLES_AN_ANTENNA * antennas) | 1
    rows = rows[:, ::step].to(torch.complex128)
    covariance = rows.mT @ rows.conj() / (count := rows.shape[1])
    received = covariance.diagonal(dim1=1, dim2=2).real
    quiet, alone, samples = _in_quiet_mixes(slot)
    noise = torch.minimum(alone, _unpredictable(covariance, count))
    # Mostly all is so even that nothing below could find a fault.
    if (quiet.maximum(10 * _ROUNDING * received).amax(1) < _UNEQUAL * noise.amin(1)).all():
        return None
    is_dead = (rows == rows[:, :1]).all(1)
    is_dead &= ~is_dead.all(1, keepdim=True)
    ratios = covariance / received.clamp_min(1e-300)[:, None]
    apart = received[..., None] - (ratios * covariance.conj()).real
    least = _COPY * torch.minimum(quiet, _usual(noise, ~is_dead)) * (samples > 0)
    is_copy = (apart < torch.maximum(least, _ROUNDING * received)[..., None]).tril(-1) & (count > 2)
    is_copy &= ~is_dead[:, None]
    is_kept = ~is_dead & ~is_copy.any(2)
    if (kept := unanimous(is_kept.sum(1))) < antennas:
        others = is_kept[..., None] & is_kept[:, None]
        alone = _in_quiet_mixes(slot, others)[1]
        noise = torch.minimum(alone, _unpredictable(covariance * others, count))
    usual = _usual(noise, is_kept)
    gains = (noise / usual).nan_to_num(1, 1)
    # An antenna's own noise lies between `noise` and `quiet`, which differ under interference.
    surely = torch.maximum(noise / _usual(quiet, is_kept), usual / quiet)
    is_unequal = (surely > _UNEQUAL) | (gains.log().abs() > math.log(_FAR_APART))
    gains = gains.where(is_kept & is_unequal & is_no_chance(gains, samples) & (gains > 0), 1.0)
    if kept == antennas and (gains == 1).all():
        return None
    is_first = is_copy & (is_copy.cumsum(2) == 1)
    mixing = ratios * is_first + is_kept.diag_embed()
    columns = (~is_kept).argsort(stable=True)[:, None, :kept]
    return (mixing @ mixing * gains.sqrt()[:, None]).take_along_dim(columns, 2).to(slot.y.dtype)


def _in_quiet_mixes(slot: Slot, mask: Tensor | int = 1) -> tuple[Tensor, Tensor, int]:
    """Each antenna's power, the part that the others do not predict, and the number of samples."""
    quiet = slot.layout.subcarrier_spacing_khz and quiet_in(slot)
    if not quiet or not quiet.samples:
        unknown = slot.n0.new_full((len(slot.y), slot.y.shape[-1]), torch.inf)
        return unknown, unknown, 0
    rows = quiet.of(slot.y).flatten(1, 3).to(torch.complex128)
    covariance = rows.mT @ rows.conj() * mask / quiet.samples
    return (
        covariance.diagonal(dim1=1, dim2=2).real,
        _unpredictable(covariance, quiet.samples),
        quiet.samples,
    )


def _unpredictable(covariance: Complex[Tensor, "D N N"], count: int) -> Float[Tensor, "D N"]:
    """Each antenna's power that the others do not predict. Its own noise is no more than that."""
    received = covariance.diagonal(dim1=1, dim2=2).real
    if (spare := count - covariance.shape[-1] + 1) < count / 2:
        return received
    ridge = (_ROUNDING * received + 1e-100).diag_embed()
    inverse = torch.linalg.inv_ex(covariance + ridge).inverse
    return count / spare / inverse.diagonal(dim1=1, dim2=2).real


def _usual(noise: Float[Tensor, "D N"], counts: Bool[Tensor, "D N"]) -> Float[Tensor, "D 1"]:
    """The upper median of those that count."""
    ranked = noise.where(counts, torch.inf).sort(1).values
    return ranked.gather(1, counts.sum(1, keepdim=True) // 2)
