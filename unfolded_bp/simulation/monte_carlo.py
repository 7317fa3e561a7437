"""The Monte Carlo loop.

Batch i is a function of (seed, i) alone, and batches are counted in order. The counts therefore
do not depend on the number of ranks, or on where a run was interrupted.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.counts import Tally
from unfolded_bp.simulation.link import Batch, Link
from unfolded_bp.simulation.ranks import Ranks
from unfolded_bp.simulation.stopping import Grid, StopRule

Contender = Detector | Bound


@dataclass
class Point:
    """The counts at one SNR, by detector."""

    snr_db: float
    tallies: dict[str, Tally]
    batches: int = 0
    finished: bool = False

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Point":
        tallies = {name: Tally.from_dict(each) for name, each in stored["tallies"].items()}
        return cls(**{**stored, "tallies": tallies})


class _Outcome(NamedTuple):
    """One detector on one batch."""

    seconds: float
    errors: dict[str, tuple[list[int], int]]  # by count of `Tally`: each drop's errors, and trials


@dataclass(frozen=True)
class MonteCarlo:
    """Detectors on a link, over a grid of SNRs."""

    link: Link
    contenders: Sequence[Contender]
    grid: Grid
    stop: StopRule
    seed: int = 0
    device: str = "cpu"
    ranks: Ranks = field(default_factory=Ranks)

    def run(self, points: list[Point]) -> Iterator[Point]:
        """Extend `points`, which holds what an earlier run counted.

        Yields the current point whenever `points` is in a state that may be saved, and each point
        exactly once as finished.
        """
        active = list(self.contenders)
        for place, snr_db in enumerate(self.grid.snrs):
            if place == len(points):
                tallies = {each.name: Tally.empty(self.link.source.distinct) for each in active}
                points.append(Point(snr_db, tallies))
            point = points[place]
            while not point.finished:
                yield point
                self._advance(point, active)
            yield point
            active = [each for each in active if not self.grid.ends_curve(point.tallies[each.name])]
            if not active:
                return

    @torch.no_grad()
    def rehearse(self) -> None:
        """Try a few drops: mistakes show before anything is written, and compiling is not timed."""
        size = min(8, self.link.batch_drops)
        batch = self.link.draw(size, self.grid.snrs[0], self.seed, 0, self.device)
        for contender in self.contenders:
            self._judge(contender, batch, size)

    def _advance(self, point: Point, active: list[Contender]) -> None:
        """Simulate one batch on each rank, and count them in order until the point ends."""
        running = [each for each in active if self.stop.wants_more(point.tallies[each.name])]
        mine = self._simulate(point.snr_db, point.batches + self.ranks.rank, running)
        for outcomes in self.ranks.gather(mine):
            for name, outcome in outcomes.items():
                if not self.stop.wants_more(point.tallies[name]):
                    continue
                point.tallies[name].seconds += outcome.seconds
                for count, (errors, trials) in outcome.errors.items():
                    getattr(point.tallies[name], count).add(errors, trials)
            point.batches += 1
            point.finished = self.stop.progress(list(point.tallies.values())) >= 1
            if point.finished:
                return

    @torch.no_grad()
    def _simulate(self, snr_db: float, index: int, active: list[Contender]) -> dict[str, _Outcome]:
        size = self.link.batch_drops
        left = math.ceil(self.stop.max_bits / self.link.bits_per_drop) - index * size
        if left <= 0:
            return {}
        batch = self.link.draw(size, snr_db, self.seed, index, self.device)
        return {each.name: self._judge(each, batch, left) for each in active}

    def _judge(self, contender: Contender, batch: Batch, most_drops: int) -> _Outcome:
        arguments: Any = batch.arguments(contender) if isinstance(contender, Detector) else [batch]
        start = time.perf_counter()
        llr = contender(*arguments)
        if llr.sum().isnan():  # this also waits for a GPU, as the timing needs
            raise UsageError(f"{contender.name} returned NaN, so its errors cannot be counted")
        seconds = time.perf_counter() - start
        wrong: dict[str, Tensor] = {"bits": (llr > 0) != batch.bits}
        wrong["symbols"] = wrong["bits"].any(-1)
        if self.link.code is not None and batch.message is not None:
            wrong["decoded_bits"] = self.link.code.decode(llr) != batch.message
            wrong["blocks"] = wrong["decoded_bits"].any(-1)
        errors = {
            count: (each[:most_drops].flatten(1).sum(1).tolist(), each[0].numel())
            for count, each in wrong.items()
        }
        return _Outcome(seconds * min(1, most_drops / len(llr)), errors)
