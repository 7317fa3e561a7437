"""The posterior mean and variance of `modulation.py`, and `layers/activation.py`, on vectors."""

import math
from typing import NamedTuple

from unfolded_bp.kernels.vector.memory import Array, load
from unfolded_bp.kernels.vector.runtime import inlined
from unfolded_bp.kernels.vector.simd import (
    Vector,
    imag,
    join,
    larger,
    low_bits_to_exponent,
    magnitude,
    power,
    real,
    smaller,
    split_exponent,
    with_sign,
)

LOG2_E = 1 / math.log(2)
# Adding this leaves round(x) + 127, the biased exponent of 2^round(x), in a float32's low bits.
_ROUNDER = 1.5 * 2**23 + 127
_C1, _C2, _C3, _C4, _C5 = (math.log(2) ** k / math.factorial(k) for k in range(1, 6))
_R1, _R2, _R3 = 0.69328293, 0.24221096, 0.05500893  # a minimax fit
_LEAST_EXPONENT = -40.0  # weights further down change nothing, and denormals are slow
_LEAST_WEIGHT = 2.0**_LEAST_EXPONENT

# tanh(x) = x P(x^2) / Q(x^2): a minimax fit up to _TANH_REACH, beyond which it is constant.
_TANH_REACH = 6.3
_P0, _P1, _P2 = 0.999960785, 0.113862248, 0.00145785631
_Q1, _Q2, _Q3 = 0.447074465, 0.017260897, 5.28491179e-05
_QAM16_HALF_SPACING = math.sqrt(0.1)
QPSK_SLOPE = math.sqrt(2)  # the mean is w tanh(QPSK_SLOPE q)
_LEADING = _P2 / _Q3 / QPSK_SLOPE


class Levels(NamedTuple):
    """The levels of one real dimension."""

    positive: int  # how many lie above zero
    half_spacing: float


@inlined
def exp2(x: Vector) -> Vector:
    """2^x, for x of at most 0."""
    return exp2_in_range(larger(x, _LEAST_EXPONENT))


@inlined
def exp2_in_range(x: Vector) -> Vector:
    """2^x to a relative 4e-6, for x from -126 to 126. Numba has no vector exponential."""
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    square = f * f
    fraction = (1 + _C1 * f) + square * ((_C2 + _C3 * f) + square * (_C4 + _C5 * f))
    return fraction * low_bits_to_exponent(rounded)


@inlined
def rough_exp2(x: Vector) -> Vector:
    """2^x to a relative 1e-4, for x of at most 126. Below -126.5 it is exactly 0."""
    x = larger(x, -127)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    return (1 + f * (_R1 + f * (_R2 + f * _R3))) * low_bits_to_exponent(rounded)


@inlined
def log(x: Vector) -> Vector:
    """The natural logarithm of positive numbers, by the series of artanh."""
    parts = split_exponent(x)
    s = (real(parts) - 1) / (real(parts) + 1)
    square = s * s
    return imag(parts) * (1 / LOG2_E) + s * (
        2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    )


@inlined
def within_reach(x: Vector) -> Vector:
    """Clip both planes to what `qpsk_fraction` takes."""
    re, im = larger(real(x), -_TANH_REACH), larger(imag(x), -_TANH_REACH)
    return join(smaller(re, _TANH_REACH), smaller(im, _TANH_REACH))


@inlined
def _tanh_terms(x: Vector) -> tuple[Vector, Vector]:
    """Numerator and denominator, each divided by its leading coefficient."""
    s = x * x
    above = _P0 / _P2 + s * (_P1 / _P2 + s)
    return x * above, 1 / _Q3 + s * (_Q1 / _Q3 + s * (_Q2 / _Q3 + s))


@inlined
def qpsk_fraction(x: Vector) -> tuple[Vector, Vector]:
    """w tanh(x) of both planes to 2e-5, as two factors. The planes share the slow division."""
    re, re_below = _tanh_terms(real(x))
    im, im_below = _tanh_terms(imag(x))
    return join(re * im_below, im * re_below), _LEADING / (re_below * im_below)


@inlined
def qam16_mean(x: Vector, outer: Vector) -> Vector:
    """The mean of one plane of 16-QAM, with one exponential, where p is the same throughout.

    x is 4 w q log2(e), and `outer` is exp(-8 w^2 p), of at least 2^-24.
    """
    odds = exp2(-magnitude(x))
    square = odds * odds
    first = 3 * outer * (1 - square * odds) + (odds - square)
    total = outer * (1 + square * odds) + (odds + square)
    return with_sign(first * _QAM16_HALF_SPACING / total, x)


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
def moments_with_prior(
    q: Vector, p: Vector, points: Array, log_prior: Array, plane: int, j: int
) -> tuple[Vector, Vector]:
    """`moments` under the prior `[levels, 2, M]` of 16 users from j on. It may have no rows."""
    top = real(-1e30)
    for level in range(len(points)):
        top = larger(top, level_logit(q, p, points, log_prior, level, plane, j))
    total = first = real(0)
    for level in range(len(points)):
        weight = exp2((level_logit(q, p, points, log_prior, level, plane, j) - top) * LOG2_E)
        total, first = total + weight, first + weight * points[level]
    mean, second = first / total, real(0)
    for level in range(len(points)):
        weight = exp2((level_logit(q, p, points, log_prior, level, plane, j) - top) * LOG2_E)
        second += weight * power(mean - points[level])
    return mean, second / total


@inlined
def any_moments(
    q: Vector, p: Vector, points: Array, log_prior: Array, j: int, levels: Levels
) -> tuple[Vector, Vector]:
    """By the quicker of the two where it serves. The prior has one plane."""
    # The variances of 256-QAM are too small for `moments`, which subtracts two squares.
    if len(log_prior) or levels.positive > 4:
        return moments_with_prior(q, p, points, log_prior, 0, j)
    return moments(q, p, levels)


@inlined
def level_logit(
    q: Vector, p: Vector, points: Array, prior: Array, level: int, plane: int, j: int
) -> Vector:
    logit = (q + q - p * points[level]) * points[level]
    return logit + load(prior, level, plane, j) if len(prior) else logit


@inlined
def complex_moments(q: Vector, p: Vector, levels: Levels) -> tuple[Vector, Vector]:
    """Posterior mean and variance of a symbol. `p` holds the precisions of both planes."""
    re, re_variance = moments(real(q), real(p), levels)
    im, im_variance = moments(imag(q), imag(p), levels)
    return join(re, im), re_variance + im_variance


@inlined
def shape_terms(shape: float, levels: Levels) -> tuple[Vector, Vector]:
    """The linear and cubic coefficients of an activation's shape."""
    peak = (2 * levels.positive - 1) * levels.half_spacing
    return real(1 + shape), real(shape / (peak * peak))


@inlined
def shaped(x: Vector, linear: Vector, cubic: Vector) -> Vector:
    re, im = real(x), imag(x)
    return join(re * (linear - cubic * (re * re)), im * (linear - cubic * (im * im)))
