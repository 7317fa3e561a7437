"""Eigenvectors of many small covariances, which LAPACK would take one by one."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.tools.backend import by_kernel

_LARGEST = 32
Eigen = tuple[Float[Tensor, "*batch K"], Complex[Tensor, "*batch K K"]]


def eigh(covariance: Complex[Tensor, "*batch K K"]) -> Eigen:
    """The values ascend. By the kernel, they are good to a millionth of their sum."""
    return fused_eigh(covariance) or tuple(torch.linalg.eigh(covariance))


def fused_eigh(covariance: Complex[Tensor, "*batch K K"]) -> Eigen | None:
    """None where the kernel cannot run, or would be slower."""
    if covariance.shape[-1] > _LARGEST:
        return None

    def run() -> Eigen:
        from unfolded_bp.kernels.slot import eigen

        return eigen.eigh(covariance)

    return by_kernel(run, covariance)
