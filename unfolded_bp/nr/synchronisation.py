"""Finding slots in a radio's samples by their pilots, and following its clock and oscillator."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.ofdm import PREFIX, Numerology, demodulate
from unfolded_bp.nr.pilot_fit import REACH, pilot_fit

# How often chance may pass for pilots at one delay. The more delays are tried, the lower.
_IN_A_SEARCH, _IN_A_SLOT, _AT_ONE_PLACE = 1e-11, 1e-6, 1e-3
_STEPS_AT_ONCE, _FINER = 56, 8
_DEVIATIONS = 3.0  # from 0, at which a frequency offset counts as found
Placed = tuple[int, Grant]  # with the sample at which its slot begins


class Carrier(NamedTuple):
    """A carrier in a stream of samples.

    Attributes:
        read: from a first sample and a count to `[count, N]`, with zeros beyond the stream's ends.
        size: the samples in a symbol's useful part.
        frequency_hz: that of the carrier's centre.
        offset_hz: where that centre lies in the samples.
    """

    read: Callable[[int, int], Complex[Tensor, "count N"]]
    size: int
    numerology: Numerology
    prbs: int
    frequency_hz: float
    offset_hz: float

    def grid(self, start: int, slot_number: int, own: Allocation) -> Complex[Tensor, "S F N"]:
        """An allocation in the slot that begins at this sample."""
        parts = start + self.useful_parts(slot_number, own.symbols)
        grid = self._demodulated(parts, own.prbs, self.read)
        times = self.frequency_hz, slot_number, own.symbols
        return self.numerology.without_carrier_phase(grid, *times)

    def fit(self, starts: Int[Tensor, "*tried"], grant: Grant) -> Float[Tensor, "*tried delays"]:
        """`pilot_fit` for slots that begin at these samples. Its delays are in samples too."""
        rows = [each - grant.allocation.symbols.start for each in grant.dmrs.symbols]
        parts = starts[..., None] + self.useful_parts(grant.slot_number, grant.dmrs.symbols)
        y = self._demodulated(parts, grant.allocation.prbs, self._finite)
        return pilot_fit(y, torch.from_numpy(grant.pilots[rows]), self.size)

    def prefix_products(self, start: int, grant: Grant) -> Complex[Tensor, " S"]:
        """Each symbol's end times the conjugate of its prefix, within the grant's band."""
        prefix = round(PREFIX * self.size)
        parts = self.useful_parts(grant.slot_number, grant.allocation.symbols)
        first, band = int(parts[0]) - prefix, self.subcarriers(grant.allocation.prbs)
        samples = self._centred(self._finite, start + first, int(parts[-1]) + self.size - first)
        places = torch.fft.fftfreq(len(samples), 1 / self.size)[:, None] + 0.5
        is_inside = (places >= band.start) & (places < band.stop) & (places != 0.5)  # nor DC
        samples = torch.fft.ifft(torch.fft.fft(samples.to(torch.cdouble), dim=0) * is_inside, dim=0)
        prefixes = parts[:, None] - first + torch.arange(-prefix, 0)
        return (samples[prefixes + self.size] * samples[prefixes].conj()).sum((1, 2))

    def useful_parts(self, slot_number: int, symbols: Iterable[int]) -> Int[Tensor, " S"]:
        """The samples at which they begin in their slot."""
        parts = self.numerology.useful_parts(slot_number, symbols)
        return torch.tensor([round(self.size * each) for each in parts])

    def subcarriers(self, prbs: range) -> range:
        """Counted from the carrier's centre."""
        return range(12 * prbs.start - 6 * self.prbs, 12 * prbs.stop - 6 * self.prbs)

    def _demodulated(
        self, parts: Int[Tensor, "..."], prbs: range, read: Callable[[int, int], Tensor]
    ) -> Complex[Tensor, "... F N"]:
        # A third of the prefix is left for paths before the strongest, and the rest for later ones.
        early = round(PREFIX * self.size / 3)
        first = int(parts.min()) - early
        samples = self._centred(read, first, int(parts.max()) + self.size - first)
        return demodulate(samples, parts - first, self.size, self.subcarriers(prbs), early)

    def _centred(self, read: Callable[[int, int], Tensor], first: int, count: int) -> Tensor:
        samples = read(first, count)
        if not self.offset_hz:
            return samples
        turns = torch.arange(count).double() * self.offset_hz / (1e3 * self.numerology.spacing_khz)
        return samples * torch.exp(-2j * math.pi * turns / self.size).to(samples)[:, None]

    def _finite(self, first: int, count: int) -> Complex[Tensor, "count N"]:
        return self.read(first, count).nan_to_num(0, 0, 0)


class Found(NamedTuple):
    """`margin` is the pilots' fit over the most that chance gives, so above 1 they were found."""

    margin: float
    hypothesis: int
    shift: int


def search(carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], shifts: range) -> Found:
    """The first of these shifts at which a hypothesis' pilots are found, or else the likeliest.

    A symbol also fits half a symbol off, and another port a quarter off, but less well. So the
    search goes on past its first find, and then looks again with windows that lie closer.
    """
    step, best = 2 * carrier.size // REACH, Found(-1.0, 0, shifts.start)
    for first in range(shifts.start, shifts.stop, step * _STEPS_AT_ONCE):
        tried = range(first, min(first + step * _STEPS_AT_ONCE, shifts.stop), step)
        for found in _likeliest(carrier, hypotheses, tried):
            if best.margin > 1 and found.shift > best.shift + carrier.size:
                return _closer(carrier, hypotheses, best)
            best = max(best, found)
    return _closer(carrier, hypotheses, best)


def is_there(carrier: Carrier, placed: Sequence[Placed], shift: int) -> bool:
    """Whether these pilots lie just where they are expected. That takes less than a search."""
    fit, symbols = _summed(carrier, placed, torch.tensor(shift))
    return bool(fit[len(fit) // 2] > gammainccinv(symbols, _AT_ONE_PLACE))


def frequency_offset_hz(carrier: Carrier, placed: Iterable[Placed]) -> float:
    """That of all these grants, within half the spacing, or 0 where noise could explain it."""
    products = torch.cat([carrier.prefix_products(*each) for each in placed])
    total = products.sum()
    deviation = (products * total.sgn().conj()).imag.norm() / total.abs()
    is_found = total.angle().abs() > _DEVIATIONS * deviation
    return float(total.angle() * is_found) / (2 * math.pi) * 1e3 * carrier.numerology.spacing_khz


def followed(carrier: Carrier, slots: Iterable[tuple[int, Sequence[Grant]]]) -> Iterator[int]:
    """Where each slot begins, given where it would if the two clocks agreed.

    Pilots are gathered until they show a delay, and half of that is then made up for.
    """
    drift, fit, symbols = 0, torch.zeros(()), 0
    for start, grants in slots:
        own, count = _summed(carrier, [(start, each) for each in grants], torch.tensor(drift))
        fit, symbols = fit + own, symbols + count
        if fit.max() > gammainccinv(symbols, _IN_A_SLOT):
            drift += int((int(fit.argmax()) - len(fit) // 2) / 2)
            fit, symbols = torch.zeros(()), 0
        yield start + drift


def _summed(
    carrier: Carrier, placed: Sequence[Placed], shifts: Int[Tensor, "*tried"]
) -> tuple[Float[Tensor, "*tried delays"], int]:
    """The fit of all these pilots, and the number of their symbols."""
    fit = torch.stack([carrier.fit(start + shifts, grant) for start, grant in placed]).sum(0)
    return fit, sum(len(grant.dmrs.symbols) for _, grant in placed)


def _likeliest(
    carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], shifts: range
) -> list[Found]:
    """Around each of these shifts, as far as to its neighbours' share."""
    tried, middle, reach = torch.tensor(shifts), carrier.size // REACH, shifts.step // 2
    margins = []
    for placed in hypotheses:
        fit, symbols = _summed(carrier, placed, tried)
        near = fit[:, middle - reach : middle + reach + 1]
        margins.append(near / gammainccinv(symbols, _IN_A_SEARCH))
    best, places = (each.tolist() for each in torch.stack(margins, 1).flatten(1).max(1))
    return [
        Found(margin, place // (2 * reach + 1), shift + place % (2 * reach + 1) - reach)
        for margin, place, shift in zip(best, places, shifts, strict=True)
    ]


def _closer(carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], found: Found) -> Found:
    half, step = carrier.size // 2, 2 * carrier.size // (REACH * _FINER)
    shifts = range(found.shift - half, found.shift + half + 1, step)
    best = max(_likeliest(carrier, [hypotheses[found.hypothesis]], shifts))
    return best._replace(hypothesis=found.hypothesis)
