"""SNRs as users type them, and the three axes on which they are given."""

import math
import re
from typing import Any

from unfolded_bp.errors import UsageError, check_number
from unfolded_bp.tools.files import as_list

SNR_LIMIT_DB = 200
MOST_POINTS = 1000
AXES = {"es_n0": "Es/N0", "eb_n0": "Eb/N0", "received": "SNR"}


def snr_list(snr_db: Any) -> list[float]:
    """A number, a sequence, or text such as `0,2,4` or MATLAB's `0:2:10`, as a list."""
    values: list[Any] = []
    for item in as_list(snr_db):
        for word in re.split(r"[,\s]+", item.strip("[] ")) if isinstance(item, str) else [item]:
            values += _typed(word) if isinstance(word, str) else [word]
    if not values:
        raise UsageError("snr_db is an empty list: give at least one SNR, such as snr_db=[-4,0]")
    return [check_number("snr_db", value, -SNR_LIMIT_DB, SNR_LIMIT_DB) for value in values]


def snr_range(snr_db: Any) -> tuple[float, float]:
    """One SNR, or the two ends of a range."""
    values = snr_list(snr_db)
    if len(values) > 2:
        raise UsageError(f"snr_db is one SNR or a range (low, high) here, not {len(values)} values")
    return values[0], values[-1]


def evenly_spaced(start: float, step: float, stop: float) -> list[float]:
    """From `start` to `stop`, both included."""
    if step == 0 or not 0 <= (stop - start) / step < MOST_POINTS:
        raise UsageError(
            f"steps of {step:g} from {start:g} to {stop:g} must give 1 to {MOST_POINTS} points"
        )
    return [round(start + k * step, 9) for k in range(math.floor((stop - start) / step + 1e-9) + 1)]


def axis_offset_db(axis: str, information_bits: float, total_power: float) -> float:
    """An SNR on `axis`, less Es/N0."""
    factors = {"es_n0": 1, "eb_n0": 1 / information_bits, "received": total_power}
    return 10 * math.log10(factors[axis])


def _typed(word: str) -> list[float]:
    try:
        numbers = [float(part) for part in word.replace("\N{MINUS SIGN}", "-").split(":")]
    except ValueError:
        numbers = []
    if not 1 <= len(numbers) <= 3:
        raise UsageError(f"snr_db must be a finite number, a list or START:STEP:STOP, not {word!r}")
    if len(numbers) == 1:
        return numbers
    return evenly_spaced(numbers[0], numbers[1] if len(numbers) == 3 else 1.0, numbers[-1])
