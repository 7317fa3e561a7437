"""A first look at the pilots, before any channel is fitted: noise, offsets and gains."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.basis import LEAST_N0, leading
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.offsets import Offsets
from unfolded_bp.layers.channel.quiet import outside_the_signal, quiet_of
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

# In turns a subcarrier: a cyclic prefix. A stream that shares the pilots lies at a quarter.
_MOST_DELAY, _DELAY_STEPS, _USUAL_DELAY_US = 0.075, 25, 0.5
_MOST_SHIFT_HZ, _SHIFT_STEPS, _USUAL_SHIFT_HZ = 2000.0, 80, 300.0
_LEAST_COHERENCE = 0.6
_LEAST_IN_BASIS = 1e-7  # of the largest eigenvalue
_HINT_FACTOR = 2.0  # a given n0 counts within this factor of the slot's own
_UNSEEN_N0 = 0.1  # of the received power, where data covers every pilot
_BEYOND_THE_PEAK = 1.3  # a stream's power over that at its strongest delay


class _Runs(NamedTuple):
    """The pilots, in R runs of one or two neighbouring symbols that a cover code may span."""

    members: Complex[Tensor, "R S"]
    seconds: Float[Tensor, " R"]
    energy: Float[Tensor, "R W M"]


class SurveyLayer(nn.Module):
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        return surveyed(belief, slot)


class Survey(ChannelStage):
    """Finds the noise and its colour, and each stream's gain and offsets, for `Wiener` to go on.

    After it, a given `n0` is only a hint, and layers on the pilots may lower it as well.
    """

    finds_n0, has_channel = True, False

    def __init__(self, first: bool, layers: int) -> None:
        if not first:
            raise UsageError("a Survey comes before all other stages")
        super().__init__(only_layer(SurveyLayer(), layers))


@torch.no_grad()
def surveyed(belief: SlotBelief, slot: Slot) -> SlotBelief:
    if slot.layout.subcarrier_spacing_khz is None:
        return SlotBelief.at_first(replace(slot, n0=outside_the_signal(slot)))
    quiet, white = quiet_of(slot.layout, slot.y.device, slot.y.dtype), slot.y
    if quiet.mixes.numel():
        n0, colour = quiet.noise(slot.y)
        white = white if colour is None else colour.whitened(white[..., None])[..., 0]
        left = power(quiet.of(white)).mean(-1).sum((1, 2, 3)) / quiet.samples.sum()
    else:
        n0, colour = _UNSEEN_N0 * power(slot.y).mean((1, 2, 3)), None
        left = n0
    if slot.is_told_n0:
        n0 = slot.n0.clamp(n0 / _HINT_FACTOR, n0 * _HINT_FACTOR)
    offsets, gains = _peaks(white, slot, torch.maximum(left, n0).clamp_min(LEAST_N0))
    found: dict[str, Any] = {"colour": colour, "offsets": offsets, "error": gains[:, None, None]}
    return replace(belief, n0=(n0 := n0.clamp_min(LEAST_N0)), surveyed_n0=n0, **found)


def _peaks(
    y: Complex[Tensor, "D S F N"], slot: Slot, n0: Float[Tensor, " D"]
) -> tuple[Offsets, Float[Tensor, "D M"]]:
    """The delay and the shift at which each stream is strongest, and its gain."""
    runs, windows = _runs(slot.layout, y.device, y.dtype), Windows.over(y.shape[2])
    used = runs.members.any(0)
    filters = runs.members[:, used, None] * slot.pilots[used].conj().permute(2, 0, 1)[:, None]
    heard = y[:, used].permute(1, 0, 3, 2).contiguous()
    matched = y.new_zeros(len(y), *filters.shape[:2], *heard.shape[2:])
    for run, symbol in runs.members[:, used].nonzero().tolist():
        matched[:, :, run].addcmul_(heard[symbol, :, None], filters[:, run, symbol, None])
    matched = windows.cut(matched, 4)
    delays, basis, by_delay = _delay_basis(windows.width, y.device, y.dtype)
    rows = (matched @ basis).flatten(2, 4)
    spectrum = (by_delay.conj() * (rows.mH @ rows @ by_delay)).real.sum(2)
    noise = n0[:, None] * runs.energy.sum((0, 1))
    snr = (spectrum.amax(-1) / (y.shape[-1] * noise.clamp_min(1e-30)) - 1).clamp_min(0.1)
    gains = _BEYOND_THE_PEAK * snr * noise / runs.energy.square().sum((0, 1)).clamp_min(1e-30)
    to_nats = (snr / (1 + snr) / n0[:, None])[..., None]
    delays_us = 1e3 * delays / (slot.layout.subcarrier_spacing_khz or math.inf)
    in_a_run = runs.energy.amax((0, 1)).clamp_min(1e-30)[:, None]
    place = _likeliest(spectrum * to_nats / in_a_run, delays_us / _USUAL_DELAY_US)

    at_peak = (rows @ by_delay.T[place][..., None]).view(*matched.shape[:3], -1)
    shifts = torch.linspace(-_MOST_SHIFT_HZ, _MOST_SHIFT_HZ, 2 * _SHIFT_STEPS + 1).to(n0)
    turns = _tones(runs.seconds, -shifts)
    fit = (turns * ((at_peak @ at_peak.mH).mT @ turns).conj()).real.sum(2)
    in_a_window = runs.energy.sum(0).amax(0).clamp_min(1e-30)[:, None]
    shift = _likeliest(fit * to_nats / in_a_window, shifts / _USUAL_SHIFT_HZ)
    # Where fading outruns the pilots, the turn between them is chance, and no offset.
    alone = power(at_peak).sum((2, 3))
    in_step = (len(runs.seconds) - 1) * alone * snr / (1 + snr)
    is_coherent = fit.amax(-1) - alone > _LEAST_COHERENCE * in_step
    return Offsets(delays_us[place], shifts[shift] * is_coherent), gains.clamp_min(LEAST_N0)


def _likeliest(fit: Float[Tensor, "D M P"], offsets: Float[Tensor, " P"]) -> Int[Tensor, "D M"]:
    """The place of the best fit, with a prior that favours offsets within 1."""
    # An offset and its aliases fit alike, so the prior must outweigh steps and rounding.
    strength = (1e-3 * fit.amax(-1, keepdim=True)).clamp_min(1)
    return (fit - 2 * strength * offsets.square().log1p()).argmax(-1)


def _tones(places: Float[Tensor, " P"], turns: Float[Tensor, " Q"]) -> Complex[Tensor, "P Q"]:
    return torch.exp(2j * math.pi * places[:, None] * turns)


@lru_cache(maxsize=32)
def _delay_basis(width: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The delays that are tried, and two factors of their tones, which span few dimensions."""
    with torch.inference_mode(False):
        delays = torch.linspace(-_MOST_DELAY, _MOST_DELAY, 2 * _DELAY_STEPS + 1).double()
        tones = _tones(torch.arange(width).double(), delays)
        basis = leading(tones @ tones.mH, _LEAST_IN_BASIS)
        factors = (each.to(device, dtype) for each in (basis, basis.mH @ tones / width))
        return delays.to(device, dtype.to_real()), *factors


@lru_cache(maxsize=32)
def _runs(layout: SlotLayout, device: torch.device, dtype: torch.dtype) -> _Runs:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        energy = power(layout.pilots.detach().cpu()).double()
        runs: list[list[int]] = []
        for symbol in energy.flatten(1).any(1).nonzero()[:, 0].tolist():
            runs.append([*runs.pop(), symbol] if runs[-1:] == [[symbol - 1]] else [symbol])
        members = torch.tensor([[s in run for s in range(len(energy))] for run in runs]).double()
        seconds = members @ layout.seconds(members) / members.sum(1)
        energy = Windows.over(energy.shape[1]).cut(torch.einsum("rs,sfm->rfm", members, energy), 1)
        real = dtype.to_real()
        return _Runs(
            members.to(device, dtype), seconds.to(device, real), energy.sum(2).to(device, real)
        )
