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

    def at(self, elements: slice) -> "Symbols":
        z, variance, is_data = (each[:, elements] for each in self[:3])
        return Symbols(z, variance, is_data, self.mixture)


class Fit(NamedTuple):
    """What a sample of a receiver's symbols says of it, whatever it believes of itself.

    Attributes:
        evidence: in nats, how much better its constellation explains a stream than Gaussian
            symbols do. That grows with the true SINR.
        trust: in each OFDM symbol, the share of the symbols' variance that the equaliser expects.
    """

    evidence: Float[Tensor, "D M"]
    trust: Float[Tensor, "D S M"]


def equalised(slot: Slot, belief: SlotBelief) -> Symbols:
    """By unbiased linear MMSE, in all elements with data.

    The variance is that which the equaliser expects, and whatever more a sample shows for a
    stream in an OFDM symbol. All elements also show a small excess that lasts the whole slot.
    """
    (found, numbers), sample = _by_mmse(slot, belief, slice(None)), _sample(slot)
    added = _unexpected(found.at(sample), numbers[sample], len(slot.pilots))
    found = found._replace(variance=found.variance + added[:, numbers])
    return found._replace(variance=found.variance + _unexpected(found, 0 * numbers, 1))


def fit_of(slot: Slot, belief: SlotBelief) -> Fit:
    found, numbers = _by_mmse(slot, belief, _sample(slot))
    (z, expected, is_data, mixture), added = found, _unexpected(found, numbers, len(slot.pilots))
    variance = expected + added[:, numbers]
    trust, count = (
        torch.zeros_like(added).index_add_(1, numbers, each * is_data)
        for each in (expected / variance, torch.ones_like(variance))
    )
    # An SINR beyond that at which symbols are right is worth nothing.
    least = tuple(Constellation(each).half_spacing ** 2 / 3 for each in mixture.bits)
    spread = 1 + (variance := variance.maximum(constant(least, variance)))
    gain = mixture.fit(z, variance)[0] + power(z) / spread + spread.log()
    return Fit((is_data * gain.clamp_min(-_WORST)).sum(1), trust / count.clamp_min(1))


def _sample(slot: Slot) -> slice:
    """The step is odd, so that it meets every comb of pilots."""
    return slice(None, None, len(slot.layout.data_places) // _SAMPLE | 1)


def _by_mmse(slot: Slot, belief: SlotBelief, taken: slice) -> tuple[Symbols, Int[Tensor, " T"]]:
    """With the variance that it expects. Also each element's OFDM symbol."""
    layout = slot.layout
    y, h, n0 = (each[:, taken] for each in handed_over(belief, slot, 1.0))
    y, h = y.to(torch.cdouble), h.to(torch.cdouble)
    n0, identity = n0.double().clamp_min(LEAST)[..., None, None], torch.eye(h.shape[-1]).to(h)
    inverse = torch.linalg.inv_ex(h.mH @ h / n0 + identity).inverse
    error = inverse.diagonal(dim1=-2, dim2=-1).real.clamp(LEAST, 1 - LEAST)
    z = (inverse @ (h.mH @ y[..., None] / n0))[..., 0] / (1 - error)
    is_data = layout.at_data(slot.is_data[None])[:, taken].double()
    found = Symbols(z * is_data, (error / (1 - error)).expand(z.shape), is_data, layout.mixture)
    return found, layout.data_places[taken].to(z.device) // layout.pilots.shape[1]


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
