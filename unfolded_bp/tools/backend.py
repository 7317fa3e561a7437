"""The choice between the PyTorch definitions and the fused CPU kernels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_bp.errors import UsageError, warn
from unfolded_bp.tools.tensors import is_traced

BACKENDS = ("auto", "torch", "fused")
Result = TypeVar("Result")
_allowed = ContextVar("kernels_allowed", default=True)
_failures: list[str] = []  # why the kernels do not run in this process


def kernels_accept(*tensors: Tensor) -> bool:
    """Whether the tensors are plain, in single precision, on the CPU, and need no derivative."""
    return not is_traced(*tensors) and all(
        tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.complex64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    )


def try_kernels(run: Callable[[], Result]) -> Result | None:
    """What `run` returns, or None if PyTorch must do its work. The first failure warns."""
    if _failures or not _allowed.get():
        return None
    try:
        return run()
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # a missing Numba, or one that cannot compile here
        _failures.append(f"{type(error).__name__}: {str(error).strip().splitlines()[:1]}")
        warn(f"the fused kernels do not run here ({_failures[0]}); using PyTorch, which is slower")
        return None


def by_kernel(run: Callable[[], Result], *tensors: Tensor | None) -> Result | None:
    """`try_kernels`, if the kernels accept these tensors."""
    return try_kernels(run) if kernels_accept(*(t for t in tensors if t is not None)) else None


@contextmanager
def using_backend(backend: str) -> Iterator[None]:
    """With `torch`, channels and plans too are made without the kernels, whatever is inside."""
    token = _allowed.set(_allowed.get() and backend != "torch")
    try:
        yield
    finally:
        _allowed.reset(token)
