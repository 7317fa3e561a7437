"""What a detector's stages are given: D channels with T received vectors each."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.planes import from_planes, power

# Keeps 0 / 0 away from users and beams with no energy. Columns of h have a mean energy of 1.
TINY = 1e-15
# A user is idle if its energy is below this share both of N0 and of the users' mean energy.
IDLE_SHARE = 0.02


class Projection(NamedTuple):
    """The model r = Xi x + noise, eq. (7), on R beams."""

    r: Complex[Tensor, "D T R"]
    xi: Complex[Tensor, "D R M"]


class Found(NamedTuple):
    """What the searches so far know about each vector."""

    x: Float[Tensor, "D T 2 M"]  # the likeliest candidate
    cost: Float[Tensor, "D T"]  # its |y - h x|^2 / n0, less its log-prior
    chance: Float[Tensor, "D T"]  # the cost at which a candidate would fit y by chance
    mass: Float[Tensor, "D T 2 M levels"]  # each level's weight, where the candidate's is 1
    settled: Bool[Tensor, "D T"]
    excess: Float[Tensor, "D T"]  # its residual's power over the most that N0 explains, or 1
    llr: Float[Tensor, "D T M bits"]  # of the last search


@dataclass(frozen=True)
class Observation:
    """y = h x + noise of variance n0, eq. (1), scaled so that h's columns have mean energy 1.

    A stage's `prepare` is given one, for D channels with T received vectors each.

    Attributes:
        y: `[D, T, N]` complex.
        h: `[D, N, M]` complex.
        n0: `[D, 1, 1]` the complex noise variance at one antenna.
        prior: `[D, T, M, bits]` the bits' prior LLRs, if the caller gave any. Only a stage that
            sets `takes_prior = True` is given them.

    >>> h = torch.ones(1, 4, 2, dtype=torch.complex64)
    >>> seen = ubp.Observation(h[:, None, :, 0], h / 2, torch.ones(1, 1, 1))
    >>> r, xi = seen.on_dft_beams
    >>> xi.abs()[0, :, 0]
    tensor([1., 0., 0., 0.])
    """

    y: Complex[Tensor, "D T N"]
    h: Complex[Tensor, "D N M"]
    n0: Float[Tensor, "D 1 1"]
    given_plan: BeamPlan | None = None
    prior: Float[Tensor, "D T M bits"] | None = None
    found: Found | None = None
    # functools.cached_property takes a lock, which torch.compile cannot trace.
    _made: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def normalised(
        cls,
        y: Complex[Tensor, "D T N"],
        h: Complex[Tensor, "D N M"],
        n0: Float[Tensor, " D"],
        plan: BeamPlan | None,
        prior: Float[Tensor, "D T M bits"] | None = None,
    ) -> "Observation":
        """Remove the channel's scale, so that no layer's constants depend on it."""
        users = h.shape[-1]
        energy = power(h).sum((-2, -1), keepdim=True) / users
        energy = torch.where(energy > torch.finfo(energy.dtype).tiny, energy, 1.0)
        noise = (n0[:, None, None] / energy).clamp_min(noise_floor(users, energy.dtype))
        scale = energy.rsqrt()
        return cls(y * scale, h * scale, noise, plan, prior)

    @property
    def on_dft_beams(self) -> Projection:
        """The model on all N DFT beams."""
        if "dft" not in self._made:
            self._made["dft"] = Projection(dft(self.y, -1), dft(self.h, -2))
        projection: Projection = self._made["dft"]
        return projection

    @property
    def plan(self) -> BeamPlan:
        """The caller's plan, or else one chosen from the beam powers of h itself."""
        if self.given_plan is not None:
            return self.given_plan
        if "plan" not in self._made:
            self._made["plan"] = BeamRule().from_powers(power(self.on_dft_beams.xi), fused=False)
        plan: BeamPlan = self._made["plan"]
        return plan

    @property
    def on_plan_beams(self) -> Projection:
        """The model on the beams that `plan.beams` indexes."""
        if self.plan.basis is None:
            return self.on_dft_beams
        if "eigen" not in self._made:
            basis = self.plan.basis.to(self.h.dtype)
            self._made["eigen"] = Projection(self.y @ basis.mT, basis @ self.h)
        projection: Projection = self._made["eigen"]
        return projection

    @property
    def beams_in_use(self) -> Float[Tensor, "D R"]:
        """1 for each row of `on_plan_beams` that some group listens on, else 0."""
        rows = self.on_plan_beams.xi.real[..., 0]
        return torch.zeros_like(rows).scatter(1, self.plan.beams.flatten(1), 1.0)

    def idle(self, share: float = IDLE_SHARE) -> Bool[Tensor, "D 1 M"]:
        """The users that are too weak to be detected, or to disturb the others."""
        return power(self.h).sum(1, keepdim=True) < share * self.n0.clamp_max(1)

    @property
    def live(self) -> Bool[Tensor, "D 1 N"]:
        """The antennas that hear some user. Whatever the others give says nothing of the noise."""
        return (self.h != 0).any(-1).unsqueeze(1)

    @property
    def sizes_in_use(self) -> tuple[Float[Tensor, "D 1 1"], Float[Tensor, "D 1 1"]]:
        """N without dead antennas, and M without idle users. Both are at least 1."""
        antennas, users = (each.sum(-1, keepdim=True) for each in (self.live, ~self.idle()))
        return antennas.clamp_min(1).to(self.n0.dtype), users.clamp_min(1).to(self.n0.dtype)

    def without_idle(self) -> "Observation":
        """The model as if it had no idle users and no dead antennas, whose entries become 0."""
        share = self.sizes_in_use[1] / self.h.shape[-1]
        y, h = self.y * self.live, self.h * ~self.idle()
        return replace(self, y=y * share.sqrt(), h=h * share.sqrt(), n0=self.n0 * share)

    def residual(self, x: Float[Tensor, "D T 2 M"]) -> Complex[Tensor, "D T N"]:
        """y - h x."""
        return self.y - from_planes(x) @ self.h.mT

    def only(self, d: Int[Tensor, " V"], t: Int[Tensor, " V"], found: Found) -> "Observation":
        """Vector t of channel d for each pair, as V channels with one vector each."""
        return Observation(
            self.y[d, t, None],
            self.h[d],
            self.n0[d],
            None if self.given_plan is None else self.given_plan[d],
            None if self.prior is None else self.prior[d, t, None],
            Found(*(each[d, t, None] for each in found)),
        )


def noise_floor(users: int, dtype: torch.dtype) -> float:
    """The least normalised n0: above the rounding error of h^H h, so that filters exist."""
    return float(4 * torch.finfo(dtype).eps * users**0.5)
