"""Cutting the band into windows, in each of which a channel has few degrees of freedom."""

from functools import lru_cache
from typing import NamedTuple

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

USUAL_WIDTH = 48


class Windows(NamedTuple):
    """Windows of one width side by side. The last ends with the band, and so may overlap."""

    subcarriers: int
    width: int

    @classmethod
    def over(cls, subcarriers: int, width: int = USUAL_WIDTH) -> "Windows":
        return cls(subcarriers, min(width, subcarriers))

    @property
    def starts(self) -> list[int]:
        last = self.subcarriers - self.width
        return [*range(0, last, self.width), last]

    @property
    def bounds(self) -> list[tuple[int, int, int]]:
        """Each window's start, and the start and the end of what `join` takes from it."""
        firsts = self.starts
        firsts[-1] += -self.subcarriers % self.width // 2
        return list(zip(self.starts, firsts, [*firsts[1:], self.subcarriers], strict=True))

    def owners(self, device: torch.device | str = "cpu") -> Int[Tensor, " F"]:
        """The window from which `join` takes each subcarrier."""
        return _owners(self, torch.device(device))

    def cut(self, band: Shaped[Tensor, "..."], axis: int) -> Shaped[Tensor, "..."]:
        """The axis of subcarriers becomes one of windows and one of their subcarriers."""
        if rest := self.subcarriers % self.width:
            whole = band.narrow(axis, 0, self.subcarriers - rest)
            band = torch.cat((whole, band.narrow(axis, -self.width, self.width)), axis)
        return band.unflatten(axis, (-1, self.width))

    def join(self, windows: Shaped[Tensor, "..."], axis: int) -> Shaped[Tensor, "..."]:
        """Undo `cut`. An overlap is shared in halves, since estimates are worst at the edges."""
        band = windows.flatten(axis, axis + 1)
        if not (overlap := -self.subcarriers % self.width):
            return band
        last = self.width - overlap // 2
        parts = band.narrow(axis, 0, self.subcarriers - last), band.narrow(axis, -last, last)
        return torch.cat(parts, axis)


@lru_cache(maxsize=64)
def _owners(windows: Windows, device: torch.device) -> Int[Tensor, " F"]:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        numbers = torch.arange(len(windows.starts), device=device)
        return windows.join(numbers[:, None].expand(-1, windows.width), 0)
