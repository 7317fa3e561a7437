"""The delay and the shift at which each stream's pilots are strongest."""

from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.basis import LEAST_N0, leading
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.ramp import (
    MICROSECOND,
    Ramp,
    best_change,
    centred,
    surprise,
    tried_shifts,
    turned,
)
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.layers.channel.windows import USUAL_WIDTH, Windows
from unfolded_bp.planes import power

_MOST_DELAY = 0.25  # the longest cyclic prefix in use
_DELAY_STEP, _USUAL_DELAY = 0.1 * MICROSECOND, 0.5 * MICROSECOND
_ALIKE = 0.2  # a squared correlation at which pilots pass for others
_LEAST_COHERENCE, _STEADY = 0.6, 0.7
_LEAST_IN_BASIS = 1e-7  # of the largest eigenvalue
_BEYOND_THE_PEAK = 1.3  # a stream's power over that at its strongest delay


class _Runs(NamedTuple):
    """The pilots, in R runs of one or two neighbouring symbols that a cover code may span."""

    members: Complex[Tensor, "R S"]
    times: Float[Tensor, " R"]
    energy: Float[Tensor, "R W M"]
    reach: Float[Tensor, " M"]  # the delay up to which a stream's pilots pass for no others
    steps: int  # of the delay, to the longest reach
    are_neighbours: bool  # each run is a symbol of the only pair


def peaks(
    y: Complex[Tensor, "D S F N"], slot: Slot, n0: Float[Tensor, " D"]
) -> tuple[Ramp, Float[Tensor, "D M"], Bool[Tensor, " D"]]:
    """Each stream's offsets and gain, and whether any fades between its pilots.

    Of a shift's aliases, it takes the smallest.
    """
    runs, windows = _runs(slot.layout, y.device, y.dtype), Windows.over(y.shape[2])
    used = runs.members.any(0)
    filters = runs.members[:, used, None] * slot.pilots[used].conj().permute(2, 0, 1)[:, None]
    heard = y[:, used].permute(1, 0, 3, 2).contiguous()
    matched = y.new_zeros(len(y), *filters.shape[:2], *heard.shape[2:])
    for run, symbol in runs.members[:, used].nonzero().tolist():
        matched[:, :, run].addcmul_(heard[symbol, :, None], filters[:, run, symbol, None])
    matched = windows.cut(matched, 4)
    delays, basis, by_delay = _delay_basis(windows.width, runs.steps, y.device, y.dtype)
    rows = (matched @ basis).flatten(2, 4)
    spectrum = (by_delay.conj() * (rows.mH @ rows @ by_delay)).real.sum(2)
    spectrum = spectrum * (delays.abs() < runs.reach[:, None])
    noise = n0[:, None] * runs.energy.sum((0, 1))
    snr = (spectrum.amax(-1) / (y.shape[-1] * noise.clamp_min(1e-30)) - 1).clamp_min(0.1)
    gains = _BEYOND_THE_PEAK * snr * noise / runs.energy.square().sum((0, 1)).clamp_min(1e-30)
    to_nats = (snr / (1 + snr) / n0[:, None])[..., None]
    in_a_run = runs.energy.amax((0, 1)).clamp_min(1e-30)[:, None]
    place = _likeliest(spectrum * to_nats / in_a_run, surprise(delays, _USUAL_DELAY))

    at_peak = (rows @ by_delay.T[place][..., None]).view(*matched.shape[:3], -1)
    turns = turned(-runs.times[:, None] * (shifts := tried_shifts(n0)))
    fit = (turns * ((at_peak @ at_peak.mH).mT @ turns).conj()).real.sum(2)
    in_a_window = runs.energy.sum(0).amax(0).clamp_min(1e-30)[:, None]
    nats = fit * to_nats / in_a_window
    if runs.are_neighbours:  # there is no alias, but chance would be carried over the whole slot
        shift = shifts[best_change(nats, shifts, shifts)]
    else:
        shift = shifts[_likeliest(nats, surprise(shifts))]
    # Where fading outruns the pilots, the turn between them is chance, and no offset.
    alone = power(at_peak).sum((2, 3))
    sizes = runs.energy.square().sum(1).sqrt()  # of a steady stream in each run
    pairs = sizes.sum(0).square() / sizes.square().sum(0).clamp_min(1e-30) - 1
    in_step = pairs * alone * snr / (1 + snr)
    is_coherent = fit.amax(-1) - alone > _LEAST_COHERENCE * in_step
    fades = (fit.amax(-1) - alone < _STEADY * in_step) & (snr > 1) & (pairs > 0.5)
    ramp = Ramp.straight(delays[place], shift * is_coherent, y.shape[1])
    return ramp, gains.clamp_min(LEAST_N0), fades.any(1)


def _likeliest(fit: Float[Tensor, "D M P"], cost: Float[Tensor, " P"]) -> Int[Tensor, "D M"]:
    # An offset and its aliases fit alike, so the prior must outweigh steps and rounding.
    strength = (1e-3 * fit.amax(-1, keepdim=True)).clamp_min(1)
    return (fit - strength * cost).argmax(-1)


@lru_cache(maxsize=32)
def _delay_basis(
    width: int, steps: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, ...]:
    """The delays that are tried, and two factors of their tones, which span few dimensions."""
    with torch.inference_mode(False):
        delays = _DELAY_STEP * torch.arange(-steps, steps + 1).double()
        tones = turned(torch.arange(width).double()[:, None] * delays)
        basis = leading(tones @ tones.mH, _LEAST_IN_BASIS)
        factors = (each.to(device, dtype) for each in (basis, basis.mH @ tones / width))
        return delays.to(device, dtype.to_real()), *factors


@lru_cache(maxsize=32)
def _runs(layout: SlotLayout, device: torch.device, dtype: torch.dtype) -> _Runs:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        symbols, runs = layout.training_symbols.cpu(), list[list[int]]()
        for symbol in symbols.tolist():
            runs.append([*runs.pop(), symbol] if runs[-1:] == [[symbol - 1]] else [symbol])
        pilots = layout.pilots.detach().cpu()[symbols].to(dtype)
        own = Windows.over(pilots.shape[1]).cut(pilots, 1)
        # A single run shows no shift. Its symbols do, unless a cover code needs both.
        shared = torch.einsum("swfm,swfk->swmk", own.conj(), own).abs()
        alone = shared.diagonal(dim1=2, dim2=3)
        are_apart = bool((shared.sum(3) <= (1 + _ALIKE) * alone).all())
        if are_neighbours := are_apart and [*map(len, runs)] == [2]:
            runs = [[symbol] for symbol in runs[0]]
        members = torch.tensor([[s in run for s in range(len(layout.pilots))] for run in runs])
        members = members.to(real := dtype.to_real())
        times = members @ centred(members.shape[1], members) / members.sum(1)
        products = torch.einsum(
            "rs,swfm,swfk->rwmkf", members[:, symbols].to(dtype), own.conj(), own
        )
        energy = products.diagonal(dim1=2, dim2=3).real.sum(2)
        reach = _reach(products, energy)
        steps = int(reach.max() / _DELAY_STEP)
        times, energy, reach = (each.to(device, real) for each in (times, energy, reach))
        return _Runs(members.to(device, dtype), times, energy, reach, steps, are_neighbours)


def _reach(
    products: Complex[Tensor, "R W M M width"], energy: Float[Tensor, "R W M"]
) -> Float[Tensor, " M"]:
    """Half the least delay that turns a stream's pilots into another's, or into its own."""
    alike = power(torch.fft.fft(products, size := 2 * USUAL_WIDTH)).sum(0)
    own = energy.square().sum(0).sqrt()
    alike = alike / (own[..., None] * own[:, None])[..., None].clamp_min(1e-30)
    is_peak = (alike > _ALIKE) & (alike >= alike.roll(1, -1)) & (alike >= alike.roll(-1, -1))
    lags = torch.fft.fftfreq(size).abs()
    is_peak = is_peak.any(2).any(0) & (lags > 0)
    return (lags / 2).where(is_peak, _MOST_DELAY).amin(-1).clamp_max(_MOST_DELAY)
