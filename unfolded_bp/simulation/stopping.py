"""Which SNRs a run visits, and when a point and a curve end."""

import math
from dataclasses import dataclass
from typing import Any

from unfolded_bp.errors import UsageError, number, one_of, whole
from unfolded_bp.simulation.counts import Tally

SNR_LIMIT_DB = 200
MOST_POINTS = 1000


@dataclass(frozen=True)
class StopRule:
    """A point ends at `max_bits`, or once every detector has enough errors and drops."""

    bit_errors: int
    block_errors: int  # takes the place of `bit_errors` on a coded link
    min_drops: int
    max_bits: int
    together: bool = True  # if not, a detector that has enough sits out the point's later batches

    def __post_init__(self) -> None:
        one_of("value of stop.together", self.together, (True, False))
        for name in ("bit_errors", "block_errors", "min_drops", "max_bits"):
            whole(f"stop.{name}", getattr(self, name), 0 if name == "min_drops" else 1)

    def wants_more(self, tally: Tally) -> bool:
        """Whether a detector takes the next batch of a point that has not ended."""
        return self.together or self._progress(tally) < 1

    def progress(self, tallies: list[Tally]) -> float:
        """How far the point has come. It ends at 1."""
        return min(1.0, *map(self._progress, tallies))

    def _progress(self, tally: Tally) -> float:
        errors = tally.judged.errors / (
            self.block_errors if tally.blocks.trials else self.bit_errors
        )
        drops = tally.bits.drops / max(1, self.min_drops)
        return max(tally.bits.trials / self.max_bits, min(errors, drops))


@dataclass(frozen=True)
class Grid:
    """The SNRs in dB, and the error rate of interest."""

    snrs: tuple[float, ...]
    rate: float
    ends_early: bool  # a detector leaves once its whole interval is below `rate`

    @classmethod
    def sweep(cls, start: float, step: float, stop: float, rate: float) -> "Grid":
        start = number("sweep.start", start, -SNR_LIMIT_DB, SNR_LIMIT_DB)
        span = number("sweep.stop", stop, start, SNR_LIMIT_DB) - start
        if number("sweep.step", step) <= span / MOST_POINTS:
            raise UsageError(f"sweep.step must be above 0 and give at most {MOST_POINTS} points")
        count = math.floor(span / step + 1e-9) + 1
        snrs = tuple(round(start + k * step, 9) for k in range(count))
        return cls(snrs, number("sweep.rate", rate, 0, 1), ends_early=True)

    @classmethod
    def listed(cls, snr_db: Any, rate: float) -> "Grid":
        return cls(tuple(dict.fromkeys(snr_list(snr_db))), number("sweep.rate", rate, 0, 1), False)

    def ends_curve(self, tally: Tally) -> bool:
        count = tally.judged
        return self.ends_early and (count.errors == 0 or count.interval().high < self.rate)


def snr_list(snr_db: Any) -> list[float]:
    """A number or a list of numbers, as a list."""
    values = snr_db if isinstance(snr_db, list | tuple) else [snr_db]
    if not values:
        raise UsageError("snr_db is an empty list: give at least one SNR, such as snr_db=[-4,0]")
    return [number("snr_db", value, -SNR_LIMIT_DB, SNR_LIMIT_DB) for value in values]
