"""The delays and Doppler shifts that a channel's paths may have, and spectra over them."""

from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.basis import Basis, leading, root_of
from unfolded_bp.layers.channel.eigen import eigh
from unfolded_bp.layers.channel.profiles import Profile
from unfolded_bp.layers.channel.ramp import HERTZ, MICROSECOND, centred, turned
from unfolded_bp.layers.channel.windows import Windows

_EARLIEST, _DELAY_STEP, _SHIFT_STEP = -1.05 * MICROSECOND, 0.15 * MICROSECOND, 100 * HERTZ
_FINEST = 0.216  # of a window's resolution in delay: the largest step
_LEAST_IN_TIME, _LEAST_IN_FREQUENCY = 3e-4, 1e-4  # of the largest eigenvalue, in the bases
_FINE = 0.01  # a factor on both, where the noise no longer hides what they leave out


class Paths(NamedTuple):
    """A basis that holds all these paths, and each one's coefficients in it. They are in turns."""

    basis: Basis
    delays: Float[Tensor, " P"]
    shifts: Float[Tensor, " Q"]
    by_delay: Complex[Tensor, "Kf P"]
    by_shift: Complex[Tensor, "Kt Q"]


class Spectrum(NamedTuple):
    """Each stream's power in each delay or shift, and the covariance that follows from it."""

    powers: Profile
    root: Complex[Tensor, "D M K K"]
    atoms: Complex[Tensor, "D M K P"]  # each component, in the coordinates of the posterior

    @classmethod
    def of(cls, powers: Profile, steering: Complex[Tensor, "K P"]) -> "Spectrum":
        atoms = (steering * (powers + 1e-20).sqrt()[:, :, None]).to(torch.complex128)
        root = root_of(atoms @ atoms.mH)
        atoms = torch.linalg.solve_triangular(root, atoms, upper=False)
        return cls(powers, root.to(steering.dtype), atoms.to(steering.dtype))

    @classmethod
    def by_modes(
        cls, powers: Profile, steering: Complex[Tensor, "K P"]
    ) -> tuple[Float[Tensor, "D M K"], "Spectrum"]:
        """The eigenvalues from the largest on, and the spectrum with their vectors as its root."""
        values, vectors = eigh(steering * powers[:, :, None] @ steering.mH)
        values, vectors = values.flip(-1).clamp_min(1e-30), vectors.flip(-1)
        sizes = values.sqrt()
        atoms = (vectors.mH @ steering) * (powers.sqrt()[:, :, None] / sizes[..., None])
        return values, cls(powers, vectors * sizes[:, :, None], atoms)

    def shares_of(self, moments: Complex[Tensor, "D M 2 K K"]) -> tuple[Profile, ...]:
        mixed = (moments.flatten(2, 3) @ self.atoms).unflatten(2, (2, -1))
        return (self.atoms[:, :, None].conj() * mixed).real.sum(3).unbind(2)


@lru_cache(maxsize=32)
def paths_within(
    most_delay: float,
    most_shift: float,
    symbols: int,
    windows: Windows,
    device: torch.device,
    dtype: torch.dtype,
    is_fine: bool = False,
) -> Paths:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        step = min(_DELAY_STEP, _FINEST / windows.width)
        last = min(most_delay, 1 + _EARLIEST)  # later paths look earlier
        delays = torch.arange(_EARLIEST, last + step / 2, step, dtype=torch.float64)
        count = round(min(most_shift, 0.5) / _SHIFT_STEP)
        shifts = _SHIFT_STEP * centred(2 * count + 1, delays)
        factor = _FINE if is_fine else 1
        frequency, by_delay = _span(-delays, windows.width, factor * _LEAST_IN_FREQUENCY)
        time, by_shift = _span(shifts, symbols, factor * _LEAST_IN_TIME)
        basis = Basis(time.to(device, dtype), frequency.to(device, dtype), windows)
        delays, shifts = (each.to(device, dtype.to_real()) for each in (delays, shifts))
        return Paths(basis, delays, shifts, by_delay.to(device, dtype), by_shift.to(device, dtype))


def one_path(subcarriers: int, device: torch.device, dtype: torch.dtype) -> Paths:
    """That of a constant channel."""
    one = torch.ones(1, 1, device=device, dtype=dtype)
    zero = 0 * one.real[0]
    return Paths(Basis.constant(subcarriers, one), zero, zero, one, one)


def _span(turns: Float[Tensor, " P"], count: int, least: float) -> tuple[Tensor, Tensor]:
    """A basis for `count` samples of tones with these turns a sample, and their coefficients."""
    tones = turned(centred(count, turns)[:, None] * turns)
    basis = leading(tones @ tones.mH, least)
    return basis, basis.mH @ tones / count
