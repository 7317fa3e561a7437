"""The pseudo-random sequence of TS 38.211, 5.2.1, which scrambles data and makes the pilots."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

_DEGREE, _SKIPPED = 31, 1600


def gold(seeds: Sequence[int], length: int) -> Bool[np.ndarray, "seeds length"]:
    """c(n) = x1(n + 1600) + x2(n + 1600), for each of these values of c_init."""
    first = _m_sequence([1], (3, 0), _SKIPPED + length)
    return (first ^ _m_sequence(seeds, (3, 2, 1, 0), _SKIPPED + length))[:, _SKIPPED:]


def _m_sequence(seeds: Sequence[int], taps: tuple[int, ...], length: int) -> np.ndarray:
    """x(n + 31) = the sum of x(n + tap).

    Squaring a polynomial over GF(2) doubles its exponents. So the same rule holds with all
    distances times any power of 2, and each step can nearly double what is known.
    """
    x = np.zeros((len(seeds), length), bool)
    x[:, :_DEGREE], known = np.array(seeds)[:, None] >> np.arange(_DEGREE) & 1, _DEGREE
    while known < length:
        stride = 1 << (known // _DEGREE).bit_length() - 1
        count = min((_DEGREE - max(taps)) * stride, length - known)
        for tap in taps:
            first = known - (_DEGREE - tap) * stride
            x[:, known : known + count] ^= x[:, first : first + count]
        known += count
    return x
