"""Any detector, behind the call that Sionna's MIMO detectors have."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.inputs import check_finite, check_signals
from unfolded_bp.errors import UsageError


class SionnaDetector(nn.Module):
    """Stands in for a Sionna detector with `output="bit"`, also in `sionna.phy.ofdm.OFDMDetector`.

    It does not import Sionna.

    Args:
        detector: the detector to call.
        hard_out: return bits in place of LLRs.
    """

    def __init__(self, detector: Detector, hard_out: bool = False) -> None:
        super().__init__()
        self.detector, self.hard_out = detector, hard_out

    def forward(
        self,
        y: Complex[Tensor, "*#batch N"],
        h: Complex[Tensor, "*#batch N M"],
        s: Complex[Tensor, "*#batch N N"],
    ) -> Float[Tensor, "*batch M bits"]:
        """Whiten the noise, whose covariance is `s`, and detect."""
        check_signals(y, h)
        if not isinstance(s, Tensor) or s.shape[-2:] != (h.shape[-2],) * 2:
            raise UsageError(f"s must be a tensor of [..., {h.shape[-2]}, {h.shape[-2]}]")
        check_finite("s", s)
        variances = s.diagonal(dim1=-2, dim2=-1).real
        n0 = variances.mean(-1)
        is_diagonal = torch.count_nonzero(s) == torch.count_nonzero(variances)
        if is_diagonal and (variances == variances[..., :1]).all():
            llr = self.detector(y, h, n0)
        else:
            whitener = _inverse_root(s.to(h.dtype))
            llr = self.detector((whitener @ y.unsqueeze(-1)).squeeze(-1), whitener @ h, 1.0)
        return (llr > 0).to(llr.dtype) if self.hard_out else llr


def _inverse_root(s: Complex[Tensor, "*batch N N"]) -> Complex[Tensor, "*batch N N"]:
    """The Hermitian s^(-1/2): of all whiteners, the one that disturbs the beams least."""
    values, vectors = torch.linalg.eigh(s)
    largest = values[..., -1:]
    if (values < -1e-4 * largest).any() or (largest <= 0).any():
        raise UsageError("s is a covariance, but it is zero or has a negative eigenvalue")
    scales = values.clamp_min(torch.finfo(values.dtype).eps * largest).rsqrt()
    return (vectors * scales.unsqueeze(-2)) @ vectors.mH
