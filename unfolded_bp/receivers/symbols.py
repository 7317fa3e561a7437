"""The equalised symbols, and what they themselves say of their errors."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power
from unfolded_bp.receivers.handover import handed_over
from unfolded_bp.tools.tensors import constant

LEAST = 1e-12  # of an SINR, and of its inverse
_SAMPLE = 1000  # elements, at least
_ROUNDS, _STANDARD_ERRORS = 6, 2.5
_WORST = 3.0  # in nats: the most that one symbol takes from the evidence


class Symbols(NamedTuple):
    """z = x + noise of that `variance`, in T of the elements with data."""

    z: Complex[Tensor, "D T M"]
    variance: Float[Tensor, "D T M"]
    is_data: Float[Tensor, "1 T M"]
    mixture: Mixture

    @property
    def sinr_db(self) -> Float[Tensor, "D M"]:
        """From the mean squared error of the biased equaliser, which no deep fade can rule."""
        error = (self.is_data / (1 + 1 / self.variance)).sum(1) / self.is_data.sum(1)
        return 10 * (1 / error - 1).nan_to_num().clamp_min(LEAST).log10()

    @property
    def evidence(self) -> Float[Tensor, "D M"]:
        """In nats, how much better its constellation explains a stream than Gaussian symbols do.

        That grows with the true SINR, and does not depend on what a receiver believes of itself.
        """
        # An SINR beyond that at which symbols are right is worth nothing.
        least = constant(
            tuple(Constellation(each).half_spacing ** 2 / 3 for each in self.mixture.bits),
            self.variance,
        )
        spread = 1 + (variance := self.variance.maximum(least))
        gain = self.mixture.fit(self.z, variance)[0] + power(self.z) / spread + spread.log()
        return (self.is_data * gain.clamp_min(-_WORST)).sum(1)


def equalised(slot: Slot, belief: SlotBelief, is_sample: bool = False) -> Symbols:
    """By unbiased linear MMSE, in all elements with data or in a sample of them.

    The variance is that which the equaliser expects, and whatever more the sample shows for a
    stream in an OFDM symbol. All elements also show a small excess that lasts the whole slot.
    """
    layout = slot.layout
    # The step is odd, so that it meets every comb of pilots.
    sample, whole = slice(None, None, len(layout.data_places) // _SAMPLE | 1), slice(None)
    taken, within = (sample, whole) if is_sample else (whole, sample)
    y, h, n0 = (each[:, taken] for each in handed_over(belief, slot, 1.0))
    y, h = y.to(torch.cdouble), h.to(torch.cdouble)
    n0, identity = n0.double().clamp_min(LEAST)[..., None, None], torch.eye(h.shape[-1]).to(h)
    inverse = torch.linalg.inv_ex(h.mH @ h / n0 + identity).inverse
    error = inverse.diagonal(dim1=-2, dim2=-1).real.clamp(LEAST, 1 - LEAST)
    z = (inverse @ (h.mH @ y[..., None] / n0))[..., 0] / (1 - error)
    is_data = layout.at_data(slot.is_data[None])[:, taken].double()
    expected = (error / (1 - error)).expand(z.shape)
    numbers = layout.data_places[taken].to(z.device) // layout.pilots.shape[1]
    own = Symbols(z[:, within], expected[:, within], is_data[:, within], layout.mixture)
    added = _unexpected(own, numbers[within], len(layout.pilots))
    found = Symbols(z * is_data, expected + added[:, numbers], is_data, layout.mixture)
    if is_sample:
        return found
    return found._replace(variance=found.variance + _unexpected(found, 0 * numbers, 1))


def _unexpected(symbols: Symbols, numbers: Int[Tensor, " T"], count: int) -> Float[Tensor, "D S M"]:
    """The likeliest further variance in each OFDM symbol, by Fisher's scoring, if not chance."""
    z, expected, is_data, mixture = symbols
    added = expected.new_zeros(len(z), count, z.shape[2])
    for _ in range(_ROUNDS):
        variance = expected + added[:, numbers]
        weights = is_data / variance.square()
        terms = weights, weights * (mixture.fit(z, variance)[1] - variance)
        information, score = (torch.zeros_like(added).index_add_(1, numbers, t) for t in terms)
        added = added + score / (information + LEAST)
        if not (added := added.where(added * information.sqrt() > _STANDARD_ERRORS, 0)).any():
            break
    return added
