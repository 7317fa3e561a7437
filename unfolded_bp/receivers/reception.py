"""What a receiver returns. All that a decoder does not need is worked out on use."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.receivers.handover import handed_over
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.tools.tensors import full_precision

_LEAST = 1e-12  # of an SINR, and of its inverse
_APART = 6  # subcarriers


class Reception:
    """In the units and the precision of `y`, and with its leading axes.

    Attributes:
        llr: `[..., S, F, M, bits]`, ln P(1)/P(0) of each bit, or 0 where none is sent.
        n0, interference: `[...]`, the white noise's power at an antenna, and all power above it.
    """

    def __init__(self, call: SlotCall, pieces: Iterable[tuple[Slot, SlotBelief]]) -> None:
        self._call, self._pieces = call, []
        self._has_gradient = torch.is_grad_enabled()
        llr: Any = None
        for slot, belief in pieces:
            llr = call.placed(callers_llr(call, slot, belief), slot.part, llr)
            self._pieces.append((slot, replace(belief, llr=None, prior=None, memory=None)))
        self.llr = call.shaped(llr)
        self.n0, self.interference = self._joined(
            [callers_power(call, slot, each) for each in (belief.n0, belief.interference)]
            for slot, belief in self._pieces
        )

    @property
    def h(self) -> Complex[Tensor, "*batch S F N M"]:
        """The channel."""
        return self._call.shaped(self._h).expand(*self.llr.shape[:-2], -1, -1)

    @property
    def symbols(self) -> Complex[Tensor, "*batch S F M"]:
        """As an unbiased linear MMSE equaliser gives them, and 0 where a stream sends no data."""
        return self._equalised[0].to(self.h.dtype)

    @property
    def sinr_db(self) -> Float[Tensor, "*batch M"]:
        """After that equaliser, from the mean squared error that it expects over the slot."""
        return self._equalised[1].to(self.n0.dtype)

    @property
    def timing_offset_us(self) -> Float[Tensor, "*batch M"]:
        """How late each stream is. It includes its channel's mean delay."""
        return self._offsets[0].to(self.n0.dtype)

    @property
    def frequency_offset_hz(self) -> Float[Tensor, "*batch M"]:
        """How high each stream is. It includes its channel's mean Doppler shift."""
        return self._offsets[1].to(self.n0.dtype)

    @cached_property
    def _h(self) -> Tensor:
        whole: Any = None
        with torch.inference_mode(False), torch.set_grad_enabled(self._has_gradient):
            for place, (slot, belief) in enumerate(self._pieces):
                whole = self._call.placed(
                    callers_channel(self._call, slot, belief), slot.part, whole
                )
                # The channel is kept once, as the caller gets it.
                self._pieces[place] = slot, replace(belief, h=belief.h[:, :1, :1].clone())
        return whole

    @cached_property
    def _equalised(self) -> list[Tensor]:
        return self._by_piece(_equalised)

    @cached_property
    def _offsets(self) -> list[Tensor]:
        return self._by_piece(_offsets)

    @torch.no_grad()
    def _by_piece(self, work: Callable[[Slot, SlotBelief], tuple[Tensor, ...]]) -> list[Tensor]:
        found = []
        with full_precision(self.h.device):
            for slot, belief in self._pieces:
                h = self._h[slot.part] / slot.scale.view(-1, 1, 1, 1, 1)
                found.append(work(slot, replace(belief, h=h.to(slot.y.dtype))))
        return self._joined(found)

    def _joined(self, by_piece: Iterable[Sequence[Tensor]]) -> list[Tensor]:
        call, parts = self._call, [slot.part for slot, _ in self._pieces]
        by_kind = zip(*by_piece, strict=True)
        return [call.shaped(call.joined(zip(each, parts, strict=True))) for each in by_kind]


def callers_llr(call: SlotCall, slot: Slot, belief: SlotBelief) -> Float[Tensor, "D S F M bits"]:
    assert belief.llr is not None
    return slot.layout.on_grid(belief.llr.to(call.y.dtype.to_real()))


def callers_channel(
    call: SlotCall, slot: Slot, belief: SlotBelief
) -> Complex[Tensor, "D #S #F N M"]:
    return (belief.h * slot.scale.view(-1, 1, 1, 1, 1)).to(call.y.dtype)


def callers_power(call: SlotCall, slot: Slot, scaled: Float[Tensor, " D"]) -> Float[Tensor, " D"]:
    return (scaled * slot.scale.square()).to(call.y.dtype.to_real())


def _equalised(
    slot: Slot, belief: SlotBelief
) -> tuple[Complex[Tensor, "D S F M"], Float[Tensor, "D M"]]:
    y, h, n0 = handed_over(belief, slot, 1.0)
    y, h, n0 = (
        y.to(torch.cdouble),
        h.to(torch.cdouble),
        n0.double().clamp_min(_LEAST)[..., None, None],
    )
    identity = torch.eye(h.shape[-1], dtype=h.dtype, device=h.device)
    inverse = torch.linalg.inv_ex(h.mH @ h / n0 + identity).inverse
    error = inverse.diagonal(dim1=-2, dim2=-1).real.clamp(_LEAST, 1 - _LEAST)
    symbols = (inverse @ (h.mH @ y[..., None] / n0))[..., 0] / (1 - error)
    is_data = slot.layout.at_data(slot.is_data[None])
    mean = (error * is_data).sum(1) / is_data.sum(1)
    sinr_db = (10 * (1 / mean - 1).log10()).nan_to_num(10 * math.log10(_LEAST))
    return slot.layout.on_grid(symbols * is_data), sinr_db


def _offsets(slot: Slot, belief: SlotBelief) -> tuple[Float[Tensor, "D M"], Float[Tensor, "D M"]]:
    """From the mean turn of the channel between elements of a stream's allocation."""
    is_sent = (slot.is_data > 0) | (slot.pilots != 0)
    h = belief.h * (is_sent.any(0) & is_sent.any(1, keepdim=True))[:, :, None]
    over_time, coarse = _turns(h, 1), _turns(h.transpose(1, 2), 1)
    # An estimate's errors are alike in neighbours, which draws their turn towards 0.
    fine = _turns(h.transpose(1, 2), _APART)
    over_band = (fine + (_APART * coarse - fine).round()) / _APART
    if (spacing_khz := slot.layout.subcarrier_spacing_khz) is None:
        return torch.zeros_like(over_band), torch.zeros_like(over_time)
    symbols_a_second = 1e3 * spacing_khz / (1 + slot.layout.cyclic_prefix)
    return -1e3 * over_band / spacing_khz, symbols_a_second * over_time


def _turns(h: Complex[Tensor, "D A B N M"], steps: int) -> Float[Tensor, "D M"]:
    return (h[:, steps:] * h[:, :-steps].conj()).sum((1, 2, 3)).angle() / (2 * math.pi)
