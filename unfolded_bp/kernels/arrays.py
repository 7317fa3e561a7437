"""Tensors as the kernels read them."""

import numpy as np
from torch import Tensor

from unfolded_bp.kernels.vector.memory import Array


def array_of(tensor: Tensor) -> Array:
    """Contiguous, and with a complex number's planes side by side on the last axis."""
    # Flattened first: an axis of size 1 may have any stride, which a change of dtype refuses.
    flat = tensor.detach().resolve_conj().resolve_neg().contiguous().view(-1).numpy()
    array = np.ascontiguousarray(flat).reshape(tensor.shape)
    return array.view(np.float32) if tensor.is_complex() else array
