"""The thin singular value decomposition of many small channels."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.tools.tensors import eigh_in_parts

_LEAST_SHARE = 1e-12  # of the largest eigenvalue: below it, rounding decides the direction
Svd = tuple[Complex[Tensor, "*batch R E"], Float[Tensor, "*batch E"], Complex[Tensor, "*batch E C"]]


def thin_svd(a: Complex[Tensor, "*batch R C"]) -> Svd:
    """U, s and V^H of a = U diag(s) V^H, with E = min(R, C) values in any order.

    CUDA's SVD takes such matrices one by one, and its eigendecomposition takes all at once.
    """
    return svd_by_gram(a) if a.is_cuda else tuple(torch.linalg.svd(a, full_matrices=False))


def svd_by_gram(a: Complex[Tensor, "*batch R C"]) -> Svd:
    """From a^H a = V diag(s^2) V^H in double precision. Where s is 0, U or V has a column of 0."""
    if a.shape[-2] < a.shape[-1]:
        v, singular, u = svd_by_gram(a.mH)
        return u.mH, singular, v.mH
    exact = a.to(torch.complex128)
    values, v = eigh_in_parts(exact.mH @ exact)
    is_real = values > _LEAST_SHARE * values[..., -1:]
    u = exact @ (v * values.rsqrt().where(is_real, 0.0).unsqueeze(-2))
    return u.to(a.dtype), values.where(is_real, 0.0).sqrt().to(a.dtype.to_real()), v.mH.to(a.dtype)
