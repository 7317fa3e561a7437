"""Error counts, and intervals that treat the drop as the independent unit."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scipy.special import gammaincinv

from unfolded_bp.simulation.throughput import Deliveries

CONFIDENCE = 0.95
_COUNTS = ("bits", "symbols", "decoded_bits", "blocks")


class Interval(NamedTuple):
    low: float
    high: float


@dataclass
class ErrorCount:
    """Errors among trials, kept by independent unit so that bursts widen the interval.

    A unit is a drop, or for a source of finitely many channels, one of those with all its repeats.
    """

    trials: int = 0
    errors: int = 0
    drops: int = 0
    squares: int = 0  # the sum of each unit's squared errors
    largest: int = 0  # the most errors in one unit
    distinct: int | None = None
    by_channel: dict[str, int] = field(default_factory=dict)  # only with `distinct`

    @property
    def rate(self) -> float:
        return self.errors / self.trials

    @property
    def units(self) -> int:
        return self.drops if self.distinct is None else min(self.drops, self.distinct)

    def add(self, errors: list[int], trials_per_drop: int) -> None:
        """Count the next drops, given each one's errors."""
        for drop, count in enumerate(errors, start=self.drops):
            if not count:
                continue
            before = 0
            if self.distinct is not None:
                channel = str(drop % self.distinct)
                before = self.by_channel.get(channel, 0)
                self.by_channel[channel] = before + count
            self.errors += count
            self.squares += (before + count) ** 2 - before**2
            self.largest = max(self.largest, before + count)
        self.drops += len(errors)
        self.trials += len(errors) * trials_per_drop

    def interval(self) -> Interval:
        """A 95% interval for the rate: a gamma law with the sum's mean and variance over units.

        The upper end allows for one more burst than was seen, as Fay and Feuer's interval for
        weighted Poisson sums does. That burst is the largest seen, and at least the root of a
        unit's trials; this assumption alone sets the upper limit when there is no error.
        """
        if self.units < 2:
            return Interval(0.0, 1.0)
        variance = (self.squares - self.errors**2 / self.units) * self.units / (self.units - 1)
        variance = max(variance, self.errors * (1 - self.rate))  # never narrower than binomial
        burst = max(self.largest, math.sqrt(self.trials / self.units))
        tail = (1 - CONFIDENCE) / 2
        low = _gamma_quantile(tail, self.errors, variance)
        high = _gamma_quantile(1 - tail, self.errors + burst, variance + burst**2)
        return Interval(low / self.trials, min(1.0, high / self.trials))

    def texts(self) -> tuple[str, str]:
        """The rate, or without errors its upper limit, and the interval."""
        low, high = self.interval()
        return f"{self.rate:.2e}" if self.errors else f"<{high:.2e}", f"[{low:.2e}, {high:.2e}]"


@dataclass
class Tally:
    """One detector's counts at one SNR. `decoded_bits` and `blocks` stay empty without a code."""

    bits: ErrorCount
    symbols: ErrorCount
    decoded_bits: ErrorCount
    blocks: ErrorCount
    seconds: float
    reached: dict[str, int] = field(default_factory=dict)  # vectors, by the name of the search
    unproved: int | None = None  # vectors that a sphere decoder could not prove
    finished: bool = False  # it once had enough, and stays a result while it grows
    sums: dict[str, float] = field(default_factory=dict)  # of each drop's mean, by measure
    deliveries: Deliveries | None = None  # of transport blocks, if counted from the first drop

    @classmethod
    def empty(cls, distinct: int | None) -> "Tally":
        counts: dict[str, Any] = {name: ErrorCount(distinct=distinct) for name in _COUNTS}
        return cls(**counts, seconds=0.0)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tally":
        counts = {name: ErrorCount(**stored[name]) for name in _COUNTS}
        deliveries = stored.get("deliveries") and Deliveries(**stored["deliveries"])
        return cls(**{**stored, **counts, "deliveries": deliveries})

    @property
    def drops(self) -> int:
        return self.bits.drops

    def scored(self, metric: str) -> ErrorCount:
        """The count that stopping and crossings go by: blocks with a code, else the metric's."""
        return self.blocks if self.blocks.trials else self.symbols if metric == "ser" else self.bits


def _gamma_quantile(probability: float, mean: float, variance: float) -> float:
    if mean == 0 or variance == 0:
        return mean
    return float(gammaincinv(mean**2 / variance, probability)) * variance / mean
