"""Tensors as the kernels read and write them."""

import numpy as np
import torch
from torch import Tensor

from unfolded_bp.kernels.vector.memory import Array

NOTHING = np.empty(0, np.float32)


def flat_of(tensor: Tensor | None) -> Array:
    """With a complex number's planes side by side. None gives an empty array."""
    if tensor is None:
        return NOTHING
    return array_of(tensor).reshape(-1)


def array_of(tensor: Tensor) -> Array:
    """Contiguous, and with a complex number's planes side by side on the last axis."""
    array = tensor.numpy(force=True)
    if not array.flags.c_contiguous:  # PyTorch copies quicker, but each of its calls costs more
        array = np.ascontiguousarray(tensor.contiguous().numpy(force=True))
    return array.view(np.float32) if array.dtype == np.csingle else array


def planes_of(tensor: Tensor, spare: int = 0) -> Array:
    """`[..., 2, K + spare]` of a complex tensor, for `load`."""
    given = tensor.numpy(force=True)
    planes = np.zeros((*given.shape[:-1], 2, given.shape[-1] + spare), np.float32)
    planes[..., 0, : given.shape[-1]], planes[..., 1, : given.shape[-1]] = given.real, given.imag
    return planes


def new(*shape: int, is_complex: bool = False) -> Tensor:
    """NumPy asks for huge pages, and so spares a large result thousands of page faults."""
    return torch.from_numpy(np.empty(shape, np.csingle if is_complex else np.float32))
