"""Finding slots in a radio's samples by their pilots, and following its clock and oscillator."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import nlargest
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from scipy.special import stdtrit
from torch import Tensor

from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.ofdm import PREFIX, Numerology, demodulate
from unfolded_bp.nr.pilot_fit import REACH, pilot_fit
from unfolded_bp.tools.progress import progress_bar

# The deviations above chance at which pilots count as found. More delays are tried in a search.
_IN_A_SEARCH, _IN_A_SLOT, _AT_ONE_PLACE = 6.7, 4.8, 3.1
_STEPS_AT_ONCE, _FINER, _MOST_CANDIDATES = 56, 8, 32
_SURE_OF_AN_OFFSET = 0.999
_BESIDE_A_BAND = 48  # subcarriers: a narrower filter would smear a symbol over its prefix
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

    def prefix_products(self, start: int, grant: Grant) -> Complex[Tensor, " 3*S"]:
        """Each symbol's end times the conjugate of its prefix, in thirds and near the band."""
        prefix = round(PREFIX * self.size)
        parts = self.useful_parts(grant.slot_number, grant.allocation.symbols)
        first, band = int(parts[0]) - prefix, self.subcarriers(grant.allocation.prbs)
        samples = self._centred(self._finite, start + first, int(parts[-1]) + self.size - first)
        places = torch.fft.fftfreq(len(samples), 1 / self.size)[:, None]
        distance = (places - (band.start + band.stop - 1) / 2).abs() - len(band) / 2
        is_inside = (distance < _BESIDE_A_BAND) & (places != 0)  # a radio's own DC has no offset
        samples = torch.fft.ifft(torch.fft.fft(samples.to(torch.cdouble), dim=0) * is_inside, dim=0)
        prefixes = parts[:, None] - first + torch.arange(-prefix, 0)
        products = samples[prefixes + self.size] * samples[prefixes].conj()
        return products.view(3 * len(parts), -1).sum(1)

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
    deviations: float  # of its pilots' fit, above chance
    hypothesis: int
    shift: int

    @property
    def is_sure(self) -> bool:
        return self.deviations > _IN_A_SEARCH


_fit = attrgetter("deviations")  # among equals, the earliest is kept


def search(carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], shifts: range) -> list[Found]:
    """The first of these shifts at which a hypothesis' pilots are found.

    A few resource blocks have too few pilots to be sure of. If none is found, it is therefore
    the likeliest shifts, best first.
    """
    step, peaks = 2 * carrier.size // REACH, [Found(-math.inf, 0, shifts.start)]
    with progress_bar(len(shifts), "Seeking the first slot") as bar:
        for first in range(shifts.start, shifts.stop, step * _STEPS_AT_ONCE):
            tried = range(first, min(first + step * _STEPS_AT_ONCE, shifts.stop), step)
            for found in _likeliest(carrier, hypotheses, tried):
                # A symbol also fits half a symbol off, and another port a quarter off, but less so.
                if found.shift <= peaks[-1].shift + carrier.size * 3 // 4:
                    peaks[-1] = max(peaks[-1], found, key=_fit)
                elif peaks[-1].is_sure:
                    return [_closer(carrier, hypotheses, peaks[-1])]
                else:
                    peaks.append(found)
            bar.update(step * len(tried))
    count = 1 if peaks[-1].is_sure else _MOST_CANDIDATES
    return [_closer(carrier, hypotheses, each) for each in nlargest(count, peaks, _fit)]


def is_there(carrier: Carrier, placed: Sequence[Placed], shift: int) -> bool:
    """Whether these pilots lie just where they are expected. That takes less than a search."""
    deviations = _deviations_of(carrier, placed, torch.tensor(shift))
    return bool(deviations[len(deviations) // 2] > _AT_ONE_PLACE)


def frequency_offset_hz(carrier: Carrier, placed: Iterable[Placed]) -> float:
    """That of all these grants, within half the spacing, or 0 where noise could explain it."""
    products = torch.cat([carrier.prefix_products(*each) for each in placed])
    total, freedom = products.sum(), len(products) - 1
    deviation = (products * total.sgn().conj()).imag.std() * len(products) ** 0.5 / total.abs()
    is_found = total.angle().abs() > float(stdtrit(freedom, _SURE_OF_AN_OFFSET)) * deviation
    return float(total.angle() * is_found) / (2 * math.pi) * 1e3 * carrier.numerology.spacing_khz


def followed(carrier: Carrier, slots: Iterable[tuple[int, Sequence[Grant]]]) -> Iterator[int]:
    """Where each slot begins, given where it would if the two clocks agreed.

    Pilots are gathered until they show a delay, and half of that is then made up for.
    """
    drift, fit, symbols = 0, torch.zeros(()), 0
    for start, grants in slots:
        for grant in grants:
            fit = fit + carrier.fit(torch.tensor(start + drift), grant)
            symbols += len(grant.dmrs.symbols)
        if _deviations(fit.max(), symbols) > _IN_A_SLOT:
            drift += int((int(fit.argmax()) - len(fit) // 2) / 2)
            fit, symbols = torch.zeros(()), 0
        yield start + drift


def _deviations(fit: Float[Tensor, "..."], symbols: int) -> Float[Tensor, "..."]:
    """The normal variable that is as rare as this Gamma variable, by Wilson and Hilferty."""
    return 3 * symbols**0.5 * ((fit / symbols) ** (1 / 3) - 1 + 1 / (9 * symbols))


def _deviations_of(
    carrier: Carrier, placed: Sequence[Placed], shifts: Int[Tensor, "*tried"]
) -> Float[Tensor, "*tried delays"]:
    """Of as many of the first grants as fit best, since the later ones may not have been sent."""
    fits = accumulate(carrier.fit(start + shifts, grant) for start, grant in placed)
    symbols = accumulate(len(grant.dmrs.symbols) for _, grant in placed)
    return torch.stack(list(map(_deviations, fits, symbols))).amax(0)


def _likeliest(
    carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], shifts: range
) -> list[Found]:
    """Around each of these shifts, up to halfway to the next."""
    tried, middle, reach = torch.tensor(shifts), carrier.size // REACH, shifts.step // 2
    near, width = slice(middle - reach, middle + reach + 1), 2 * reach + 1
    deviations = [_deviations_of(carrier, placed, tried)[:, near] for placed in hypotheses]
    best, places = (each.tolist() for each in torch.cat(deviations, 1).max(1))
    return [
        Found(own, place // width, shift + place % width - reach)
        for own, place, shift in zip(best, places, shifts, strict=True)
    ]


def _closer(carrier: Carrier, hypotheses: Sequence[Sequence[Placed]], found: Found) -> Found:
    """The same with windows that lie closer, and so nearly on a symbol."""
    half, step = carrier.size // 2, 2 * carrier.size // (REACH * _FINER)
    shifts = range(found.shift - half, found.shift + half + 1, step)
    best = max(_likeliest(carrier, [hypotheses[found.hypothesis]], shifts), key=_fit)
    return best._replace(hypothesis=found.hypothesis)
