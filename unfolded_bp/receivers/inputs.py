"""Checking a receiver's arguments, and scaling each slot."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_bp.detectors.inputs import noise_tensor, not_finite
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.noise import estimated_n0
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.planes import power
from unfolded_bp.tensors import as_tensor

_ROUNDING = 1e-3  # of a covariance's largest entry


def arrange(
    y: Any, layout: Any, n0: Any, covariance: Any, genie: Any, dtype: torch.dtype
) -> tuple[Slot, torch.Size]:
    """The slots along one axis, in `dtype`, and the caller's leading axes."""
    y = _checked_signal(as_tensor(y), layout)
    batch, antennas, streams = y.shape[:-3], y.shape[-1], layout.pilots.shape[-1]
    y = y.reshape(math.prod(batch), *y.shape[-3:])
    noise = noise_tensor(as_tensor(0 if n0 is None else n0), torch.float64, y.device)
    noise = _by_slot("n0", noise, batch, ())
    if (covariance := as_tensor(covariance)) is not None:
        covariance = _by_slot("covariance", covariance, batch, (streams, antennas, antennas))
        covariance = covariance.to(y.device, dtype)
    # In double precision, where the square of any recording's units has room.
    received = power(y.detach().to(torch.complex128)).mean((1, 2, 3))
    _check_values(received, noise, covariance)
    scale = (torch.maximum(received, noise.detach()) / streams).sqrt()
    scale = scale.where(scale > 0, 1.0)
    slot = Slot(
        (y / scale.to(y.real.dtype).view(-1, 1, 1, 1)).to(dtype),
        (noise / scale.square()).to(dtype.to_real()),
        layout.pilots.to(y.device, dtype),
        layout.is_data.to(y.device, dtype.to_real()),
        layout,
        scale.to(dtype.to_real()),
        covariance,
        genie,
    )
    return slot if n0 is not None else replace(slot, n0=estimated_n0(slot)), batch


def _checked_signal(y: Any, layout: Any) -> Tensor:
    if not isinstance(layout, SlotLayout):
        raise UsageError(
            f"a receiver's second argument is a SlotLayout, not a {type(layout).__name__}: it is "
            "a detector that is given the channel"
        )
    if not isinstance(y, Tensor) or y.dtype not in (torch.cfloat, torch.cdouble):
        found = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise UsageError(f"y must be a complex64 or complex128 tensor or array, not {found}")
    symbols, subcarriers = layout.pilots.shape[:2]
    if y.shape[-3:-1] != (symbols, subcarriers) or 0 in y.shape:
        raise UsageError(
            f"the shapes do not fit: the layout has {symbols} symbols and {subcarriers} "
            f"subcarriers, so y must be [..., {symbols}, {subcarriers}, antennas] with no empty "
            f"axis, not {list(y.shape)}"
        )
    return y


def _by_slot(name: str, given: Any, batch: torch.Size, tail: tuple[int, ...]) -> Tensor:
    is_tensor = isinstance(given, Tensor)
    try:
        # Axes of 1 after the slots' own, as a detector's n0 has, can be read in one way only.
        if is_tensor and not tail and given.shape[: len(batch)] == batch:
            return given.reshape(math.prod(batch))
        if is_tensor and (not tail or given.shape[-2:] == tail[-2:]):
            return given.expand((*batch, *tail)).reshape(math.prod(batch), *tail)
    except RuntimeError:
        pass
    wanted = "[..., streams, antennas, antennas]" if tail else "one number, or one for each slot"
    raise UsageError(
        f"the shapes do not fit: {name} must be {wanted}, here {[*batch, *tail]}, not "
        f"{list(given.shape) if is_tensor else type(given).__name__}"
    )


@torch.no_grad()
def _check_values(received: Tensor, n0: Tensor, covariance: Tensor | None) -> None:
    faults = {
        not_finite("y"): ~received.isfinite(),
        not_finite("n0"): ~n0.isfinite(),
        UsageError("n0 is a variance and cannot be negative"): n0 < 0,
    }
    if covariance is not None:
        faults[not_finite("covariance")] = ~covariance.isfinite()
        slack = _ROUNDING * covariance.abs().amax((-2, -1), keepdim=True) + 1e-30
        ridge = slack * torch.eye(covariance.shape[-1], device=slack.device)
        is_wrong = ((covariance - covariance.mH).abs() > slack).flatten(-2).any(-1)
        is_wrong |= torch.linalg.cholesky_ex(covariance + ridge).info > 0
        faults[UsageError("covariance must be Hermitian and positive semidefinite")] = is_wrong
    found = torch.stack([each.any() for each in faults.values()]).tolist()  # one wait for all
    for error, is_fault in zip(faults, found, strict=True):
        if is_fault:
            raise error
