"""Each stream's equalised symbols on a few subcarriers, which are enough to show its phase."""

from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.planes import power

# Of a stream's subcarriers. Each run meets every comb of pilots, and what all of them leave of the
# phase is far below the noise.
_RUNS, _RUN = 10, 6


class Equalised(NamedTuple):
    """z = x + noise of 1 / precision, in K subcarriers. `x` has pilots and any soft symbols."""

    z: Complex[Tensor, "D S K M"]
    precision: Float[Tensor, "D S K M"]
    x: Complex[Tensor, "D S K M"]
    is_data: Float[Tensor, "S K M"]


def by_mmse(belief: SlotBelief, slot: Slot) -> Equalised:
    """Unbiased. A subcarrier has one equaliser, which a stream's turning does not disturb."""
    chosen, is_data, sends = _sample(slot.layout, slot.y.device, slot.n0.dtype)
    h = _at(belief.h, chosen, slot)
    noise = belief.with_excess(
        belief.n0.view(-1, 1, 1) + belief.heard_error(slot.layout).mean(2, True)
    )
    noise = _at(noise, chosen, slot).clamp_min(1e-12)
    own = white = h[:, h.shape[1] // 2] * sends.amax(0)[:, None]
    if (colour := belief.colour) is not None:
        white = colour.matrices(-1)[:, 0, colour.cells.owners(h.device)[chosen]] @ own
    gram = white.mH @ own
    ridge = noise.amin(1) + 1e-5 * gram.diagonal(dim1=2, dim2=3).real.sum(-1)
    identity = torch.eye(h.shape[-1], device=h.device)
    inverse = torch.linalg.inv_ex(gram / ridge[..., None, None] + identity).inverse
    weights = (white @ inverse).conj().resolve_conj() / ridge[..., None, None]
    left = inverse.diagonal(dim1=2, dim2=3).real.clamp(1e-9, 1 - 1e-6)[:, None]
    gains = (weights[:, None] * h).sum(3)
    # What is known is taken out first, or another stream's pilots would turn these.
    pilots, known = slot.pilots[:, chosen], slot.layout.pilot_symbols.to(h.device)
    heard = (h[:, known] * pilots[known, :, None]).sum(-1)
    rest = _at(slot.y, chosen, slot).index_add(1, known, heard, alpha=-1).transpose(1, 2)
    sizes = power(gains) + 1e-12
    z = (rest @ weights).transpose(1, 2) * (gains.conj() / sizes) + pilots
    precision = (
        sizes / (left * (1 - left)) * sends * (ridge[:, None] / noise).clamp_max(1)[..., None]
    )
    return Equalised(z.contiguous(), precision.detach(), _at(belief.x, chosen, slot), is_data)


def _at(grid: Tensor, chosen: Int[Tensor, " K"], slot: Slot) -> Tensor:
    whole = grid.expand(*slot.y.shape[:3], *grid.shape[3:])
    return whole if len(chosen) == whole.shape[2] else whole.index_select(2, chosen)


@lru_cache(maxsize=32)
def _sample(layout: SlotLayout, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Some subcarriers of each stream, and those of any pilot tones.

    Also returns in which of their elements a stream sends data, or anything.
    """
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        is_chosen = layout.has_pilot[~layout.trains.any(1)].any(0).cpu()
        for sends in layout.sends.cpu().T:
            own = sends.nonzero()[:, 0]
            starts = torch.linspace(0, max(0, len(own) - _RUN), _RUNS).round().long()
            is_chosen[own[(starts[:, None] + torch.arange(_RUN)[: len(own)]).flatten()]] = True
        chosen = is_chosen.nonzero()[:, 0]
        is_data, is_pilot = layout.is_data.cpu()[:, chosen], layout.pilots.cpu()[:, chosen] != 0
        masks = (each.to(device, dtype) for each in (is_data, is_data | is_pilot))
        return chosen.to(device), *masks
