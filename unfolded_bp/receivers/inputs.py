"""Checking a receiver's arguments, and scaling each slot."""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from unfolded_bp.detectors.inputs import complex_tensor, noise_tensor, not_finite
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.tools.tensors import as_tensor

_ROUNDING = 1e-3  # of a covariance's largest entry
_MOST_EDGES = 2**26  # symbols x subcarriers x antennas x streams
_MOST = {"symbols": 56, "antennas": 256, "streams": 32}  # where the channel varies over the slot


class Call(NamedTuple):
    """A caller's arguments with the slots along one axis, and the way back to the caller's form."""

    y: Complex[Tensor, "D S F N"]
    layout: SlotLayout
    n0: Float[Tensor, " D"] | None
    covariance: Tensor | None
    genie: Any
    batch: torch.Size  # the caller's leading axes

    @classmethod
    def of(cls, y: Any, layout: Any, n0: Any, covariance: Any = None, genie: Any = None) -> "Call":
        y = _checked_signal(y, layout)
        batch, antennas, streams = y.shape[:-3], y.shape[-1], layout.pilots.shape[-1]
        check_size(layout, antennas)
        if n0 is not None:
            n0 = _by_slot("n0", noise_tensor(as_tensor(n0), torch.float64, y.device), batch, ())
        if (covariance := as_tensor(covariance)) is not None:
            covariance = _by_slot("covariance", covariance, batch, (streams, antennas, antennas))
        return cls(y.reshape(math.prod(batch), *y.shape[-3:]), layout, n0, covariance, genie, batch)

    def slot(self, dtype: torch.dtype, part: slice = slice(None)) -> Slot:
        """These slots, as the layers get them."""
        y, layout, real = self.y[part], self.layout, dtype.to_real()
        covariance = None if self.covariance is None else self.covariance[part].to(y.device, dtype)
        # In double precision, where the square of any recording's units has room.
        planes = torch.view_as_real(y.resolve_conj())
        norms = torch.linalg.vector_norm(planes.detach().flatten(1), dim=1, dtype=torch.float64)
        received = norms.square() / y.shape[1:].numel()
        noise = torch.zeros_like(received) if self.n0 is None else self.n0[part]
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
            self.genie,
            self.n0 is not None,
            part,
        )

    def llr(self, slot: Slot, belief: SlotBelief) -> Float[Tensor, "D S F M bits"]:
        assert belief.llr is not None
        return slot.layout.on_grid(belief.llr.to(self.y.dtype.to_real()))

    def channel(self, slot: Slot, belief: SlotBelief) -> Complex[Tensor, "D #S #F N M"]:
        return (belief.h * slot.scale.view(-1, 1, 1, 1, 1)).to(self.y.dtype)

    def power(self, slot: Slot, scaled: Float[Tensor, " D"]) -> Float[Tensor, " D"]:
        return (scaled * slot.scale.square()).to(self.y.dtype.to_real())

    def shaped(self, by_slot: Shaped[Tensor, "D *rest"]) -> Tensor:
        return by_slot.reshape(self.batch + by_slot.shape[1:])


def check_size(layout: SlotLayout, antennas: int) -> None:
    sizes = {"symbols": len(layout.pilots), "antennas": antennas, "streams": layout.pilots.shape[2]}
    for name, most in _MOST.items() if layout.subcarrier_spacing_khz else ():
        if sizes[name] > most:
            raise UsageError(f"a slot of {sizes[name]} {name} is past the limit of {most}")
    if (edges := antennas * layout.pilots.numel()) > _MOST_EDGES:
        raise UsageError(
            f"symbols x subcarriers x antennas x streams is {edges}, past the limit of "
            f"{_MOST_EDGES}: receive the band in parts"
        )


def _checked_signal(y: Any, layout: Any) -> Tensor:
    if not isinstance(layout, SlotLayout):
        raise UsageError(
            f"a receiver's second argument is a SlotLayout, not a {type(layout).__name__}: it is "
            "a detector that is given the channel"
        )
    y = complex_tensor("y", y)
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
