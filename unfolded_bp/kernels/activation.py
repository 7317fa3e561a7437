"""The posterior mean and variance of `modulation.py`, and `layers/activation.py`, on vectors."""

import math
from typing import NamedTuple

from unfolded_bp.kernels.runtime import inlined
from unfolded_bp.kernels.simd import (
    Vector,
    imag,
    join,
    larger,
    low_bits_to_exponent,
    magnitude,
    real,
    with_sign,
)

LOG2_E = 1 / math.log(2)
# Adding this leaves round(x) + 127, the biased exponent of 2^round(x), in a float32's low bits.
_ROUNDER = 1.5 * 2**23 + 127
_C1, _C2, _C3, _C4, _C5 = (math.log(2) ** k / math.factorial(k) for k in range(1, 6))
_LEAST_EXPONENT = -30.0  # weights further down change nothing, and denormals are slow
_LEAST_WEIGHT = 2.0**_LEAST_EXPONENT


class Levels(NamedTuple):
    """The levels of one real dimension."""

    positive: int  # how many lie above zero
    half_spacing: float


@inlined
def exp2(x: Vector) -> Vector:
    """2^x to a relative 4e-6, for x of at most 0. Numba has no vector exponential."""
    x = larger(x, _LEAST_EXPONENT)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    square = f * f
    fraction = (1 + _C1 * f) + square * ((_C2 + _C3 * f) + square * (_C4 + _C5 * f))
    return fraction * low_bits_to_exponent(rounded)


@inlined
def moments(q: Vector, p: Vector, levels: Levels) -> tuple[Vector, Vector]:
    """Posterior mean and variance of one real dimension."""
    w = real(levels.half_spacing)
    size = magnitude(q)
    odds = exp2(size * (w * (-4 * LOG2_E)))  # of the level -w against +w
    if levels.positive == 1:
        mean = (w - w * odds) / (1 + odds)
        return with_sign(mean, q), larger(0.5 - mean * mean, 0)
    slope, curvature = size * (2 * LOG2_E), p * LOG2_E
    top, a = w * (slope - w * curvature), w
    for _ in range(1, levels.positive):
        a += 2 * w
        top = larger(top, a * (slope - a * curvature))
    total = first = second = real(0)
    a, mirrored = w, odds
    for _ in range(levels.positive):
        weight = exp2(a * (slope - a * curvature) - top)
        both = weight + weight * mirrored
        total += both
        first += a * (weight - weight * mirrored)
        second += (a * a) * both
        a += 2 * w
        mirrored = larger(mirrored * (odds * odds), _LEAST_WEIGHT)
    inverse = 1 / total
    mean = first * inverse
    return with_sign(mean, q), larger(second * inverse - mean * mean, 0)


@inlined
def complex_moments(q: Vector, p: Vector, levels: Levels) -> tuple[Vector, Vector]:
    """Posterior mean and variance of a symbol. `p` holds the precisions of both planes."""
    re, re_variance = moments(real(q), real(p), levels)
    im, im_variance = moments(imag(q), imag(p), levels)
    return join(re, im), re_variance + im_variance


@inlined
def activate(q: Vector, p: Vector, shape: float, levels: Levels) -> Vector:
    """Complex replicas, from evidence that already carries the gain."""
    x = complex_moments(q, p, levels)[0]
    if shape == 0:
        return x
    peak = (2 * levels.positive - 1) * levels.half_spacing
    linear, cubic = real(1 + shape), real(shape / (peak * peak))
    re, im = real(x), imag(x)
    return join(re * (linear - cubic * (re * re)), im * (linear - cubic * (im * im)))
