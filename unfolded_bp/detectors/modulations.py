"""The users' modulations. Several are posed to stages that know only the largest.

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

from unfolded_bp.detectors.inputs import Call
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.mmse_bp import is_linear_mmse
from unfolded_bp.layers.search_tree import WIDE_MARGIN
from unfolded_bp.layers.stage import Belief, Stage, extrinsic_llr
from unfolded_bp.layers.zf import Zf
from unfolded_bp.modulation import Constellation
from unfolded_bp.tools.tensors import constant

_CERTAIN = 10 * WIDE_MARGIN  # the LLR of a known bit, so that no list has room for its other value


class Modulations:
    """The way into a detector's stages and out of them, where all users have one modulation."""

    linear_for: Mixture | None = None  # theirs, if they differ and the stages are a linear filter

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.largest = mixture, mixture.largest

    @staticmethod
    def of(mixture: Mixture, name: str, stages: list[Stage], falls_back: bool) -> "Modulations":
        if not mixture.is_mixed:
            return Modulations(Mixture(mixture.bits[:1]))
        if not falls_back and all(is_linear_mmse(each) or type(each) is Zf for each in stages):
            return _Linear(mixture)
        if not falls_back and all(each.takes_prior for each in stages):
            return _Posed(mixture)
        raise UsageError(
            f"{name} needs one modulation for all users, not {mixture.name}; mmse, zf, ep, "
            "layered_search, kbest and ml take one for each"
        )

    def posed(self, call: Call) -> Call:
        """The call as the stages get it."""
        return call

    def llr(
        self, belief: Belief, prior: Float[Tensor, "D T M bits"] | None
    ) -> Float[Tensor, "D T M bits"]:
        """From a belief about the posed call. `prior` is the caller's."""
        return extrinsic_llr(self.largest, belief, prior)

    def restored(self, llr: Float[Tensor, "D T M bits"]) -> Float[Tensor, "D T M bits"]:
        """From the LLRs of the posed call."""
        return llr


class _Linear(Modulations):
    """A linear filter never looks at the levels, so only its LLRs differ from user to user."""

    def __init__(self, mixture: Mixture) -> None:
        super().__init__(mixture)
        self.linear_for = mixture

    def llr(self, belief: Belief, prior: Tensor | None) -> Tensor:
        return self.mixture.llr(belief.q, belief.p)


class _Posed(Modulations):
    def __init__(self, mixture: Mixture) -> None:
        super().__init__(mixture)
        most = self.largest.bits_per_symbol
        self._known = tuple(most - own for own in mixture.bits)
        self._gains, self._centres = zip(*map(self._place, mixture.bits), strict=True)

    def posed(self, call: Call) -> Call:
        gains, centres = (constant(each, call.n0) for each in (self._gains, self._centres))
        h = call.h * gains
        y = call.y + (1 + 1j) * (h * centres).sum(-1)[:, None]
        return replace(call, y=y, h=h, prior=self._prior(call.prior, y.real))

    def llr(self, belief: Belief, prior: Tensor | None) -> Tensor:
        return self.restored(super().llr(belief, self._prior(prior, belief.q)))

    def restored(self, llr: Tensor) -> Tensor:
        return self._rolled(llr, 1).where(self.mixture.used(llr), 0.0)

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
