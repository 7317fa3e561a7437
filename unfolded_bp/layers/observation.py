"""What a detector's stages are given: D channels with T received vectors each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.planes import power

# Keeps 0 / 0 away from users and beams with no energy. Columns of h have a mean energy of 1.
TINY = 1e-15


class Projection(NamedTuple):
    """The model r = Xi x + noise, eq. (7), on R beams."""

    r: Complex[Tensor, "D T R"]
    xi: Complex[Tensor, "D R M"]


@dataclass(frozen=True)
class Observation:
    """y = h x + noise of variance n0, eq. (1), scaled so that h's columns have mean energy 1."""

    y: Complex[Tensor, "D T N"]
    h: Complex[Tensor, "D N M"]
    n0: Float[Tensor, "D 1 1"]
    given_plan: BeamPlan | None = None

    @classmethod
    def normalised(
        cls,
        y: Complex[Tensor, "D T N"],
        h: Complex[Tensor, "D N M"],
        n0: Float[Tensor, " D"],
        plan: BeamPlan | None,
    ) -> "Observation":
        """Remove the channel's scale, so that no layer's constants depend on it."""
        users = h.shape[-1]
        energy = power(h).sum((-2, -1), keepdim=True) / users
        energy = torch.where(energy > torch.finfo(energy.dtype).tiny, energy, 1.0)
        floor = noise_floor(users, energy.dtype)
        scale = energy.rsqrt()
        return cls(y * scale, h * scale, (n0[:, None, None] / energy).clamp_min(floor), plan)

    @cached_property
    def on_dft_beams(self) -> Projection:
        """The model on all N DFT beams."""
        return Projection(dft(self.y, -1), dft(self.h, -2))

    @cached_property
    def plan(self) -> BeamPlan:
        """The caller's plan, or else one chosen from the beam powers of h itself."""
        if self.given_plan is not None:
            return self.given_plan
        return BeamRule().from_powers(power(self.on_dft_beams.xi), fused=False)

    @cached_property
    def on_plan_beams(self) -> Projection:
        """The model on the beams that `plan.beams` indexes."""
        if self.plan.basis is None:
            return self.on_dft_beams
        basis = self.plan.basis.to(self.h.dtype)
        return Projection(self.y @ basis.mT, basis @ self.h)

    @property
    def beams_in_use(self) -> Float[Tensor, "D R"]:
        """1 for each row of `on_plan_beams` that some group listens on, else 0."""
        rows = self.on_plan_beams.xi.real[..., 0]
        return torch.zeros_like(rows).scatter(1, self.plan.beams.flatten(1), 1.0)


def noise_floor(users: int, dtype: torch.dtype) -> float:
    """The least normalised n0: above the rounding error of h^H h, so that filters exist."""
    return float(4 * torch.finfo(dtype).eps * users**0.5)
