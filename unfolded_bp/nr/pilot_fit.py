"""How well a grid holds the pilots that it should, whatever its channel."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.planes import power

REACH = 8  # delays are tried within this fraction of a symbol: another port lies at a quarter


def pilot_fit(
    y: Complex[Tensor, "*batch P F N"], pilots: Complex[Tensor, "P F M"], size: int
) -> Float[Tensor, "*batch delays"]:
    """The power of a path at each delay, over that which chance would give it.

    For a stream's pilots p in one symbol, that is |sum_k y_k p_k* exp(j 2 pi k d / size)|^2 over
    sum_k |y_k p_k|^2, both summed over the antennas. The result is its mean over the streams,
    summed over the symbols. So without those pilots it is no larger than a Gamma(P) variable.
    The delays d run from -size / `REACH` to size / `REACH`.
    """
    tiny = torch.finfo(y.real.dtype).tiny
    largest = torch.view_as_real(y).abs().amax((-4, -3, -2, -1)).clamp_min(tiny)
    y = (y / largest[..., None, None, None]).mT
    delays = torch.arange(-(size // REACH), size // REACH + 1, device=y.device)
    fit = y.real.new_zeros(*y.shape[:-3], len(delays))
    for own in pilots.unbind(-1):
        despread = y * own[:, None].conj()
        paths = power(torch.fft.ifft(despread, size, norm="forward")[..., delays]).sum(-2)
        fit += (paths / power(despread).sum((-2, -1)).clamp_min(tiny)[..., None]).sum(-2)
    return fit / pilots.shape[-1]
