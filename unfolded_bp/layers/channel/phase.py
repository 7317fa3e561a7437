"""Following each stream's phase from symbol to symbol."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.aliases import missed_shift
from unfolded_bp.layers.channel.equalised import Equalised, by_mmse
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.ramp import Ramp, centred, turned
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.planes import power

_LEAST_SHARE = 0.02  # of the information in known symbols
_LEAST_WANDER = 1e-9  # in square turns a symbol
_PRIOR = 40.0  # the precision that a turn has before anything is seen


class _Prepared(NamedTuple):
    sample: Equalised
    layout: SlotLayout
    start: Float[Tensor, "D S M"]  # the phase that `h` and the sample go with
    straight: Ramp  # with the shift that was missed


class PhaseLayer(nn.Module):
    def __init__(self, step: Scalar, margin: Scalar, is_first: bool) -> None:
        super().__init__()
        self.step, self.margin, self.is_first = step, margin, is_first

    def forward(self, belief: SlotBelief, prepared: _Prepared | None) -> SlotBelief:
        if prepared is None:
            return belief
        sample, layout, start, straight = prepared
        ramp = straight if self.is_first or belief.ramp is None else belief.ramp
        walk, belief = ramp.phase - straight.phase, replace(belief, ramp=ramp, reads_tones=True)
        # Later layers only refine the phases that the first has seen wander.
        wanders = walk.any(1, keepdim=True) | self.is_first
        if not len(slots := wanders.any(2).nonzero()[:, 0]):
            return belief
        z, weight, x = (each if len(slots) == len(walk) else each[slots] for each in sample[:3])
        line, own, doubt = (straight.phase - start)[slots], walk[slots], None
        if self.is_first and layout.has_tones:  # they are right where no decision would be
            own = _smoothed(*_observed(z * turned(-line)[:, :, None], x, weight), self.margin())
        z = z * turned(-line - own)[:, :, None]
        if belief.llr is None:
            mean, variance = layout.mixture.posterior(z, weight)
            x, doubt = x + sample.is_data * mean, sample.is_data * variance
        turns, precision = _observed(z, x, weight, doubt)
        # A long step hastens doubtful symbols, but would throw sure ones past their neighbours.
        deviation = (precision + _PRIOR).rsqrt()
        turns = turns + (self.step() - 1) * turns.clamp(-deviation, deviation)
        own = _smoothed(own + turns, precision, self.margin()) * wanders[slots]
        phase = straight.phase + walk.index_put((slots,), own)
        return replace(belief, ramp=ramp._replace(phase=phase))


class Phase(ChannelStage):
    """Turns each stream's channel in each symbol, so that pilots and soft symbols fit it best.

    Before the first detector it makes soft symbols of its own, and first seeks the shift that the
    pilots missed. It does nothing on a constant channel.

    Args:
        step: a factor on the angle that each symbol shows, up to its standard deviation.
        margin: the symbols' phases must scatter this many times as much as noise explains.
    """

    def __init__(
        self, first: bool, layers: int, step: PerLayer = 1.0, margin: PerLayer = 2.0
    ) -> None:
        if first:
            raise UsageError("Phase needs a channel: put a stage such as Wiener before it")
        scalars = per_layer("step", step, layers), per_layer("margin", margin, layers)
        super().__init__(map(PhaseLayer, *scalars, (k == 0 for k in range(layers))))

    def prepare(self, belief: SlotBelief, slot: Slot) -> _Prepared | None:
        if slot.layout.subcarrier_spacing_khz is None:
            return None
        none = torch.zeros_like(belief.variance[:, :, 0])
        ramp = start = belief.ramp or Ramp(none[:, 0], none[:, 0], none)
        sample = by_mmse(belief, slot)
        if belief.llr is None:
            shift, line = missed_shift(sample, start.shift)
            ramp = Ramp(start.delay, start.shift + shift, start.phase + line)
        return _Prepared(sample, slot.layout, start.phase, ramp)

    def soft_output(self, belief: SlotBelief, prepared: _Prepared | None) -> SlotBelief:
        if prepared is None or belief.ramp is None:
            return belief
        turns = belief.ramp.phase - prepared.start
        if not turns.any():
            return belief
        h = belief.h.flatten(3) * turned(turns).tile(belief.h.shape[3])[:, :, None]
        return replace(belief, h=h.unflatten(3, belief.h.shape[3:]))


def _observed(
    z: Complex[Tensor, "D S K M"],
    x: Complex[Tensor, "D S K M"],
    weight: Float[Tensor, "D S K M"],
    doubt: Float[Tensor, "D S K M"] | None = None,
) -> tuple[Float[Tensor, "D S M"], Float[Tensor, "D S M"]]:
    """The turn from x to z in each symbol, and its precision.

    Soft symbols with the variance `doubt` follow z, and so show only a share of the turn and hold
    that share of the information. Their terms then scatter less than known symbols' would, and
    their variances give the share too. Where the terms scatter more, the noise is higher.
    """
    terms = weight * z * x.conj()
    total = terms.sum(2)
    with torch.no_grad():
        size = (power(total) + 1e-12).sqrt()
        scatter = (terms * (total.conj() / size)[:, :, None]).imag.square().sum(2)
        ratio, share = (2 * scatter + 1e-6) / size, torch.ones_like(size)
        if doubt is not None:
            missing = (weight.square() * doubt * power(z)).sum(2)
            is_soft = missing > 0
            share = 1 - is_soft * missing.sum(1, True) / ((size * is_soft).sum(1, True) + 1e-6)
            share = share.maximum(ratio).clamp(_LEAST_SHARE, 1)
        precision = 2 * (2 * math.pi) ** 2 * size * share / ratio.clamp_min(1)
    return (total + 1e-6).angle() / (2 * math.pi * share), precision


def _smoothed(
    seen: Float[Tensor, "D S M"], precision: Float[Tensor, "D S M"], margin: Tensor
) -> Float[Tensor, "D S M"]:
    """The posterior mean of a random walk, whose steps are as large as the scatter shows."""
    real, (seen, precision) = seen.dtype, (each.mT.double() for each in (seen, precision))
    distances, roughness = _walk(seen.shape[-1], seen.device)
    total = precision.sum(-1, keepdim=True) + 1e-9
    scatter = seen - (precision * seen).sum(-1, keepdim=True) / total
    excess = (precision * scatter.square() - margin * (precision > 1e-3 * _PRIOR)).sum(
        -1, keepdim=True
    )
    if not (excess > 0).any():
        return torch.zeros_like(seen, dtype=real).mT
    reach = (precision @ distances * precision).sum(-1, keepdim=True) / (2 * total)
    wander = (excess / (reach + _PRIOR)).clamp_min(_LEAST_WANDER)
    matrix = roughness + (wander * (precision + _PRIOR)).diag_embed()
    walk = torch.linalg.solve_ex(matrix, wander * precision * seen).result
    return (walk * (excess > 0)).mT.to(real)


@lru_cache(maxsize=8)
def _walk(symbols: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The distances between symbols, and the matrix of the sum of a walk's squared steps."""
    with torch.inference_mode(False):
        identity = torch.eye(symbols, dtype=torch.float64, device=device)
        times, steps = centred(symbols, identity), identity.diff(dim=0)
        return (times[:, None] - times).abs(), steps.T @ steps
