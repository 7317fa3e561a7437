"""Checking a call's arguments, and sorting their leading axes into channels and vectors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.beams import BeamPlan
from unfolded_bp.errors import NotFiniteError, UsageError
from unfolded_bp.tools.tensors import as_tensor

LARGEST_PRIOR = 20.0  # a bit that is certain would leave nothing to tell its extrinsic LLR from


@dataclass(frozen=True)
class Call:
    """A call as D channels with T vectors each, so that each channel is prepared once."""

    y: Complex[Tensor, "D T N"]
    h: Complex[Tensor, "D N M"]
    n0: Float[Tensor, " D"]
    plan: BeamPlan | None
    prior: Float[Tensor, "D T M bits"] | None
    batch: tuple[int, ...]  # the caller's leading axes
    order: tuple[int, ...]  # those axes, the channels' first
    real: torch.dtype  # of the caller's results

    def only(self, channels: Int[Tensor, " some"]) -> "Call":
        """Some of the channels. Their results cannot be restored alone."""
        parts = {name: getattr(self, name) for name in ("y", "h", "n0", "plan", "prior")}
        return replace(self, **{k: each[channels] for k, each in parts.items() if each is not None})

    def restore(self, result: Tensor) -> Tensor:
        """Give a `[D, T, ...]` result the caller's leading axes."""
        result = result.reshape((*(self.batch[axis] for axis in self.order), *result.shape[2:]))
        return result.movedim(tuple(range(len(self.order))), self.order)


def arrange(y: Any, h: Any, n0: Any, plan: BeamPlan | None, prior: Any, bits: int) -> Call:
    """Check the arguments' types and shapes, and broadcast them. No value is read."""
    y, h = signals(y, h)
    dtype = torch.promote_types(y.dtype, h.dtype)
    real = torch.float32 if dtype == torch.complex64 else torch.float64
    noise = noise_tensor(as_tensor(n0), real, h.device)
    per_channel = {"h": h.shape[:-2], "n0": noise.shape}
    per_vector = {"y": y.shape[:-1]}
    if plan is not None:
        _check_plan(plan, h.shape[-2])
        plan, per_channel["plan"] = plan.to(h.device), plan.beams.shape[:-2]
    if prior is not None:
        prior = _prior(as_tensor(prior), h.shape[-1], bits).to(h.device, real)
        per_vector["prior"] = prior.shape[:-2]
    channels = _broadcast(*per_channel.values())
    batch = None if channels is None else _broadcast(channels, *per_vector.values())
    if channels is None or batch is None:
        found = ", ".join(
            f"{name} {list(each)}" for name, each in (per_vector | per_channel).items()
        )
        raise UsageError(f"the leading dimensions do not broadcast: {found}")
    channels = (1,) * (len(batch) - len(channels)) + channels
    own = [axis for axis in range(len(batch)) if channels[axis] == batch[axis]]
    shared = [axis for axis in range(len(batch)) if axis not in own]
    order, drops = (*own, *shared), math.prod(channels)
    vectors = math.prod([batch[axis] for axis in shared])

    def by_channel(tensor: Tensor, inner: int) -> Tensor:
        tail = tensor.shape[tensor.ndim - inner :]
        return tensor.expand((*channels, *tail)).reshape(drops, *tail)

    def by_vector(tensor: Tensor, inner: int) -> Tensor:
        tail = tensor.shape[tensor.ndim - inner :]
        moved = tensor.expand(*batch, *tail).permute(*order, *range(-inner, 0))
        return moved.reshape(drops, vectors, *tail)

    if plan is not None:
        basis = None if plan.basis is None else by_channel(plan.basis, 2)
        plan = BeamPlan(by_channel(plan.beams, 2), by_channel(plan.users, 2), basis)
    y, h = by_vector(y.to(dtype), 1), by_channel(h.to(dtype), 2)
    prior = None if prior is None else by_vector(prior, 2)
    return Call(y, h, by_channel(noise, 0), plan, prior, batch, order, real)


def complex_tensor(name: str, given: Any) -> Tensor:
    given = as_tensor(given)
    if not isinstance(given, Tensor) or given.dtype not in (torch.cfloat, torch.cdouble):
        found = given.dtype if isinstance(given, Tensor) else type(given).__name__
        raise UsageError(f"{name} must be a complex64 or complex128 tensor or array, not {found}")
    return given


def signals(y: Any, h: Any) -> tuple[Tensor, Tensor]:
    """`y` and `h` as tensors, once they are found to fit each other."""
    y, h = complex_tensor("y", y), complex_tensor("h", h)
    if y.ndim < 1 or h.ndim < 2 or y.shape[-1] != h.shape[-2] or 0 in h.shape[-2:]:
        raise UsageError(
            "the shapes do not fit: y must be [..., N] and h [..., N, M], with N and M of at "
            f"least 1, but y is {list(y.shape)} and h is {list(h.shape)}"
        )
    if y.device != h.device:
        raise UsageError(f"y is on the device {y.device}, but h is on {h.device}")
    return y, h


@torch.no_grad()
def check_values(
    call: Call, energy: Float[Tensor, " D"] | None = None, flags: Bool[Tensor, " D"] | None = None
) -> bool:
    """Refuse bad values, waiting for the device only once. A sum finds NaN and Inf in one pass.

    `energy` stands for h, which is otherwise not checked. Returns whether any of `flags` is set.
    """
    antennas, users = call.h.shape[1:]
    sums = {"y": call.y.sum().abs(), "n0": call.n0.sum()}
    if energy is not None:
        sums["h"] = energy.sum()
    if call.prior is not None:
        sums["prior"] = call.prior.sum()
    faults = {"n0 is a variance and cannot be negative": (call.n0 < 0).any()}
    if call.plan is not None:  # the kernels index by the plan without checks
        rows = antennas if call.plan.basis is None else call.plan.basis.shape[-2]
        outside = [
            ((indices < 0) | (indices >= limit)).flatten()
            for indices, limit in ((call.plan.beams, rows), (call.plan.users, users))
        ]
        faults[f"the plan is not for {antennas} antennas and {users} users"] = torch.cat(
            outside
        ).any()
    finite = torch.stack(list(sums.values())).isfinite()
    asked = [*faults.values(), *([] if flags is None else [flags.any()])]
    found = torch.cat((~finite, torch.stack(asked))).tolist()
    for what, is_fault in zip([*sums, *faults], found, strict=False):
        if is_fault:
            raise not_finite(what) if what in sums else UsageError(what)
    return any(found)


def not_finite(name: str) -> NotFiniteError:
    return NotFiniteError(f"{name} contains NaN or Inf, or values too large for its precision")


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    # torch.broadcast_shapes imports SymPy on its first call, which takes a second.
    result = [1] * max([len(shape) for shape in shapes])
    for shape in shapes:
        for axis in range(-len(shape), 0):
            if result[axis] == 1:
                result[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != result[axis]:
                return None
    return tuple(result)


def noise_tensor(n0: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(n0, complex) or (isinstance(n0, Tensor) and n0.is_complex()):
        raise UsageError("n0 is a variance and must be real, not complex")
    if isinstance(n0, (int, float, np.number)):  # PyTorch 2.7 cannot compile a union
        return torch.full((), float(n0), dtype=dtype, device=device)  # no copy to a GPU
    try:
        return (
            n0.to(device, dtype) if isinstance(n0, Tensor) else torch.tensor(n0).to(device, dtype)
        )
    except (TypeError, ValueError, RuntimeError):
        raise UsageError(f"n0 must be a number or a tensor, not {n0!r}") from None


def _prior(prior: Any, users: int, bits: int) -> Tensor:
    if not isinstance(prior, Tensor) or prior.is_complex() or prior.shape[-2:] != (users, bits):
        found = list(prior.shape) if isinstance(prior, Tensor) else type(prior).__name__
        raise UsageError(f"prior must be real LLRs of [..., {users}, {bits}], not {found}")
    return prior.clamp(-LARGEST_PRIOR, LARGEST_PRIOR)


def _check_plan(plan: BeamPlan, antennas: int) -> None:
    for indices in (plan.beams, plan.users):
        if indices.dtype != torch.int64 or indices.ndim < 2 or 0 in indices.shape[-2:]:
            raise UsageError("a plan's beams and users must be int64, [..., G, B] and [..., G, S]")
    if plan.beams.shape[:-1] != plan.users.shape[:-1]:
        raise UsageError("a plan's beams and users must have the same drops and groups")
    if plan.basis is not None and plan.basis.shape[-1] != antennas:
        raise UsageError(f"the plan is for {plan.basis.shape[-1]} antennas, not {antennas}")
