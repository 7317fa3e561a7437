"""`basis.solve` by the kernel, which leaves out what a slot could hardly show.

A stream's prior has modes: the products of its eigenvectors in time and in frequency. Most have so
little power that the slot would leave them as they are, and the work grows as the cube of the rest.
"""

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.layers.channel.basis import Evidence, Posterior
from unfolded_bp.layers.channel.paths import Paths, Spectrum
from unfolded_bp.layers.channel.profiles import Profile
from unfolded_bp.tools.backend import by_kernel

LEAST_SNR = 0.02  # of a mode that is kept: its power times the weighted energy that a window sends
Solution = tuple[Spectrum, Spectrum, Posterior, Float[Tensor, " D"]]


def fused_solve(
    evidence: Evidence, paths: Paths, delays: Profile, shifts: Profile, level: Float[Tensor, " D"]
) -> Solution | None:
    """The two spectra, and what `solve` gives for them. None if PyTorch must do the work."""

    def run() -> Solution:
        from unfolded_bp.kernels.slot.posterior import posterior_of

        early, over_band = Spectrum.by_modes(delays, paths.by_delay)
        slow, over_time = Spectrum.by_modes(shifts, paths.by_shift)
        least = LEAST_SNR * level[:, None, None] / (evidence.sent[..., None] * slow)
        counts = (early[..., None, :] > least[..., None]).sum(-1)
        basis = evidence.basis.time[evidence.symbols], evidence.basis.frequency
        root, mean, covariance, by_shift, by_delay, explained = posterior_of(
            evidence.heard, basis, (over_time.root, over_band.root), counts, level
        )
        posterior = Posterior(root, mean, covariance, (by_shift, by_delay))
        return over_band, over_time, posterior, explained

    tensors = *evidence.heard, delays, shifts, level, paths.by_delay
    return by_kernel(run, *tensors) if evidence.basis.varies else None
