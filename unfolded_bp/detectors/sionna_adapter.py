"""Any detector, behind the call that Sionna's MIMO detectors have."""

import itertools
from typing import Any

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor, nn

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.inputs import not_finite, signals
from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.tools.internals import is_held_for_symbols, output_of_wrapper
from unfolded_bp.tools.tensors import as_tensor, constant, eigh_in_parts, full_precision, is_traced


class SionnaDetector(nn.Module):
    """Stands in for a Sionna detector, also in `OFDMDetector` and `OFDMDetectorWithPrior`.

    It is called as `(y, h, s, prior=None)`, with y `[..., N]`, h `[..., N, M]` and the noise
    covariance s `[..., N, N]`. It does not import Sionna.

    Args:
        detector: the detector to call.
        hard_out: return bits, or the symbols' indices.
        output: `bit` for LLRs `[..., M, bits]`. `symbol` for logits `[..., M, 2^bits]`, which take
            a symbol's bits as independent; a prior then has that shape too. Default: what the
            Sionna block around this one was built for, or else `bit`. With `fullgraph=True`,
            `symbol` must be given.

    >>> batch = ubp.Link(ubp.Rayleigh(8, 2)).draw(5, snr_db=0)
    >>> adapter = ubp.SionnaDetector(ubp.load_detector("ep"), output="symbol")
    >>> adapter(batch.y, batch.h, torch.eye(8, dtype=torch.complex64)).shape
    torch.Size([5, 1, 2, 4])
    """

    def __init__(
        self, detector: Detector, hard_out: bool = False, output: str | None = None
    ) -> None:
        super().__init__()
        self.detector, self.hard_out = detector, hard_out
        self.output = check_choice("output", output, ("bit", "symbol", None))

    def forward(self, y: Any, h: Any, s: Any, prior: Any = None) -> Shaped[Tensor, "..."]:
        """Whiten the noise and detect. With a prior, soft outputs are extrinsic."""
        wanted = None if torch.compiler.is_compiling() else output_of_wrapper(self)
        if (
            torch.compiler.is_compiling()
            and self.output != "symbol"
            and is_held_for_symbols(id(self))
        ):
            # Unless it must make one graph, the compiler now runs the call uncompiled instead.
            raise UsageError(
                "a Sionna block wants symbols of this adapter, which cannot see its caller under "
                "torch.compile: build it with output='symbol'"
            )
        if None not in (wanted, self.output) and wanted != self.output:
            raise UsageError(f"the adapter has output={self.output!r}, but its caller {wanted!r}")
        by_symbol, prior = "symbol" in (wanted, self.output), as_tensor(prior)
        if by_symbol and isinstance(self.detector.bits_per_symbol, list):
            raise UsageError("logits of symbols need one modulation for all users: ask for bits")
        if by_symbol and prior is not None:
            prior = self._bit_llrs(prior)
        y, h, n0 = _whitened(*signals(y, h), as_tensor(s))
        llr = self.detector(y, h, n0, prior=prior)
        if self.hard_out and prior is not None:
            llr = llr + prior
        if by_symbol:
            towards = llr.unsqueeze(-2) * (2 * self._labels(llr) - 1)
            logits = nn.functional.logsigmoid(towards).sum(-1)
            return logits.argmax(-1).int() if self.hard_out else logits
        return (llr > 0).to(llr.dtype) if self.hard_out else llr

    def _labels(self, like: Tensor) -> Float[Tensor, "points bits"]:
        bits = self.detector.constellation.bits_per_symbol
        return constant(tuple(itertools.product(*[(0, 1)] * bits)), like)

    def _bit_llrs(self, logits: Float[Tensor, "*batch points"]) -> Float[Tensor, "*batch bits"]:
        labels = self._labels(logits)
        if logits.shape[-1] != len(labels):
            raise UsageError(f"a prior on symbols must be [..., M, {len(labels)}]")
        one, zero = (
            (logits.unsqueeze(-1) + each.log()).logsumexp(-2) for each in (labels, 1 - labels)
        )
        return one - zero


def _whitened(y: Tensor, h: Tensor, s: Any) -> tuple[Tensor, Tensor, Tensor | float]:
    """y, h and n0 of the same model with white noise."""
    if not isinstance(s, Tensor) or s.shape[-2:] != (h.shape[-2],) * 2:
        raise UsageError(f"s must be a tensor of [..., {h.shape[-2]}, {h.shape[-2]}]")
    variances = s.diagonal(dim1=-2, dim2=-1).real
    if not is_traced(s):
        tests = (
            s.detach().sum().isfinite(),
            torch.count_nonzero(s) == torch.count_nonzero(variances),
            (variances == variances[..., :1]).all(),
            (variances > 0).all(),
        )
        is_finite, is_diagonal, is_even, is_positive = torch.stack(tests).tolist()
        if not is_finite:
            raise not_finite("s")
        if is_diagonal and is_even:
            return y, h, variances.mean(-1)
        if is_diagonal and is_positive:
            scales = variances.rsqrt().to(h.real.dtype)
            return y * scales, h * scales.unsqueeze(-1), 1.0
    # A graph cannot switch TF32 off, which leaves double precision alone.
    dtype = torch.complex128 if torch.compiler.is_compiling() else h.dtype
    with full_precision(h.device):
        whitener, n0 = _inverse_root(s.to(dtype))
        white_y = (whitener @ y.to(dtype).unsqueeze(-1)).squeeze(-1)
        return white_y.to(y.dtype), (whitener @ h.to(dtype)).to(h.dtype), n0


def _inverse_root(
    s: Complex[Tensor, "*batch N N"],
) -> tuple[Complex[Tensor, "*batch N N"], Float[Tensor, "*batch"]]:
    """The Hermitian (s / n0)^(-1/2), and n0. Of all whiteners, it disturbs the beams least.

    n0 is the largest eigenvalue, so a covariance of 0 needs no whitening.
    """
    values, vectors = eigh_in_parts(s.detach())
    n0 = values[..., -1:]
    if not is_traced(s) and (values < -1e-4 * n0).any():
        raise UsageError("s is a covariance, but it has a negative eigenvalue")
    unit = n0.where(n0 > 0, 1.0)
    roots = (values / unit).clamp_min(torch.finfo(values.dtype).eps).where(n0 > 0, 1.0).sqrt()
    inner = (1 / roots).diag_embed().to(s.dtype)
    if s.requires_grad or is_traced(s):
        # This term is zero and carries the derivative (Daleckii, Krein). That of the eigenvectors
        # is infinite where eigenvalues repeat, as white noise makes them.
        a, b, change = roots.unsqueeze(-1), roots.unsqueeze(-2), (s - s.detach()) / unit[..., None]
        inner = inner - (vectors.mH @ change @ vectors) / (a + b) / a / b
    return vectors @ inner @ vectors.mH, n0.squeeze(-1)
