"""Checking the values of a piece of slots, and scaling each slot for the layers."""

import torch
from torch import Tensor

from unfolded_bp.detectors.inputs import not_finite
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.branching import Part
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.receivers.inputs import SlotCall

_ROUNDING = 1e-3  # of a covariance's largest entry


def scaled_slot(call: SlotCall, dtype: torch.dtype, part: Part = slice(None)) -> Slot:
    """These slots, as the layers get them."""
    y, layout, real = call.y[part], call.layout, dtype.to_real()
    covariance = None if call.covariance is None else call.covariance[part].to(y.device, dtype)
    # In double precision, where the square of any recording's units has room.
    planes = torch.view_as_real(y.resolve_conj())
    norms = torch.linalg.vector_norm(planes.detach().flatten(1), dim=1, dtype=torch.float64)
    received = norms.square() / y.shape[1:].numel()
    noise = torch.zeros_like(received) if call.n0 is None else call.n0[part]
    _check_values(received, noise, covariance)
    scale = (received / layout.pilots.shape[-1]).sqrt()
    scale = scale.where(scale > 0, 1.0)
    return Slot(
        torch.view_as_complex(planes / scale.to(planes).view(-1, 1, 1, 1, 1)).to(dtype),
        (noise / scale.square()).clamp_max(1e12).to(real),
        layout.pilots.to(y.device, dtype),
        layout.is_data.to(y.device, real),
        layout,
        scale.to(real),
        covariance,
        call.genie,
        call.n0 is not None,
        part,
        call.soft_bits and [None if each is None else each[part] for each in call.soft_bits],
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
