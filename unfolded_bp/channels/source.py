"""What every channel source provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.errors import UsageError, whole

MOST_ANTENNAS = MOST_USERS = 1024


@dataclass(frozen=True)
class Drops:
    """Drops of users with one channel each, and what is known of their statistics.

    Attributes:
        h: the channels.
        beam_powers: each user's mean power in each DFT beam, where plans should rest on it.
        factor: makes F, where F F^H is each user's covariance. It is large and seldom needed.
    """

    h: Complex[Tensor, "D N M"]
    beam_powers: Float[Tensor, "D N M"] | None = None
    factor: Callable[[], Complex[Tensor, "#D #M N K"]] | None = None

    def covariance(self) -> Complex[Tensor, "D M N N"]:
        """Each user's spatial covariance."""
        if self.factor is None:
            raise UsageError("this channel source has no covariances")
        factor, (drops, antennas, users) = self.factor(), self.h.shape
        return (factor @ factor.mH).expand(drops, users, antennas, antennas)


class ChannelSource(ABC):
    """Draws channels of one size.

    Attributes:
        label: for a figure's title.
        notes: what the user should be told about how the channels were read.
        distinct: the number of independent samples, if finite. Drop i is then sample i mod that.
        most_drops: in one batch of a simulation; fewer for a slow source.
    """

    label: str = "own channel"
    notes: tuple[str, ...] = ()
    distinct: int | None = None
    most_drops: int = 500

    def __init__(self, antennas: int, users: int) -> None:
        self.antennas, self.users = whole("antennas", antennas), whole("users", users)
        if self.antennas > MOST_ANTENNAS or self.users > MOST_USERS:
            raise UsageError(
                f"{self.antennas} antennas x {self.users} users is past the limit of "
                f"{MOST_ANTENNAS} x {MOST_USERS}"
            )

    @abstractmethod
    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        """The drops with these numbers, on the generator's device and from its randomness."""

    def summary(self) -> dict[str, Any]:
        """What trained weights record about their channels."""
        return {"channel": type(self).__name__, "antennas": self.antennas, "users": self.users}


def complex_normal(generator: torch.Generator, *shape: int) -> Complex[Tensor, "..."]:
    """CN(0, 1) entries on the generator's device."""
    return torch.randn(shape, dtype=torch.complex64, device=generator.device, generator=generator)
