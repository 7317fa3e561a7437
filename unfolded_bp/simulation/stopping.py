"""Which SNRs a run visits, and when a point and a curve end."""

from dataclasses import dataclass
from typing import Any

from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.simulation.counts import ErrorCount, Tally
from unfolded_bp.simulation.snr import MOST_POINTS, SNR_LIMIT_DB, evenly_spaced, snr_list


@dataclass(frozen=True)
class StopRule:
    """A point ends at `max_bits`, or once every detector has enough errors and drops."""

    bit_errors: int  # symbol errors, where the metric is `ser`
    block_errors: int  # takes the place of `bit_errors` on a coded link
    min_drops: int
    max_bits: float
    together: bool = True  # if not, a detector that has enough skips the point's later batches
    metric: str = "ber"

    def __post_init__(self) -> None:
        check_choice("value of stop.together", self.together, (True, False))
        check_choice("metric", self.metric, ("ber", "ser"))
        for name in ("bit_errors", "block_errors", "min_drops", "max_bits"):
            check_integer(f"stop.{name}", getattr(self, name), 0 if name == "min_drops" else 1)

    def progress(self, tally: Tally) -> float:
        """How far a detector has come. It has enough at 1."""
        enough = self.block_errors if tally.blocks.trials else self.bit_errors
        errors, drops = (
            tally.scored(self.metric).errors / enough,
            tally.drops / max(1, self.min_drops),
        )
        return min(1.0, max(tally.bits.trials / self.max_bits, min(errors, drops)))


@dataclass(frozen=True)
class SnrGrid:
    """The SNRs in dB, and the error rate of interest."""

    snrs: tuple[float, ...]
    rate: float
    ends_early: bool  # a detector gets no higher SNR once its whole interval is below `rate`

    @classmethod
    def sweep(
        cls, start: float = -8, step: float = 1, stop: float = 30, rate: float | None = None
    ) -> "SnrGrid":
        start = check_number("sweep.start", start, -SNR_LIMIT_DB, SNR_LIMIT_DB)
        span = check_number("sweep.stop", stop, start, SNR_LIMIT_DB) - start
        if check_number("sweep.step", step) <= span / MOST_POINTS:
            raise UsageError(f"sweep.step must be above 0 and give at most {MOST_POINTS} points")
        snrs = tuple(evenly_spaced(start, step, stop))
        return cls(snrs, chosen_rate(rate), ends_early=True)

    @classmethod
    def listed(cls, snr_db: Any, rate: float | None) -> "SnrGrid":
        snrs = tuple(dict.fromkeys(snr_list(snr_db)))
        return cls(snrs, chosen_rate(rate), ends_early=False)

    def ends_curve(self, count: ErrorCount) -> bool:
        return self.ends_early and (count.errors == 0 or count.interval().high < self.rate)


def chosen_rate(given: float | None, usual: float = 1e-4) -> float:
    """The error rate of interest."""
    return usual if given is None else check_number("sweep.rate", given, 0, 1)
