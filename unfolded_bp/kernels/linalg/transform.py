"""The orthonormal DFT down a matrix's rows, for any size: Stockham passes of small products."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.linalg.products import TILE, Tile, add_row, zero_tile
from unfolded_bp.kernels.vector.memory import Array, load, spread, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import LANES, PAIR, Vector, conj, join, times_minus_j

_LARGEST_RADIX = 10
_ROOT_HALF, _ROOT_EIGHTH = math.sqrt(1 / 2), math.sqrt(1 / 8)


class Schedule(NamedTuple):
    """A DFT as a list of steps. Each makes four output rows from `radix` evenly spaced rows."""

    passes: Array  # [P, 4] first step, last step + 1, radix, spacing
    rows: Array  # [steps, 5] the first source row, then the four target rows
    weights: Array  # [steps, radix, 2, 4] conjugated, as `add_row` takes them


@cache
def schedule(size: int) -> Schedule:
    """The steps of a DFT of `size` points. Size 1 has none, which also serves to skip the DFT."""
    radices = _radices(size)
    rows: list[list[int]] = []
    passes, weights = [], []
    done = 1
    for radix in radices:
        spacing, first = size // (done * radix), len(rows)
        for k, offset, v in np.ndindex(done, spacing, math.ceil(radix / TILE)):
            # Where four does not divide the radix, the last output is made more than once.
            bins = k + done * np.minimum(TILE * v + np.arange(TILE), radix - 1)
            rows.append([k * spacing * radix + offset, *(bins * spacing + offset)])
            phase = 2 * np.pi * np.outer(np.arange(max(radices)), bins) / (done * radix)
            weights.append(np.stack((np.cos(phase), np.sin(phase)), 1) / math.sqrt(radix))
        passes.append([first, len(rows), radix, spacing])
        done *= radix
    return Schedule(
        np.array(passes, np.int64).reshape(-1, 4),
        np.array(rows, np.int64).reshape(-1, 1 + TILE),
        np.array(weights, np.float32).reshape(-1, max(radices, default=1), 2, TILE),
    )


def _radices(size: int) -> list[int]:
    if size == 1:
        return []
    divisors = [d for d in range(2, size + 1) if size % d == 0]
    small = [d for d in divisors if d <= _LARGEST_RADIX]
    radix = max(small, key=lambda d: (d % TILE == 0, d)) if small else divisors[0]
    return [radix, *_radices(size // radix)]


@helper
def transform(out: Array, j: int, columns: Array, steps: Schedule) -> None:
    """Transform 16 columns, given in `columns[0]`, into those of `out` from j on.

    `columns` is `[2, N, 2, 16]`, small enough to stay in the cache, and is overwritten.
    """
    last = len(steps.passes) - 1
    if last < 0:
        for n in range(columns.shape[1]):
            store(load(columns, 0, n, 0), out, n, j)
    for index in range(last + 1):
        first, stop, radix = steps.passes[index, 0], steps.passes[index, 1], steps.passes[index, 2]
        source, spacing = columns[index & 1], steps.passes[index, 3]
        target, at = (out, j) if index == last else (columns[1 - (index & 1)], 0)
        if radix == 8:
            for step in range(first, stop, 2):
                _butterfly(target, at, source, spacing, steps, np.uintp(step), index == 0)
            continue
        for step in range(first, stop):
            rows, sums = steps.rows[step], zero_tile(join(0, 0))
            for k in range(radix):
                sums = add_row(sums, steps.weights[step], k, 0, _row(source, rows[0] + k * spacing))
            store(sums[0], target, rows[1], at)
            store(sums[1], target, rows[2], at)
            store(sums[2], target, rows[3], at)
            store(sums[3], target, rows[4], at)


@inlined
def _row(source: Array, n: int) -> Vector:
    """`load(source, n, 0)`, with strides that the compiler can see."""
    return join(load(source, 0, 0, n * PAIR), load(source, 0, 0, n * PAIR + LANES))


@inlined
def _butterfly(
    target: Array, at: int, source: Array, spacing: int, steps: Schedule, step: int, first: bool
) -> None:
    """Two steps of radix 8 in a third of the operations."""
    row, to, stride = steps.rows[step, 0], steps.rows[step, 1], len(source) >> 3
    twiddles = steps.weights[step]
    even = _dft4(source, row, spacing, twiddles, 0, first)
    odd = _dft4(source, row, spacing, twiddles, 1, first)
    _store_both(target, to, 4 * stride, at, even[0], odd[0])
    turned = (odd[1] + times_minus_j(odd[1])) * _ROOT_HALF
    _store_both(target, to + stride, 4 * stride, at, even[1], turned)
    _store_both(target, to + 2 * stride, 4 * stride, at, even[2], times_minus_j(odd[2]))
    turned = (times_minus_j(odd[3]) - odd[3]) * _ROOT_HALF
    _store_both(target, to + 3 * stride, 4 * stride, at, even[3], turned)


@inlined
def _store_both(target: Array, to: int, half: int, at: int, even: Vector, odd: Vector) -> None:
    store(even + odd, target, to, at)
    store(even - odd, target, to + half, at)


@inlined
def _dft4(source: Array, row: int, spacing: int, twiddles: Array, u: int, first: bool) -> Tile:
    """The 4-point DFT of a butterfly's inputs u, u + 2, u + 4 and u + 6."""
    a, b = _row(source, row + u * spacing), _row(source, row + (u + 2) * spacing)
    c, d = _row(source, row + (u + 4) * spacing), _row(source, row + (u + 6) * spacing)
    if first:  # the first pass only scales
        a, b, c, d = a * _ROOT_EIGHTH, b * _ROOT_EIGHTH, c * _ROOT_EIGHTH, d * _ROOT_EIGHTH
    else:
        a, b = conj(spread(twiddles, u, 0)) * a, conj(spread(twiddles, u + 2, 0)) * b
        c, d = conj(spread(twiddles, u + 4, 0)) * c, conj(spread(twiddles, u + 6, 0)) * d
    turned = times_minus_j(b - d)
    return (a + c) + (b + d), (a - c) + turned, (a + c) - (b + d), (a - c) - turned
