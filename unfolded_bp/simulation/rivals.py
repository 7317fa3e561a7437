"""What is needed to call other people's code as a contender."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.protocols import AnyBatch
from unfolded_bp.tools.tensors import as_tensor


def is_sionna_block(subject: Any) -> bool:
    return any(kind.__module__.startswith("sionna.") for kind in type(subject).__mro__)


def parameters_of(subject: Any) -> Mapping[str, inspect.Parameter]:
    if isinstance(subject, nn.Module):
        subject = getattr(subject, "call", subject.forward)  # Sionna's blocks define `call`
    try:
        return inspect.signature(subject).parameters
    except (TypeError, ValueError):  # a compiled function
        return {}


def checked_llr(name: str, output: Any, batch: AnyBatch, shape: Sequence[int], axes: str) -> Tensor:
    """A rival's output as single-precision LLRs on the batch's device."""
    llr = as_tensor(output)
    if not isinstance(llr, Tensor) or llr.is_complex() or list(llr.shape) != list(shape):
        is_tensor = isinstance(llr, Tensor)
        found = f"{llr.dtype} of {list(llr.shape)}" if is_tensor else type(llr).__name__
        raise UsageError(
            f"{name} must return real LLRs of [{axes}], here {list(shape)}, not {found}"
        )
    llr = llr.to(batch.bits.device, torch.float32)
    if batch.message is not None and ((llr == 0) | (llr == 1)).all():
        raise UsageError(f"{name} returns bits, and the decoder needs LLRs")
    return llr
