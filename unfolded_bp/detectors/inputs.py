"""Checking a call's arguments, and sorting their leading axes into channels and vectors."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.beams import BeamPlan
from unfolded_bp.errors import UsageError


@dataclass(frozen=True)
class Call:
    """A call as D channels with T vectors each, so that each channel is prepared once."""

    y: Complex[Tensor, "D T N"]
    h: Complex[Tensor, "D N M"]
    n0: Float[Tensor, " D"]
    plan: BeamPlan | None
    batch: tuple[int, ...]  # the caller's leading axes
    order: tuple[int, ...]  # those axes, the channels' first

    def restore(self, result: Tensor) -> Tensor:
        """Give a `[D, T, ...]` result the caller's leading axes."""
        result = result.reshape(*(self.batch[axis] for axis in self.order), *result.shape[2:])
        return result.movedim(tuple(range(len(self.order))), self.order)


def arrange(y: Tensor, h: Tensor, n0: Tensor | float, plan: BeamPlan | None) -> Call:
    """Check and broadcast the arguments. Whether `h` is finite is left to whoever reads it."""
    check_signals(y, h)
    dtype = torch.promote_types(y.dtype, h.dtype)
    noise = _noise(n0, dtype.to_real(), h.device)
    shapes = {"h": h.shape[:-2], "n0": noise.shape}
    if plan is not None:
        _check_plan(plan, *h.shape[-2:])
        plan, shapes["plan"] = plan.to(h.device), plan.beams.shape[:-2]
    try:
        channels = _broadcast(*shapes.values())
        batch = _broadcast(channels, y.shape[:-1])
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise UsageError(
            f"the leading dimensions do not broadcast: y {list(y.shape[:-1])}, {found}"
        ) from None
    channels = (1,) * (len(batch) - len(channels)) + channels
    order = tuple(sorted(range(len(batch)), key=lambda axis: channels[axis] != batch[axis]))
    drops = math.prod(channels)
    vectors = math.prod(size for size, own in zip(batch, channels, strict=True) if size != own)

    def per_channel(tensor: Tensor, inner: int) -> Tensor:
        tail = tensor.shape[tensor.ndim - inner :]
        return tensor.expand((*channels, *tail)).reshape(drops, *tail)

    if plan is not None:
        basis = None if plan.basis is None else per_channel(plan.basis, 2)
        plan = BeamPlan(per_channel(plan.beams, 2), per_channel(plan.users, 2), basis)
    y = y.to(dtype).expand(*batch, y.shape[-1]).permute(*order, -1)
    y = y.reshape(drops, vectors, y.shape[-1])
    return Call(y, per_channel(h.to(dtype), 2), per_channel(noise, 0), plan, batch, order)


def check_signals(y: Tensor, h: Tensor) -> None:
    """Refuse a `y` and an `h` that do not fit each other, and a `y` that is not finite."""
    for name, tensor in (("y", y), ("h", h)):
        if not isinstance(tensor, Tensor) or tensor.dtype not in (torch.cfloat, torch.cdouble):
            found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise UsageError(f"{name} must be a complex64 or complex128 torch tensor, not {found}")
    if y.ndim < 1 or h.ndim < 2 or y.shape[-1] != h.shape[-2] or 0 in h.shape[-2:]:
        raise UsageError(
            "the shapes do not fit: y must be [..., N] and h [..., N, M], with N and M of at "
            f"least 1, but y is {list(y.shape)} and h is {list(h.shape)}"
        )
    if y.device != h.device:
        raise UsageError(f"y is on the device {y.device}, but h is on {h.device}")
    check_finite("y", y)


def check_finite(name: str, tensor: Tensor) -> None:
    """Refuse NaN and Inf. A sum finds them in one pass, with nothing to allocate."""
    if not tensor.detach().sum().isfinite():
        raise not_finite(name)


def not_finite(name: str) -> UsageError:
    return UsageError(f"{name} contains NaN or Inf, or values too large for its precision")


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    # torch.broadcast_shapes imports SymPy on its first call, which takes a second.
    return np.broadcast_shapes(*shapes)


def _noise(n0: Tensor | float, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(n0, complex) or (isinstance(n0, Tensor) and n0.is_complex()):
        raise UsageError("n0 is a variance and must be real, not complex")
    try:
        noise = torch.as_tensor(n0, dtype=dtype, device=device)
    except (TypeError, ValueError):
        raise UsageError(f"n0 must be a number or a tensor, not {n0!r}") from None
    check_finite("n0", noise)
    if (noise < 0).any():
        raise UsageError(f"n0 is a variance and cannot be negative, but it is {noise.min():g}")
    return noise


def _check_plan(plan: BeamPlan, antennas: int, users: int) -> None:
    """The kernels index by the plan without checks, so a wrong one must not reach them."""
    if not isinstance(plan, BeamPlan):
        raise UsageError(f"plan must come from select_beams, not be a {type(plan).__name__}")
    rows = antennas if plan.basis is None else plan.basis.shape[-2]
    for indices, limit in ((plan.beams, rows), (plan.users, users)):
        if indices.dtype != torch.int64 or indices.ndim < 2 or 0 in indices.shape[-2:]:
            raise UsageError("a plan's beams and users must be int64, [..., G, B] and [..., G, S]")
        if indices.numel() and not 0 <= indices.min() <= indices.max() < limit:
            raise UsageError(f"the plan is not for {antennas} antennas and {users} users")
    if plan.beams.shape[:-1] != plan.users.shape[:-1]:
        raise UsageError("a plan's beams and users must have the same drops and groups")
    if plan.basis is not None and plan.basis.shape[-1] != antennas:
        raise UsageError(f"the plan is for {plan.basis.shape[-1]} antennas, not {antennas}")
