"""Noise and interference before any channel is known, from where no stream can reach."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.bursts import BLOCK, is_no_chance
from unfolded_bp.layers.channel.colour import Colour, from_samples
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.ramp import MICROSECOND, centred, turned
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import energy_of, power

_DELAYS = (-1 * MICROSECOND, 2 * MICROSECOND)  # of nearly all power, with a timing offset
_MOST_LEAK = 1e-3  # the share of such streams' power that a quiet mix of the pilots may hear
_FOREIGN = 0.1  # of a direction's whole power: less of it in the quiet mixes may be a late path
_BURST = 2.0
_UNEVEN = 0.5  # a resource block with less than this share of its window's noise


class Heard(NamedTuple):
    n0: Float[Tensor, " D"]
    colour: Colour | None
    left: Float[Tensor, " D"]  # at a whitened antenna
    excess: Float[Tensor, "D S F"] | None


class Quiet(NamedTuple):
    """In each window and symbol with pilots, orthonormal mixes of elements that cancel them."""

    windows: Windows
    symbols: Int[Tensor, " P"]
    mixes: Complex[Tensor, "P W Q width"]  # or rows of 0
    counts: Float[Tensor, "P W"]  # of the others
    samples: int
    is_tight: Bool[Tensor, " W"]  # if not, there was no quiet mix, and these are the quietest
    peers: Bool[Tensor, "P P 1"]  # the same streams send in both symbols
    shares: Float[Tensor, "P W width"]  # of the elements without data, in their window's mean

    def of(self, y: Complex[Tensor, "D S F N"]) -> Complex[Tensor, "D P W Q N"]:
        return self.mixes @ self.windows.cut(y[:, self.symbols], 2)

    def noise(self, y: Complex[Tensor, "D S F N"]) -> Heard:
        """A symbol that has far more than a peer in its window counts as a burst."""
        rows, kept = self.of(y), self.counts
        n0, colour = self._covariance(y, rows)
        energy, excess = self._whitened(rows, colour), None
        powers = (energy / kept).nan_to_num(torch.inf)
        ratios = (powers / powers[:, None].where(self.peers, torch.inf).amin(2)).nan_to_num(1, 1)
        is_burst = is_no_chance((ratios / _BURST).clamp_min(1), kept * (y.shape[-1] / 4))
        if is_burst.any():
            ratios = ratios.where(is_burst, 1.0)
            n0, colour = self._covariance(y, rows * ratios.rsqrt()[..., None, None])
            energy = self._whitened(rows, colour)
            own = (energy / kept).where(is_burst, 0)[:, :, self.windows.owners(y.device)]
            excess, energy = (
                own.new_zeros(y.shape[:3]).index_copy(1, self.symbols, own),
                energy / ratios,
            )
        return Heard(n0, colour, energy.sum((1, 2)) / self.samples, excess)

    def _whitened(self, rows: Complex[Tensor, "D P W Q N"], colour: Colour | None) -> Tensor:
        """Their energy at an antenna."""
        if colour is not None:
            rows = rows @ colour.mean_over(self.windows).matrices(-0.5).mT
        return energy_of(rows.flatten(3)) / rows.shape[-1]

    def _covariance(
        self, y: Complex[Tensor, "D S F N"], rows: Complex[Tensor, "D P W Q N"]
    ) -> tuple[Float[Tensor, " D"], Colour | None]:
        samples, rows = self.counts.sum(0)[None], rows.transpose(1, 2).flatten(2, 3)
        covariance = rows.mT @ rows.conj() / samples.clamp_min(1)[..., None, None]
        cells, window = self.windows, torch.arange(covariance.shape[1], device=y.device)
        if (uneven := self._uneven(y, covariance)) is not None:
            cells, window, covariance = uneven
        n0, colour = from_samples(cells, covariance, samples[:, window])
        if colour is None:
            return n0, None
        # A stream that is taken for interference is whitened away, and no later layer finds it.
        heard = self.windows.cut(y[:, self.symbols], 2)[:, :, window] @ colour.directions.conj()
        whole = (self.shares[:, window, :, None] * power(heard)).sum((1, 3))[:, None]
        is_foreign = n0.view(-1, 1, 1, 1) * colour.powers > _FOREIGN * whole
        powers = colour.powers.where(is_foreign & self.is_tight[window, None], 1.0)
        return n0, colour._replace(powers=powers) if (powers > 1).any() else None

    def _uneven(
        self, y: Complex[Tensor, "D S F N"], covariance: Complex[Tensor, "D W N N"]
    ) -> tuple[Windows, Int[Tensor, " C"], Complex[Tensor, "D C N N"]] | None:
        """Resource blocks, their windows, and each one's covariance, unless those are even.

        Noise cannot exceed all that a block receives, which shows up a jammer beside it.
        """
        cells = Windows.over(y.shape[2], BLOCK)
        window = cells.cut(self.windows.owners(y.device), 0)[:, cells.width // 2]
        energy = energy_of(y)
        received, counts = (cells.cut(each.sum(1), 1).sum(2) for each in (energy, energy > 0))
        received = received / (counts * y.shape[-1])  # NaN where all is lost
        mean = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, window]
        if not unanimous((is_spared := received < _UNEVEN * mean).any(1)):
            return None
        values, directions = (each[:, window] for each in torch.linalg.eigh(covariance))
        heard = power(cells.cut(y, 2) @ directions.conj()[:, None]).mean((1, 3))
        values = values.minimum(heard).where(is_spared[..., None], values)
        return cells, window, (directions * values[..., None, :]) @ directions.mH


def beyond_the_usual(delays: Float[Tensor, "D M"]) -> Float[Tensor, "D M"]:
    """What `quiet_of` must be told of streams that peak at these delays, in a few steps."""
    (early, late), step = _DELAYS, -_DELAYS[0]
    return (step * (delays / step).round()).where(
        (delays < early - step) | (delays > late + step), 0
    )


def quiet_in(slot: Slot, moved: tuple[float, ...] = (0.0,)) -> Quiet:
    """The mixes that keep clear of its lost elements."""
    lost: tuple[int, ...] = ()
    if slot.is_lost is not None:
        is_lost = slot.is_lost & slot.layout.has_pilot.any(1, keepdim=True).to(slot.y.device)
        lost = tuple(torch.tensor(unanimous(is_lost.flatten(1))).nonzero()[:, 0].tolist())
    return quiet_of(slot.layout, slot.y.device, slot.y.dtype, moved, lost)


@lru_cache(maxsize=32)
def quiet_of(
    layout: SlotLayout,
    device: torch.device,
    dtype: torch.dtype,
    moved: tuple[float, ...] = (0.0,),
    lost: tuple[int, ...] = (),
) -> Quiet:
    """For streams whose delays are the usual ones, each `moved` by that much."""
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        pilots, is_data = (
            layout.pilots.detach().cpu().to(torch.cdouble),
            layout.is_data.cpu().any(-1),
        )
        windows, symbols = Windows.over(pilots.shape[1]), pilots.flatten(1).any(1).nonzero()[:, 0]
        pilots = pilots * turned(
            -centred(pilots.shape[1], pilots.real)[:, None] * torch.tensor(moved)
        )
        # What lies outside every allocation may be anyone's, and is no noise of theirs.
        is_free = ~is_data & (is_data | pilots.any(-1)).any(0)
        is_free.view(-1)[list(lost)] = False
        pilots, is_free = (windows.cut(each[symbols], 1) for each in (pilots, is_free))
        places, (early, late) = centred(windows.width, pilots.real), _DELAYS
        apart = places[:, None] - places
        alike = turned(-(late + early) / 2 * apart) * ((late - early) * apart).sinc()
        pilots = pilots * is_free[..., None]
        pilots = pilots / power(pilots).sum(-1).amax(-1).clamp_min(1e-30).sqrt()[..., None, None]
        barred = (1e3 * ~is_free).diag_embed()
        leaks, mixes = torch.linalg.eigh(pilots @ pilots.mH * alike + barred)
        least = leaks.amin((0, 2))
        is_kept = leaks < (1.01 * least).clamp(_MOST_LEAK, 1e2)[:, None]
        mixes = (mixes.mH * is_kept[..., None])[:, :, : int(is_kept.sum(-1).max())]
        samples, shares = is_kept.sum(2), is_free / is_free.sum((0, 2))[:, None]
        samples, shares = (each.to(device, dtype.to_real()) for each in (samples, shares))
        senders = layout.pilots.any(1)[symbols.to(layout.pilots.device)]
        peers = (senders[:, None] == senders).all(2, keepdim=True).to(device)
        is_tight, mixes = (least < _MOST_LEAK).to(device), mixes.to(device, dtype)
        return Quiet(
            windows,
            symbols.to(device),
            mixes,
            samples,
            int(is_kept.sum()),
            is_tight,
            peers,
            shares.nan_to_num(),
        )


def outside_the_signal(slot: Slot) -> Float[Tensor, " D"]:
    """N0 over a constant channel, where y has the rank of the streams, and pilots are known."""
    y, pilots = slot.y.flatten(1, 2).to(torch.cdouble), slot.pilots.flatten(0, 1).to(torch.cdouble)
    (elements, antennas), streams = y.shape[1:], pilots.shape[1]
    alone = (pilots.any(-1) & ~slot.is_data.flatten(0, 1).any(-1)).nonzero()[:, 0]
    by_rank = max(0, antennas - streams) * max(0, elements - streams)
    by_pilots = antennas * max(0, len(alone) - streams)
    if by_rank > by_pilots:
        found = torch.linalg.svdvals(y)[:, streams:].square().sum(1) / by_rank
    elif by_pilots:
        span = torch.linalg.qr(pilots[alone]).Q
        found = power(y[:, alone] - span @ (span.mH @ y[:, alone])).sum((1, 2)) / by_pilots
    elif slot.is_told_n0:
        return slot.n0
    else:
        raise UsageError(
            "the noise cannot be told from the signal without more antennas or more pilots than "
            "streams: give n0"
        )
    found, doubt = found.to(slot.n0.dtype), math.exp(3 / max(by_rank, by_pilots) ** 0.5)
    return slot.n0.clamp(found / doubt, found * doubt) if slot.is_told_n0 else found
