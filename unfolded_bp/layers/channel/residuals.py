"""What a channel's estimate leaves of a slot, and the bursts in that."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.bursts import BLOCK, bursts
from unfolded_bp.layers.channel.stage import SlotBelief
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import energy_of, power

_OVER_THE_USUAL = 2.0  # a mean over a geometric mean, with a margin


class Residuals(NamedTuple):
    """y - h x in P symbols. `spare` is the share of the noise that the estimate has left."""

    symbols: Int[Tensor, " P"]
    values: Complex[Tensor, "D P F N"]
    is_used: Bool[Tensor, "D P F"]
    spare: Float[Tensor, "D P F"]

    def in_known_bursts(self, belief: SlotBelief) -> Bool[Tensor, "D P F"]:
        """What most of a resource block has is no burst. It may be an interferer, to be nulled."""
        if belief.excess is None:
            return torch.zeros_like(self.is_used)
        is_raised = self.is_used & (belief.excess[:, self.symbols] > belief.noise)
        raised, used = (self._by_block(each).sum(1, True) for each in (is_raised, self.is_used))
        return is_raised & (2 * raised <= used)[..., self._blocks.owners(used.device)]

    def excess(self, belief: SlotBelief) -> Float[Tensor, "D P F"] | None:
        """Each element's noise above that which the belief assumes, or None if none has any."""
        values, colour = self.values, belief.colour
        noise = n0 = belief.n0.view(-1, 1, 1)
        if colour is not None:
            values = colour.in_symbols(self.symbols).whitened(values[..., None])[..., 0]
        powers = energy_of(values) / (values.shape[-1] * self.spare.clamp_min(0.5))
        level = 1 if colour is None else colour.level
        if colour is not None and (colour.level > 1).any():
            # A strong burst has raised the level that it is measured by, so other symbols decide.
            logarithms = self._by_block((powers + 1e-30).log() * self.is_used)
            means = (logarithms / self._by_block(self.is_used)).exp()
            usual = means.nanquantile(0.5, 1, keepdim=True, interpolation="lower").nan_to_num(1)
            noise = (_OVER_THE_USUAL * usual[..., self._blocks.owners(n0.device)]).clamp(
                n0 / level, n0
            )
        if belief.llr is not None:
            noise = noise + of_doubtful_symbols(belief)[:, self.symbols] / level
        if (rise := bursts(powers / noise, self.is_used, values.shape[-1])) is None:
            return None
        return (rise * noise - n0).clamp_min(1e-30) * (rise > 1)

    @property
    def _blocks(self) -> Windows:
        return Windows.over(self.values.shape[2], BLOCK)

    def _by_block(self, grid: Tensor) -> Tensor:
        return self._blocks.cut(grid, 2).sum(3)


def of_doubtful_symbols(belief: SlotBelief) -> Float[Tensor, "D S F"]:
    """Roughly the power that the symbols' errors leave at an antenna."""
    gains = power(belief.h[:, belief.h.shape[1] // 2, ::BLOCK]).mean(2).amax(1)
    return (belief.variance.flatten(1, 2) @ gains[..., None]).view(belief.variance.shape[:3])
