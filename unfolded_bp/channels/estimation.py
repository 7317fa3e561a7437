"""Channel estimates from orthogonal pilots."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.channels.source import Drops, complex_normal
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number


@dataclass(frozen=True)
class Estimator:
    """How the receiver learns the channel.

    Attributes:
        method: `perfect`, `ls` (least squares) or `mmse` (aided by each user's covariance).
        pilots: the pilots' length, at least M. Default: M.
        boost_db: the energy of a pilot symbol over that of a data symbol.
    """

    method: str = "perfect"
    pilots: int | None = None
    boost_db: float = 0.0

    def __post_init__(self) -> None:
        check_choice("estimation method", self.method, ("perfect", "ls", "mmse"))
        check_number("boost_db", self.boost_db, -100, 100)

    def pilot_energy(self, users: int) -> float:
        """The energy that each user spends on its pilots."""
        pilots = users if self.pilots is None else check_integer("pilots", self.pilots)
        if pilots < users:
            raise UsageError(f"{users} users need {users} orthogonal pilots or more, not {pilots}")
        return pilots * 10 ** (self.boost_db / 10)

    def estimate(
        self, drops: Drops, n0: Float[Tensor, " D"], generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D N M"], Float[Tensor, " D"]]:
        """The estimate, and n0 plus the power that its error adds at an antenna."""
        if self.method == "perfect":
            return drops.h, n0
        _, antennas, users = drops.h.shape
        # Correlating with orthogonal pilots leaves the channel plus white noise of this variance.
        variance = n0 / self.pilot_energy(users)
        received = drops.h + variance.sqrt()[:, None, None] * complex_normal(
            generator, *drops.h.shape
        )
        if self.method == "ls":
            return received, n0 + users * variance
        if drops.factor is None:
            raise UsageError("estimation.method=mmse needs covariances, which this channel lacks")
        factor = drops.factor().to(torch.complex128)  # F^H F is singular to single precision
        gram, ridge = factor.mH @ factor, variance[:, None, None, None]
        identity = torch.eye(gram.shape[-1], dtype=ridge.dtype, device=gram.device)
        inverse = torch.linalg.inv(gram + ridge * identity)
        estimate = factor @ (inverse @ (factor.mH @ received.mT.unsqueeze(-1).to(factor.dtype)))
        errors = (ridge * inverse * gram.mT).real.sum((-2, -1))  # traces of the error covariances
        added = errors.mean(-1) * users / antennas
        return estimate.squeeze(-1).mT.to(received.dtype), n0 + added.to(n0.dtype)
