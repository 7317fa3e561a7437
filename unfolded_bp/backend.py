"""The choice between the PyTorch definitions and the fused CPU kernels."""

import torch
from torch import Tensor

BACKENDS = ("auto", "torch", "fused")


def kernels_accept(*tensors: Tensor) -> bool:
    """Whether the tensors are single precision, on the CPU, and need no gradient."""
    return all(
        tensor.device.type == "cpu"
        and tensor.dtype in (torch.float32, torch.complex64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    )
