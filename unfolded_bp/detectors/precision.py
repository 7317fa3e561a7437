"""Which channels single precision can serve, and the way to double precision for the others.

h^H h is rounded to about `noise_floor`, so single precision raises a smaller N0 to that. This does
harm where users are strongly correlated or very unequal, and none where they are easily told apart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from unfolded_bp.detectors.inputs import Call
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.observation import noise_floor
from unfolded_bp.planes import power

_HEADROOM = 8.0  # N0 over the floor, below which rounding begins to show in the error rate
_SURE_LLR = 12.0
_MOST_MISFIT = 3.0  # a residual's power over the noise's
_EDGES_AT_ONCE = 2**19


def beyond_single(n0: Any, energy: Any, users: int) -> Any:
    """Whether N0 is too small beside `energy`, the mean over the columns of h. Numbers or `[D]`."""
    return n0 < _HEADROOM * noise_floor(users, torch.float32) * energy


def in_double(call: Call) -> Call:
    prior = None if call.prior is None else call.prior.double()
    y, h = call.y.to(torch.complex128), call.h.to(torch.complex128)
    return replace(call, y=y, h=h, n0=call.n0.double(), prior=prior)


def to_repeat(
    call: Call,
    sent: Mixture,
    llr: Float[Tensor, "D T M bits"],
    energy: Float[Tensor, " D"],
    is_on_plan: bool,
    calibration: Callable[[Tensor], Tensor] | None = None,
) -> list[Int[Tensor, " some"]]:
    """The channels beyond single precision whose LLRs are unsure or do not explain y, in pieces.

    Layers on a plan can be right with a raised N0 and wrong with the true one, so their answer
    is never kept where N0 was raised. `calibration` is what the LLRs have been through, if any.
    """
    users = call.h.shape[-1]
    if not llr.numel() or not beyond_single(float(call.n0.min()), float(energy.max()), users):
        return []
    (channels,) = beyond_single(call.n0, energy, users).nonzero(as_tuple=True)
    if not len(channels):
        return []
    if len(channels) < len(energy):
        call, llr, energy = call.only(channels), llr[channels], energy[channels]
    residual = power(call.y - sent.modulate(llr > 0) @ call.h.mT).mean(-1)
    rounding = (32 * torch.finfo(torch.float32).eps) ** 2 * power(call.y).mean(-1)
    fits = residual <= _MOST_MISFIT * call.n0.unsqueeze(1) + rounding
    sure = _SURE_LLR if calibration is None else calibration(llr.new_tensor(_SURE_LLR))
    is_sure = ((llr.abs() > sure) | ~sent.used(llr)).all(-1)
    if not is_sure.all():  # nothing can be known of an idle user
        is_sure |= (call.h == 0).all(1).unsqueeze(1)
    is_kept = (fits & is_sure.all(-1)).all(1)
    if is_on_plan:
        is_kept &= call.n0 >= noise_floor(users, torch.float32) * energy
    failed = channels[~is_kept]
    step = max(1, _EDGES_AT_ONCE // (call.y.shape[1] * call.h.shape[1:].numel()))
    return list(failed.split(step)) if len(failed) else []
