"""How many transmissions blocks took, and the throughput that follows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DEVIATIONS = 1.96  # of a 95% interval
_ALLOWED = 2  # unseen blocks of each extreme, as in Agresti and Coull's interval


class Throughput(NamedTuple):
    """In Mbit/s, with its 95% interval."""

    mbps: float
    low: float
    high: float


@dataclass
class Deliveries:
    """Of each counted user, if it sends in every slot.

    Attributes:
        peak_mbps: its throughput if no block were wrong.
        blocks: how many arrived in their first transmission, in their second, and so on. The last
            number is that of the lost ones.
    """

    peak_mbps: list[float]
    blocks: list[list[int]]

    @classmethod
    def none(cls, peak_mbps: list[float], most_transmissions: int) -> "Deliveries":
        return cls(peak_mbps, [[0] * (most_transmissions + 1) for _ in peak_mbps])

    @property
    def most_transmissions(self) -> int:
        return len(self.blocks[0]) - 1

    def add(self, outcomes: list[list[int]]) -> None:
        """Count the next slots, given each user's place in `blocks`."""
        for slot in outcomes:
            for own, outcome in zip(self.blocks, slot, strict=True):
                own[outcome] += 1

    @property
    def transmissions(self) -> float:
        """The mean for a block."""
        return float(np.average(self._slots, weights=np.sum(self.blocks, 0)))

    @property
    def first_bler(self) -> float:
        """Of the first transmissions."""
        return float(1 - np.sum(self.blocks, 0)[0] / np.sum(self.blocks))

    def throughput(self, units: int) -> Throughput:
        """Each user's blocks that arrived over its slots, summed, from `units` independent slots.

        A ratio's variance is by the delta method. The users' deviations add up as if all failed
        together, so the interval is too wide where they do not.
        """
        counts, arrives = (
            np.array(self.blocks, float),
            np.arange(len(self._slots)) < self._slots[-1],
        )
        share = counts @ arrives / (counts @ self._slots)
        counts *= units / counts.sum(1, keepdims=True)
        counts[:, [0, -1]] += _ALLOWED
        squares = (counts * (arrives - share[:, None] * self._slots) ** 2).sum(1)
        margin = _DEVIATIONS * np.sqrt(squares) / (counts @ self._slots)
        ends = (share, share - margin, share + margin)
        return Throughput(*(float(each.clip(0, 1) @ self.peak_mbps) for each in ends))

    @property
    def _slots(self) -> np.ndarray:
        """Those that a block of each outcome fills."""
        return np.arange(1, self.most_transmissions + 2).clip(max=self.most_transmissions)
