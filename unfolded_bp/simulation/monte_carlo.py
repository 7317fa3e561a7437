"""The Monte Carlo loop.

Batch i is a function of (seed, i) alone, and each detector counts the drops in order. The counts
therefore do not depend on the number of ranks, on interruptions, or on how a run grew.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.counts import Tally
from unfolded_bp.simulation.memory import peak_bytes
from unfolded_bp.simulation.protocols import AnyBatch, AnyLink, Contender, Stream, batch_seed
from unfolded_bp.simulation.ranks import Ranks
from unfolded_bp.simulation.scoring import Score, score
from unfolded_bp.simulation.stopping import SnrGrid, StopRule
from unfolded_bp.tools.tensors import seeded

_WARM_UP_DROPS = 8


@dataclass
class Point:
    """The counts at one SNR, by detector."""

    snr_db: float
    tallies: dict[str, Tally]
    batches: int = 0
    finished: bool = False

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Point":
        older = {"finished": stored["finished"]}  # until format 2, a point finished as a whole
        tallies = {name: Tally.from_dict(older | each) for name, each in stored["tallies"].items()}
        return cls(**{**stored, "tallies": tallies})


@dataclass(frozen=True)
class MonteCarlo:
    """Contenders on a link, over a grid of SNRs that lie `offset_db` above Es/N0."""

    link: AnyLink
    contenders: Sequence[Contender]
    grid: SnrGrid
    stop: StopRule
    batch: int
    seed: int = 0
    device: str = "cpu"
    offset_db: float = 0.0
    ranks: Ranks = field(default_factory=Ranks)

    def __post_init__(self) -> None:
        passes = 1 if self.link.code is None else self.link.code.outer_iterations
        for contender in self.contenders:
            if passes > 1 and not contender.takes_prior:
                raise UsageError(
                    f"{contender.name} cannot use a prior, which code.outer_iterations={passes} "
                    "needs; layered_search, kbest, ml and ep can"
                )

    def run(self, points: list[Point]) -> Iterator[tuple[Point, float]]:
        """Extend `points`, which holds what earlier runs counted.

        Yields the current point and its progress whenever `points` is in a state that may be
        saved, and each point exactly once as finished.
        """
        active = list(self.contenders)
        for snr_db in self.grid.snrs:
            point = next((each for each in points if each.snr_db == snr_db), None)
            if point is None:
                points.append(point := Point(snr_db, {}))
            # One channel says nothing about others, so its interval is over the noise alone.
            distinct = None if self.link.source.distinct == 1 else self.link.source.distinct
            for each in active:
                point.tallies.setdefault(each.name, Tally.empty(distinct))
            while behind := self._behind(point, active):
                point.finished = False
                yield point, min(self.stop.progress(point.tallies[each.name]) for each in active)
                self._advance(point, active, behind)
            point.tallies = {name: each for name, each in point.tallies.items() if each.drops}
            point.finished = True
            for each in active:
                point.tallies[each.name].finished = True
            yield point, 1.0
            counts = {name: each.scored(self.stop.metric) for name, each in point.tallies.items()}
            active = [each for each in active if not self.grid.ends_curve(counts[each.name])]
            if not active:
                return

    @torch.no_grad()
    def warm_up(self) -> None:
        """Try a few drops: mistakes show before anything is written, and compiling is not timed."""
        batch = self._draw(min(_WARM_UP_DROPS, self.batch), self.grid.snrs[0], 0)
        for contender in self.contenders:
            self._score(contender, batch, 0)

    @torch.no_grad()
    def bytes_a_drop(self) -> float:
        """The memory that the hungriest contender needs."""
        drops = min(_WARM_UP_DROPS, self.batch)

        def try_once(contender: Contender) -> None:
            self._score(contender, self._draw(drops, self.grid.snrs[0], 0), 0)

        return max(peak_bytes(partial(try_once, each)) for each in self.contenders) / drops

    @property
    def _most_drops(self) -> int:
        return math.ceil(self.stop.max_bits / self.link.bits_per_drop)

    def _behind(self, point: Point, active: list[Contender]) -> dict[str, int]:
        """The detectors that need more drops, each with the number that it must not pass."""
        tallies = {each.name: point.tallies[each.name] for each in active}
        short = [name for name, tally in tallies.items() if self.stop.progress(tally) < 1]
        if not self.stop.together:
            return dict.fromkeys(short, self._most_drops)
        goal = self._most_drops if short else max(tally.drops for tally in tallies.values())
        return {name: goal for name, tally in tallies.items() if tally.drops < goal}

    def _advance(self, point: Point, active: list[Contender], behind: dict[str, int]) -> None:
        """Simulate one batch on each rank, and count them in order while they are needed."""
        first = min(point.tallies[name].drops for name in behind) // self.batch
        mine = first + self.ranks.rank
        running = [
            each
            for each in active
            if point.tallies[each.name].drops // self.batch <= mine
            and mine * self.batch < behind.get(each.name, 0)
        ]
        with torch.no_grad():
            batch = self._draw(self.batch, point.snr_db, mine) if running else None
            scored = {each.name: self._score(each, batch, mine) for each in running if batch}
        for index, scores in enumerate(self.ranks.gather(scored), start=first):
            start = index * self.batch
            for name, goal in self._behind(point, active).items():
                tally = point.tallies[name]
                if name in scores and tally.drops // self.batch == index:
                    scores[name].add_to(tally, slice(tally.drops - start, goal - start))
                    point.batches = max(point.batches, index + 1)

    def _draw(self, drops: int, snr_db: float, index: int) -> AnyBatch:
        return self.link.draw(drops, snr_db - self.offset_db, self.seed, index, self.device)

    def _score(self, contender: Contender, batch: AnyBatch, index: int) -> Score:
        # Some contenders draw random numbers.
        with seeded(batch_seed(self.seed, Stream.EVALUATION, index) + 1, self.device):
            return score(contender, batch, self.link.code)
