"""Subcarriers that a filter has taken out, or a spur drowns. They are erased."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.layers.channel.bursts import is_no_chance
from unfolded_bp.layers.channel.quiet import quiet_of
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.planes import energy_of, power

_DEPTH = 15.0  # in power
_SPUR, _SPUR_RISE = 3, 4.0  # the most subcarriers, and the least factor
_SHARE = 0.05  # of a spur's mean power: an element with less has no part in it
_STANDARD_ERRORS = 3.0


def without_notches(slot: Slot) -> Slot:
    """With zeros in those subcarriers, which all stages take for lost elements."""
    if slot.layout.subcarrier_spacing_khz is None or slot.y.shape[2] <= 2 * _SPUR:
        return slot
    powers = energy_of(slot.y.detach()) / slot.y.shape[-1]
    received = powers.mean(1)
    if not (received[:, 1:] / received[:, :-1]).log().abs().nan_to_num().amax() > math.log(
        _SPUR_RISE
    ):
        return slot
    # What looks like a spur may be a single element.
    is_drowned = _spurs(received, slot)[:, None] & (powers > _SHARE * received[:, None])
    return replace(slot, y=slot.y * ~(is_drowned | _notches(received, slot)[:, None])[..., None])


def _spurs(received: Float[Tensor, "D F"], slot: Slot) -> Bool[Tensor, "D F"]:
    """A few subcarriers that rise abruptly above those around them, where no pilots explain it."""
    sent = (power(slot.pilots) + slot.is_data).sum((0, 2))
    near = pad((received / sent).nan_to_num(torch.inf), (_SPUR, _SPUR), "reflect").unfold(
        1, 2 * _SPUR + 1, 1
    )
    ratio = near[..., _SPUR] / near.sort().values[..., _SPUR]
    is_abrupt = (near[..., 1:] / near[..., :-1]).log().abs().amax(-1) > math.log(_SPUR_RISE)
    return is_abrupt & is_no_chance((ratio / _SPUR_RISE * 2).clamp_min(1), slot.y.shape[1])


@torch.no_grad()
def _notches(received: Float[Tensor, "D F"], slot: Slot) -> Bool[Tensor, "D F"]:
    """The band is cut where the received power jumps.

    A piece is a notch if it receives far less than most of the band, and than the signal alone has
    across such a cut. That sets it apart from the clean piece beside a jammer.
    """
    sends = slot.layout.sends.to(received.device)
    is_alike = (sends[1:] == sends[:-1]).all(1)
    left, right = received[:, :-1], received[:, 1:]
    falls, rises = ((a > _DEPTH * b) & is_alike for a, b in ((left, right), (right, left)))
    signal, pieces = _least_signal(slot), pad((falls | rises | ~is_alike).cumsum(1), (1, 0))
    beside = torch.maximum(pad(signal[:, :-1] * falls, (1, 0)), pad(signal[:, 1:] * rises, (0, 1)))
    beside, own = (
        torch.zeros_like(each).scatter_reduce(1, pieces, each, how, include_self=False)
        for each, how in ((beside, "amax"), (received, "mean"))
    )
    usual = received[:, sends.any(1)].quantile(0.5, 1, keepdim=True)
    return (_DEPTH * own < beside.minimum(usual)).gather(1, pieces)


def _least_signal(slot: Slot) -> Float[Tensor, "D F"]:
    """What the pilots of a subcarrier's window surely have above their noise."""
    quiet = quiet_of(slot.layout, slot.y.device, slot.y.dtype)
    counts = quiet.counts.sum(0)
    noise = energy_of(quiet.of(slot.y).flatten(3)).sum(1) / counts
    heard = (quiet.shares * quiet.windows.cut(energy_of(slot.y[:, quiet.symbols]), 2)).sum((1, 3))
    signal = heard - noise * (1 + _STANDARD_ERRORS * counts.rsqrt())
    return signal.nan_to_num()[:, quiet.windows.owners(signal.device)] / slot.y.shape[-1]
