"""Users of several modulations, posed to a detector that knows only the largest.

Where the first two bits of a Gray-labelled QAM are 0, the others choose among the points of one
quadrant. That is the next smaller QAM with its own labels, but mirrored, shrunk and moved. So a
user's symbol is x = gain (z - centre), where z is a point of the largest constellation whose
leading bits are known. A prior says so, and the gain and the centre go into h and y. This is exact,
and needs nothing of a family or its kernel but that they take a prior.
"""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.detectors.fallback import is_linear_mmse
from unfolded_bp.detectors.inputs import Call
from unfolded_bp.detectors.ladder import extrinsic_llr
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.search_tree import WIDE_MARGIN
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.layers.zf import Zf
from unfolded_bp.modulation import Constellation
from unfolded_bp.tools.tensors import constant

_CERTAIN = 10 * WIDE_MARGIN  # the LLR of a known bit, so that no list has room for its other value


class Mixed:
    """The way into a detector's stages, and out of them."""

    def __init__(self, mixture: Mixture, name: str, stages: list[Stage], falls_back: bool) -> None:
        self.mixture, self.largest = mixture, mixture.largest
        # A linear filter never looks at the levels, so only its LLRs differ from user to user.
        self.is_linear = all(is_linear_mmse(each) or type(each) is Zf for each in stages)
        if falls_back or not (self.is_linear or all(each.takes_prior for each in stages)):
            raise UsageError(
                f"{name} needs one modulation for all users, not {mixture.name}; mmse, zf, ep, "
                "layered_search, kbest and ml take one for each"
            )
        most = self.largest.bits_per_symbol
        self._known = tuple(most - own for own in mixture.bits)
        self.gains, self._centres = zip(*map(self._place, mixture.bits), strict=True)

    def posed(self, call: Call) -> Call:
        if self.is_linear:
            return call
        gains, centres = (constant(each, call.n0) for each in (self.gains, self._centres))
        h = call.h * gains
        y = call.y + (1 + 1j) * (h * centres).sum(-1)[:, None]
        return replace(call, y=y, h=h, prior=self._prior(call.prior, y.real))

    def llr(
        self, belief: Belief, prior: Float[Tensor, "D T M bits"] | None
    ) -> Float[Tensor, "D T M bits"]:
        """From a belief about the posed call. `prior` is the caller's."""
        if self.is_linear:
            return self.mixture.llr(belief.q, belief.p)
        return self.restored(extrinsic_llr(self.largest, belief, self._prior(prior, belief.q)))

    def restored(self, llr: Float[Tensor, "D T M bits"]) -> Float[Tensor, "D T M bits"]:
        """From the LLRs of the posed call."""
        return llr if self.is_linear else self._rolled(llr, 1).where(self.mixture.used(llr), 0.0)

    def _prior(self, own: Tensor | None, like: Float[Tensor, "D T ..."]) -> Tensor:
        used = self.mixture.used(like)
        prior = like.new_zeros(*like.shape[:2], *used.shape) if own is None else own
        return self._rolled(prior.where(used, -_CERTAIN), -1)

    def _rolled(self, bits: Float[Tensor, "*batch M bits"], way: int) -> Tensor:
        most = bits.shape[-1]
        places = tuple(
            tuple((k + way * known) % most for k in range(most)) for known in self._known
        )
        return bits.gather(-1, constant(places, bits).long().expand_as(bits))

    def _place(self, bits: int) -> tuple[float, float]:
        """The gain, and the centre in each plane, from two points that lie opposite each other."""
        own, zeros = Constellation(bits), torch.zeros(2, bits)
        zeros[1, 0] = 1
        x = own.modulate(zeros).real
        z = self.largest.modulate(pad(zeros, (self.largest.bits_per_symbol - bits, 0))).real
        return float(x.diff() / z.diff()), float(z.mean())
