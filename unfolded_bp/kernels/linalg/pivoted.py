"""Cholesky's factorisation with the smallest pivot first, of a Gram matrix or of its real form.

Both keep a row as two planes: its real and imaginary parts, or its entries for the users' real and
imaginary unknowns. A place is a column of the planes laid flat.
"""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.linalg.products import load_pair, store_pair
from unfolded_bp.kernels.vector.lanes import first_lane, lanes_at_most, least
from unfolded_bp.kernels.vector.memory import Array, load, spread, store, unzip, zip_half
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    Vector,
    add_product,
    choose,
    conj,
    imag,
    join,
    lane,
    larger,
    one_hot,
    power,
    real,
    smaller,
    times_minus_j,
)

_FAR = 1e30


class Pivoted(NamedTuple):
    """weight A + diag(ridge) = R^H R. Row k of R belongs to pivot k; no column is ever moved."""

    rows: Array  # R, flat: by 16 users, then by row, then a pair of vectors
    lower: Array  # [K, K + 48] the real form of R^H in the pivots' order, without its diagonal
    diagonal: Array  # [K]
    places: Array  # [K] of the pivots
    ridge: Array  # [places]
    bias: Array  # [places] multiplies pivots where they are compared; 0 once taken, and as padding
    left: Array  # [places] what remains of the diagonal


@helper
def factorise_users(out: Pivoted, gram: Array, weight: float, users: int) -> None:
    """The complex factor, half the work: a user's two unknowns are taken together."""
    width = _start(out, gram, weight)
    for k in range(users):
        i = _take_smallest(out, 2 * k, width)
        out.places[2 * k + 1], out.diagonal[2 * k + 1] = i + width, out.diagonal[2 * k]
        _row(out, gram, np.float32(weight), k, i, True)
    for k in range(users):
        _turn(out.lower[2 * k + 1], out.lower[2 * k], k)


@helper
def factorise_unknowns(out: Pivoted, gram: Array, weight: float, users: int) -> None:
    """The real factor."""
    width = _start(out, gram, weight)
    for k in range(2 * users):
        _row(out, gram, np.float32(weight), k, _take_smallest(out, k, 2 * width), False)


@inlined
def _start(out: Pivoted, gram: Array, weight: float) -> int:
    for i in range(len(gram)):
        for place in (i, i + len(gram)):
            out.left[place] = gram[i, 0, i] * np.float32(weight) + out.ridge[place]
    return len(gram)


@inlined
def _take_smallest(out: Pivoted, k: int, length: int) -> int:
    lowest, block = real(_FAR), real(0)
    for j in range(0, length, LANES):
        key = choose(load(out.bias, j), load(out.left, j) * load(out.bias, j), _FAR)
        block, lowest = choose(lowest - key, j, block), smaller(key, lowest)
    at = first_lane(lanes_at_most(lowest, least(lowest))) & (LANES - 1)
    j = np.intp(np.int32(lane(block, at)))
    out.places[k], out.diagonal[k] = j + at, np.sqrt(out.left[np.uintp(j + at)])
    store(choose(one_hot(at), 0, load(out.bias, j)), out.bias, j)
    return j + at


@inlined
def _row(out: Pivoted, gram: Array, weight: float, k: int, i: int, paired: bool) -> None:
    """Row k, up to three blocks of 16 users at a time."""
    j, width = 0, len(gram)
    while j < width:
        if width - j == LANES or (paired and not MANY_REGISTERS):
            j += _blocks(out, gram, weight, k, i, paired, j, 1)
        elif width - j in (2 * LANES, 4 * LANES):
            j += _blocks(out, gram, weight, k, i, paired, j, 2)
        else:
            j += _blocks(out, gram, weight, k, i, paired, j, 3)


@inlined
def _blocks(
    out: Pivoted, gram: Array, weight: float, k: int, i: int, paired: bool, j: int, count: int
) -> int:
    width, rows, span = len(gram), out.rows, len(out.lower) * PAIR
    plane, user = (1, i - width) if i >= width else (0, i)
    column, first = (user >> 4) * span + (user & 15) + plane * LANES, (j >> 4) * span
    own_row = out.lower[np.uintp(2 * k if paired else k)]
    # A complex factor's two parts have their own sums, so that no product waits for another.
    by_real = by_imaginary = join(0, 0), join(0, 0), join(0, 0)
    for m in range(k):
        at, re = first + m * PAIR, spread(rows, column + m * PAIR)
        by_real = _add_row(by_real, re, rows, at, span, count)
        if paired:
            im = spread(rows, column + m * PAIR + LANES)
            by_imaginary = _add_row(by_imaginary, im, rows, at, span, count)
            own_row[2 * m], own_row[2 * m + 1] = lane(re, 0), lane(im, 0)
        else:
            own_row[m] = lane(re, 0)
    store(0, own_row, 2 * k if paired else k)
    s0, s1, s2 = by_real
    if paired:
        s0, s1 = s0 + times_minus_j(by_imaginary[0]), s1 + times_minus_j(by_imaginary[1])
        s2 = s2 + times_minus_j(by_imaginary[2])
    scale = np.float32(1) / out.diagonal[np.uintp(2 * k if paired else k)]
    _finish(out, load(gram, user, j) * weight, s0, scale, k, plane, paired, j)
    if count > 1:
        _finish(out, load(gram, user, j + LANES) * weight, s1, scale, k, plane, paired, j + LANES)
    if count > 2:
        _finish(out, load(gram, user, j + PAIR) * weight, s2, scale, k, plane, paired, j + PAIR)
    return count * LANES


@inlined
def _add_row(
    sums: tuple[Vector, ...], factor: Vector, rows: Array, at: int, span: int, count: int
) -> tuple[Vector, ...]:
    return (
        add_product(sums[0], factor, load_pair(rows, at)),
        add_product(sums[1], factor, load_pair(rows, at + span)) if count > 1 else sums[1],
        add_product(sums[2], factor, load_pair(rows, at + 2 * span)) if count > 2 else sums[2],
    )


@inlined
def _turn(under: Array, upper: Array, k: int) -> None:
    """An imaginary unknown's row of `lower` is its real one's, with each (a, b) as (-b, a)."""
    store(0, upper, 2 * k + LANES)
    for j in range(0, 2 * k + 1, PAIR):
        entries = unzip(load(upper, j), load(upper, j + LANES))
        turned = join(-imag(entries), real(entries))
        store(zip_half(turned, 0), under, j)
        store(zip_half(turned, 1), under, j + LANES)


@inlined
def _finish(
    out: Pivoted,
    entry: Vector,
    known: Vector,
    scale: float,
    k: int,
    plane: int,
    paired: bool,
    j: int,
) -> None:
    width = len(out.left) >> 1
    if not paired:
        entry = conj(times_minus_j(entry)) if plane else conj(entry)
    re = real(entry - known) * choose(load(out.bias, j), scale, 0)
    im = imag(entry - known) * choose(load(out.bias, j if paired else j + width), scale, 0)
    store_pair(join(re, im), out.rows, ((j >> 4) * len(out.lower) + k) * PAIR)
    _reduce(out, power(join(re, im)) if paired else power(re), j)
    if not paired:
        _reduce(out, power(im), j + width)


@inlined
def _reduce(out: Pivoted, taken: Vector, j: int) -> None:
    # Rounding can push a pivot of a singular matrix below its ridge.
    store(larger(load(out.left, j) - taken, load(out.ridge, j)), out.left, j)


@helper
def solve_pivoted(t: Array, target: Array, factor: Pivoted, paired: bool) -> None:
    """t = R^-H target, in real form and in the pivots' order. `target` `[2, M]` is used up."""
    size, width = len(factor.lower), target.shape[-1]
    for k in range(size >> 1 if paired else 0):
        value = spread(target, factor.places[2 * k]) * (np.float32(1) / factor.diagonal[2 * k])
        t[2 * k], t[2 * k + 1] = lane(real(value), 0), lane(imag(value), 0)
        for j in range(0, width, LANES):
            row = load_pair(factor.rows, ((j >> 4) * size + k) * PAIR)
            store(add_product(load(target, j), -value, conj(row)), target, j)
    for k in range(0 if paired else size):
        part = spread(target, 0, factor.places[k]) * (np.float32(1) / factor.diagonal[k])
        t[k] = lane(part, 0)
        for j in range(0, width, LANES):
            row = load_pair(factor.rows, ((j >> 4) * size + k) * PAIR)
            store(add_product(load(target, j), -part, row), target, j)
