"""What a receiver returns. All that a decoder does not need is worked out on use."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float, Int, Shaped
from torch import Tensor

from unfolded_bp.layers.channel.branching import Part
from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.symbols import Fit, equalised, fit_of
from unfolded_bp.tools.tensors import full_precision

_APART = 6  # subcarriers


class Reception:
    """In the units and the precision of `y`, and with its leading axes.

    Attributes:
        llr: `[..., S, F, M, bits]`, ln P(1)/P(0) of each bit, or 0 where none is sent.
        n0, interference: `[...]`, the white noise's power at an antenna, and all power above it.
    """

    def __init__(self, call: SlotCall, pieces: Iterable[tuple[Slot, SlotBelief]]) -> None:
        self.call, self._pieces = call, []
        self._has_gradient = torch.is_grad_enabled()
        self._others: list[tuple[Reception, Tensor, Tensor]] = []
        llr: Any = None
        for slot, belief in pieces:
            llr = call.placed(callers_llr(call, slot, belief), slot.part, llr)
            self._pieces.append((slot, replace(belief, llr=None, prior=None, memory=None)))
        self.llr = call.shaped(llr)
        self.spare_llrs: list[tuple[Tensor, Tensor]] = []  # of some slots, should their blocks fail
        # In double precision, where the square of any recording's units has room.
        self.powers = self._joined(
            [each * slot.scale.double().square() for each in (belief.n0, _above_n0(slot, belief))]
            for slot, belief in self._pieces
        )
        self.n0, self.interference = (call.shaped(each.to(llr.dtype)) for each in self.powers)

    @cached_property
    def h(self) -> Complex[Tensor, "*batch S F N M"]:
        """The channel."""
        with torch.inference_mode(False), torch.set_grad_enabled(self._has_gradient):
            return self._with_others("h", self._h.expand(*self.call.y.shape, -1))

    @cached_property
    def symbols(self) -> Complex[Tensor, "*batch S F M"]:
        """As an unbiased linear MMSE equaliser gives them, and 0 where a stream sends no data."""
        return self._with_others("symbols", self._equalised[0].to(self.call.y.dtype))

    @property
    def sinr_db(self) -> Float[Tensor, "*batch M"]:
        """Of those symbols: the error that the equaliser expects, and any more that they show."""
        return self._with_others("sinr_db", self._equalised[1].to(self.n0.dtype))

    @property
    def timing_offset_us(self) -> Float[Tensor, "*batch M"]:
        """How late each stream is. It includes its channel's mean delay."""
        return self._with_others("timing_offset_us", self._offsets[0].to(self.n0.dtype))

    @property
    def frequency_offset_hz(self) -> Float[Tensor, "*batch M"]:
        """How high each stream is. It includes its channel's mean Doppler shift."""
        return self._with_others("frequency_offset_hz", self._offsets[1].to(self.n0.dtype))

    # What follows is for `fallback.py`, and has the slots along one axis.

    @cached_property
    def is_doubtful(self) -> Bool[Tensor, " D"]:
        """Over a constant channel all receivers have one model, so none is."""
        varies = self.call.layout.subcarrier_spacing_khz is not None
        found = ([belief.is_doubtful(slot.layout) & varies] for slot, belief in self._pieces)
        return self._joined(found)[0]

    @property
    def fades(self) -> Bool[Tensor, " D"]:
        if any(belief.fades is None for _, belief in self._pieces):
            return self.is_doubtful
        return self.call.joined((belief.fades, slot.part) for slot, belief in self._pieces)  # type: ignore[misc]

    @cached_property
    def fit(self) -> Fit:
        return Fit(*self._by_piece(fit_of))

    @property
    def passed(self) -> list[tuple[Part, list[tuple[Tensor, Tensor]]]]:
        return [(slot.part, belief.passed) for slot, belief in self._pieces if belief.passed]

    def take(
        self, other: "Reception", slots: Int[Tensor, " some"], streams: Bool[Tensor, "some M"]
    ) -> None:
        """But for the LLRs, these streams are now those of another reception of some slots."""
        if streams.any():
            self._others.append((other, slots, streams))

    def by_slot(self, shaped: Tensor) -> Tensor:
        return shaped.reshape(len(self.call.y), *shaped.shape[len(self.call.batch) :])

    def _with_others(self, name: str, own: Shaped[Tensor, "D *rest M"]) -> Tensor:
        for other, slots, streams in self._others:
            chosen = streams.view(len(slots), *[1] * (own.ndim - 2), -1)
            own = own.index_put((slots,), getattr(other, name).where(chosen, own[slots]))
        return self.call.shaped(own)

    @cached_property
    def _h(self) -> Tensor:
        whole: Any = None
        with torch.inference_mode(False), torch.set_grad_enabled(self._has_gradient):
            for place, (slot, belief) in enumerate(self._pieces):
                whole = self.call.placed(callers_channel(self.call, slot, belief), slot.part, whole)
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
        def whole(slot: Slot, belief: SlotBelief) -> SlotBelief:
            is_moved = "_h" in vars(self)
            return replace(belief, h=slot.channel_from(self._h[slot.part])) if is_moved else belief

        with full_precision(self.llr.device):
            return self._joined([work(slot, whole(slot, belief)) for slot, belief in self._pieces])

    def _joined(self, by_piece: Iterable[Sequence[Tensor]]) -> list[Tensor]:
        parts = [slot.part for slot, _ in self._pieces]
        by_kind = zip(*by_piece, strict=True)
        return [self.call.joined(zip(each, parts, strict=True)) for each in by_kind]


def _above_n0(slot: Slot, belief: SlotBelief) -> Float[Tensor, " D"]:
    if belief.excess is None:
        return belief.interference
    bursts = belief.excess if slot.is_lost is None else belief.excess * ~slot.is_lost
    return belief.interference + bursts.mean((1, 2))


def callers_llr(call: SlotCall, slot: Slot, belief: SlotBelief) -> Float[Tensor, "D S F M bits"]:
    assert belief.llr is not None
    return slot.layout.on_grid(belief.llr.to(call.y.dtype.to_real()))


def callers_channel(
    call: SlotCall, slot: Slot, belief: SlotBelief
) -> Complex[Tensor, "D #S #F N M"]:
    return (at_all_antennas(slot, belief) * slot.scale.view(-1, 1, 1, 1, 1)).to(call.y.dtype)


def at_all_antennas(slot: Slot, belief: SlotBelief) -> Complex[Tensor, "D #S #F N M"]:
    return belief.h if slot.mixing is None else slot.mixing[:, None, None] @ belief.h


def _equalised(
    slot: Slot, belief: SlotBelief
) -> tuple[Complex[Tensor, "D S F M"], Float[Tensor, "D M"]]:
    symbols = equalised(slot, belief)
    return slot.layout.on_grid(symbols.z), symbols.sinr_db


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
