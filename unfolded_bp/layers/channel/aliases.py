"""Finding in the data the frequency offset that pilots cannot show.

Pilots that are G symbols apart cannot tell a shift from those that differ by 1 / G turns a symbol,
and a single symbol of pilots shows none. But the fourth power of any square QAM has a negative
mean, which turns four times as fast as the stream.
"""

import math
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_bp.layers.channel.equalised import Equalised
from unfolded_bp.layers.channel.ramp import best_change, centred, tried_shifts, turned
from unfolded_bp.planes import power

_LARGEST = 3.0  # of a term
_NEAR = 0.02  # in turns a symbol
_MOST_FIT = 1e3  # in nats: beyond it, the pilots would hold a stream to the steps that are tried


@torch.no_grad()
def missed_shift(
    sample: Equalised, shift: Float[Tensor, "D M"]
) -> tuple[Float[Tensor, "D M"], Float[Tensor, "D S M"]]:
    """What must be added to the `shift` found so far, and the turn of each symbol by it."""
    z, precision = sample.z, sample.precision
    by_pilots = 2 * (precision * z * sample.x.conj()).sum(2)
    # Each term counts by the size that it is expected to have, and no burst may rule.
    sizes, weights = power(z).square(), sample.is_data / (1 + 1 / precision).square().square()
    weights = weights / (weights * sizes / _LARGEST).clamp_min(1)
    fourth = (squares := z * z) * squares * -weights
    spread = (weights * sizes).square().sum((1, 2))[..., None] + 1e-12
    times, added, turns, fourfold = _tables(z.shape[1], z.device, z.dtype)
    pilots, data = by_pilots.mT @ turns, fourth.sum(2).mT @ fourfold
    size = (power(pilots) + 1e-12).sqrt()
    common = pilots * size.reciprocal()
    twice = common * common
    # The data's part is a likelihood ratio whose amplitude is fitted, so a bad equaliser is mute.
    by_data = (data * (twice * twice).conj()).real.clamp_min(0).square() / spread
    fit = size * (_MOST_FIT / size.amax(-1, keepdim=True)).clamp_max(1) + by_data
    total = shift[..., None] + added
    # The fourth power repeats every quarter turn, so only pilots can show more than an eighth.
    fit = fit.where((total.abs() <= 1 / 8) | (added.abs() <= _NEAR), -torch.inf)
    best = best_change(fit, added, total)
    phase = common.gather(2, best[..., None])[..., 0].angle() / (2 * math.pi) * (added[best] != 0)
    return added[best], phase[:, None] + times[:, None] * added[best][:, None]


@lru_cache(maxsize=8)
def _tables(symbols: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The symbols' times, the shifts, and what undoes each in a symbol and in its fourth power."""
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        like = torch.empty(0, device=device, dtype=dtype.to_real())
        times, shifts = centred(symbols, like), tried_shifts(like)
        return times, shifts, *(turned(-k * times[:, None] * shifts) for k in (1, 4))
