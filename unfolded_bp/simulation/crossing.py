"""The SNR at which a curve falls through an error rate."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from unfolded_bp.simulation.counts import ErrorCount


class Crossing(NamedTuple):
    """In dB. An end is None where that edge of the 95% band does not cross inside the sweep."""

    snr_db: float
    low: float | None
    high: float | None


def crossing(curve: Sequence[tuple[float, ErrorCount]], rate: float) -> Crossing | None:
    """Interpolate log rate linearly in dB, for the curve and for both edges of its band."""
    curve = sorted(curve, key=lambda point: point[0])
    snrs, bands = [snr for snr, _ in curve], [count.interval() for _, count in curve]
    centre = _first_fall(snrs, [count.rate for _, count in curve], rate)
    if centre is None:
        return None
    low, high = (_first_fall(snrs, list(edge), rate) for edge in zip(*bands, strict=True))
    return Crossing(centre, low, high)


def _first_fall(snrs: list[float], rates: list[float], rate: float) -> float | None:
    for (left, above), (right, below) in itertools.pairwise(zip(snrs, rates, strict=True)):
        if above >= rate > below > 0:
            return left + (right - left) * math.log(above / rate) / math.log(above / below)
    return None
