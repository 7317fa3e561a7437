"""The paper's channel: one-ring covariances (3) and their fading (4), on a half-wavelength array.

The covariance is numerically singular, so it has no Cholesky factor. Gauss-Legendre quadrature
of (3) gives a thin one directly: a channel is a sum of K plane waves with Gaussian amplitudes.
"""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.backend import kernels_accept
from unfolded_bp.beams import BeamRule, dft, group_of_rank
from unfolded_bp.channels.source import ChannelSource, Drops
from unfolded_bp.errors import number, whole
from unfolded_bp.planes import from_planes


class OneRing(ChannelSource):
    """Users dropped evenly over the segments of a sector about broadside, in order of segment.

    Args:
        spread_deg: the whole width of the angles at which one user's waves arrive.
        sector_deg: the width of the sector that holds the users' centres.
        segments: the number of equal segments. Default: one for every 8 antennas.
    """

    def __init__(
        self,
        antennas: int,
        users: int,
        spread_deg: float = 15.0,
        sector_deg: float = 120.0,
        segments: int | None = None,
    ) -> None:
        super().__init__(antennas, users)
        self.spread = math.radians(number("spread_deg", spread_deg, 0, 360))
        self.sector = math.radians(number("sector_deg", sector_deg, 0, 180))
        self.label = f"one-ring {spread_deg:g}°"
        default = BeamRule().sizes(self.antennas, self.users)[0]
        self.segments = default if segments is None else whole("segments", segments)
        # The integrand's phase swings by this much. The margin keeps the error in (3) under 1e-5.
        swing = math.pi * (self.antennas - 1) * self.spread / 2
        count = 4 * math.ceil((swing / 2 + 2.5 * swing ** (1 / 3) + 2 + 2 * self.spread) / 4)
        self._nodes, self._weights = np.polynomial.legendre.leggauss(count)

    def draw(self, drops: range, generator: torch.Generator, fused: bool = True) -> Drops:
        device = generator.device
        place = torch.rand(len(drops), self.users, device=device, generator=generator)
        place += group_of_rank(self.users, self.segments, device)
        centres = (math.pi - self.sector) / 2 + place * (self.sector / self.segments)
        return self.at(centres, generator, fused)

    def at(
        self, centres: Float[Tensor, "D M"], generator: torch.Generator, fused: bool = True
    ) -> Drops:
        """Channels of users at these angles from the array's axis, in radians."""
        offsets = centres.new_tensor(self._nodes * self.spread / 2)
        weights = centres.new_tensor(self._weights / 2)
        phases = (centres.unsqueeze(1) + offsets.unsqueeze(-1)).cos_().mul_(math.pi)
        amplitudes = centres.new_empty(len(centres), len(weights), 2, self.users)
        amplitudes.normal_(std=math.sqrt(0.5), generator=generator)

        def factor() -> Complex[Tensor, "D M N K"]:
            return self._steering(phases).permute(0, 3, 2, 1) * weights.sqrt()

        if fused and kernels_accept(centres):
            from unfolded_bp.kernels.one_ring import channels_and_powers

            return Drops(*channels_and_powers(phases, amplitudes, weights, self.antennas), factor)
        h = column = torch.zeros_like(self._steering(phases[:, 0]))
        for k, weight in enumerate(weights):  # wave by wave, to stay within a GPU's memory
            wave = self._steering(phases[:, k])
            h = h + wave * (weight.sqrt() * from_planes(amplitudes[:, k])).unsqueeze(1)
            column = column + wave * weight
        # The covariance is Toeplitz: beam powers are the DFT of its tapered first column.
        taper = torch.arange(self.antennas, 0, -1, device=h.device).unsqueeze(-1)
        powers = 2 * dft(column * taper, -2).real / math.sqrt(self.antennas) - 1
        return Drops(h, powers, factor)

    def _steering(self, phases: Float[Tensor, "*batch M"]) -> Complex[Tensor, "*batch N M"]:
        angles = torch.arange(self.antennas, device=phases.device)[:, None] * phases.unsqueeze(-2)
        return torch.complex(angles.cos(), angles.sin())
