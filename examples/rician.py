"""A channel model and a rival detector of your own."""

import torch
from torch import Tensor

import unfolded_bp as ubp


class Rician(ubp.ChannelSource):
    """A plane wave from each user, `k_factor` times as strong as its Rayleigh scatter."""

    label = "Rician"

    def __init__(self, antennas: int, users: int, k_factor: float = 1.0) -> None:
        super().__init__(antennas, users)
        self.k_factor = k_factor

    def channels(self, count: int, generator: torch.Generator) -> Tensor:
        place = {"device": generator.device, "generator": generator}
        turns = 2 * torch.pi * torch.rand(count, 1, self.users, **place)
        direct = torch.exp(1j * turns * torch.arange(self.antennas, device=turns.device)[:, None])
        scatter = torch.randn(direct.shape, dtype=torch.complex64, **place)
        return (self.k_factor**0.5 * direct + scatter) / (1 + self.k_factor) ** 0.5


def matched_filter(y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
    """QPSK LLRs `[D, T, M, 2]` from y `[D, T, N]`, h `[D, 1, N, M]` and n0 `[D, 1]`."""
    matched = (h.mH @ y.unsqueeze(-1)).squeeze(-1) / n0.unsqueeze(-1)
    return -(8**0.5) * torch.view_as_real(matched)
