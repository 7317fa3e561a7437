"""The paper's channel: one-ring covariances (3) and their fading (4), on a half-wavelength array.

The covariance is numerically singular, so it has no Cholesky factor. Gauss-Legendre quadrature
of (3) gives a thin one directly: a channel is a sum of K plane waves with Gaussian amplitudes.
"""

import math
from functools import partial

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.beams import BeamRule, dft, group_of_rank
from unfolded_bp.channels.source import ChannelSource, Drops
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.planes import from_planes
from unfolded_bp.tools.backend import kernels_accept, try_kernels
from unfolded_bp.tools.tensors import constant


class OneRing(ChannelSource):
    """Users dropped evenly over the segments of a sector about broadside, in order of segment.

    Args:
        spread_deg: the whole width of the angles at which one user's waves arrive.
        sector_deg: the width of the sector that holds the users' centres.
        segments: the number of equal segments. Default: one for every 8 antennas.
        whole_degrees: in place of segments, give the users distinct whole-degree angles.

    >>> drops = ubp.OneRing(antennas=64, users=48).draw(range(5), torch.Generator())
    >>> drops.h.shape, drops.covariance().shape
    (torch.Size([5, 64, 48]), torch.Size([5, 48, 64, 64]))
    """

    kind = "one_ring"

    def __init__(
        self,
        antennas: int,
        users: int,
        spread_deg: float = 15.0,
        sector_deg: float = 120.0,
        segments: int | None = None,
        whole_degrees: bool = False,
    ) -> None:
        super().__init__(antennas, users)
        self.spread = math.radians(check_number("spread_deg", spread_deg, 0, 360))
        self.sector = math.radians(check_number("sector_deg", sector_deg, 0, 180))
        self.label = f"one-ring {spread_deg:g}°"
        default = BeamRule().sizes(self.antennas, self.users)[0]
        self.segments = default if segments is None else check_integer("segments", segments)
        # The integrand's phase swings by this much. The margin keeps the error in (3) under 1e-5.
        swing = math.pi * (self.antennas - 1) * self.spread / 2
        count = 4 * math.ceil((swing / 2 + 2.5 * swing ** (1 / 3) + 2 + 2 * self.spread) / 4)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self._offsets, self._weights = tuple(nodes * self.spread / 2), tuple(weights / 2)
        self._degrees = int(sector_deg) * check_choice(
            "whole_degrees", whole_degrees, (False, True)
        )
        if whole_degrees and self._degrees < self.users:
            raise UsageError(f"{self.users} users do not fit into {self._degrees} whole degrees")

    def draw(self, drops: range, generator: torch.Generator, fused: bool = True) -> Drops:
        device, columns = generator.device, self._degrees or self.users
        place = torch.rand(
            len(drops), columns, dtype=torch.float32, device=device, generator=generator
        )
        if self._degrees:
            place = place.argsort(1)[:, : self.users].sort(1).values.to(place.dtype)
        else:
            place += group_of_rank(self.users, self.segments, device)
        step = math.radians(1) if self._degrees else self.sector / self.segments
        centres = (math.pi - self.sector) / 2 + place * step
        return self.at(centres, generator, fused)

    def at(
        self, centres: Float[Tensor, "D M"], generator: torch.Generator, fused: bool = True
    ) -> Drops:
        """Channels of users at these angles from the array's axis, in radians."""
        offsets, weights = constant(self._offsets, centres), constant(self._weights, centres)
        phases = (centres.unsqueeze(1) + offsets.unsqueeze(-1)).cos_().mul_(math.pi)
        amplitudes = centres.new_empty(len(centres), len(weights), 2, self.users)
        amplitudes.normal_(std=math.sqrt(0.5), generator=generator)
        factor = partial(self._factor, phases, weights)

        def by_kernel() -> Drops:
            from unfolded_bp.kernels.one_ring import channels_and_powers

            return Drops(*channels_and_powers(phases, amplitudes, weights, self.antennas), factor)

        if fused and kernels_accept(centres) and (drawn := try_kernels(by_kernel)):
            return drawn
        h = column = torch.zeros_like(self._steering(phases[:, 0]))
        for k, weight in enumerate(self._weights):  # wave by wave, to stay within a GPU's memory
            wave = self._steering(phases[:, k])
            h = h + wave * (math.sqrt(weight) * from_planes(amplitudes[:, k])).unsqueeze(1)
            column = column + wave * weight
        # The covariance is Toeplitz: beam powers are the DFT of its tapered first column.
        taper = torch.arange(self.antennas, 0, -1, device=h.device).unsqueeze(-1)
        powers = 2 * dft(column * taper, -2).real / math.sqrt(self.antennas) - 1
        return Drops(h, powers, factor)

    def _factor(self, phases: Tensor, weights: Tensor) -> Complex[Tensor, "D M N K"]:
        return self._steering(phases).permute(0, 3, 2, 1) * weights.sqrt()

    def _steering(self, phases: Float[Tensor, "*batch M"]) -> Complex[Tensor, "*batch N M"]:
        angles = torch.arange(self.antennas, device=phases.device)[:, None] * phases.unsqueeze(-2)
        return torch.complex(angles.cos(), angles.sin())
