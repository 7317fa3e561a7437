"""Checking the types and shapes of a receiver's arguments. No value is read."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from unfolded_bp.detectors.inputs import complex_tensor, noise_tensor
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.branching import Part
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.tools.tensors import as_tensor

_MOST_EDGES = 2**26  # symbols x subcarriers x antennas x streams
_MOST = {"symbols": 56, "antennas": 256, "streams": 32}  # where the channel varies over the slot


class SlotCall(NamedTuple):
    """A caller's arguments with the slots along one axis, and the way back to the caller's form."""

    y: Complex[Tensor, "D S F N"]
    layout: SlotLayout
    n0: Float[Tensor, " D"] | None
    covariance: Tensor | None
    genie: Any
    batch: torch.Size  # the caller's leading axes
    soft_bits: list[Tensor | None] | None = None

    @classmethod
    def of(
        cls, y: Any, layout: Any, n0: Any, covariance: Any = None, genie: Any = None
    ) -> "SlotCall":
        y = _checked_signal(y, layout)
        batch, antennas, streams = y.shape[:-3], y.shape[-1], layout.pilots.shape[-1]
        check_size(layout, antennas)
        if n0 is not None:
            n0 = _by_slot("n0", noise_tensor(as_tensor(n0), torch.float64, y.device), batch, ())
        if (covariance := as_tensor(covariance)) is not None:
            covariance = _by_slot("covariance", covariance, batch, (streams, antennas, antennas))
        return cls(y.reshape(math.prod(batch), *y.shape[-3:]), layout, n0, covariance, genie, batch)

    def placed(self, own: Shaped[Tensor, "some *rest"], part: Part, whole: Tensor | None) -> Tensor:
        """The tensor for all slots, with the share of some written into it."""
        if len(own) == len(self.y):
            return own
        whole = own.new_empty(len(self.y), *own.shape[1:]) if whole is None else whole
        whole[part] = own
        return whole

    def joined(self, shares: Iterable[tuple[Tensor, Part]]) -> Tensor:
        """The same from all shares."""
        whole = None
        for own, part in shares:
            whole = self.placed(own, part, whole)
        assert whole is not None
        return whole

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
