"""The Kronecker channel, with exponential correlation at either end."""

from functools import partial

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal
from unfolded_bp.errors import check_number


class Kronecker(ChannelSource):
    """H = R^(1/2) W T^(1/2), with W i.i.d. CN(0, 1), R_ij = receive^|i-j| and T likewise.

    Args:
        receive: the correlation of neighbouring antennas, from 0 to 1.
        transmit: that of neighbouring users.

    >>> source = ubp.Kronecker(32, 16, receive=0.7, transmit=0.7)
    >>> source.channels(5, torch.Generator()).shape
    torch.Size([5, 32, 16])
    """

    kind = "kronecker"

    def __init__(
        self, antennas: int, users: int, receive: float = 0.7, transmit: float = 0.7
    ) -> None:
        super().__init__(antennas, users)
        self.receive = check_number("channel.receive", receive, 0, 1)
        self.transmit = check_number("channel.transmit", transmit, 0, 1)
        self.label = f"Kronecker {receive:g}" + (f" / {transmit:g}" if transmit != receive else "")

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        white = complex_normal(generator, len(drops), self.antennas, self.users)
        left = _root(self.receive, self.antennas, white.device)
        h = left @ white @ _root(self.transmit, self.users, white.device).mT
        return Drops(h, factor=partial(torch.reshape, left, (1, 1, *left.shape)))


def _root(correlation: float, size: int, device: torch.device) -> Complex[Tensor, "K K"]:
    """The Cholesky factor, which is that of a first-order autoregression."""
    index = torch.arange(size, dtype=torch.float32, device=device)
    decay = (correlation ** (index[:, None] - index).abs()).tril()
    decay = decay * (decay > 1e-12)  # denormal numbers are slow
    return decay.where(index == 0, decay * (1 - correlation**2) ** 0.5).to(torch.complex64)
