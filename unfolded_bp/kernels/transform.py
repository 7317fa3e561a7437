"""The orthonormal DFT down a matrix's rows, for any size: Stockham passes of small products."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.linalg import TILE, tile
from unfolded_bp.kernels.memory import Array, load, prefetch, spread, store
from unfolded_bp.kernels.runtime import helper, inlined
from unfolded_bp.kernels.simd import LANES, Vector, conj, times_minus_j

_LARGEST_RADIX = 10
_ROOT_HALF = math.sqrt(0.5)


class Schedule(NamedTuple):
    """A DFT as a list of steps. Each makes four output rows from `radix` evenly spaced rows."""

    passes: Array  # [P, 4] first step, last step + 1, radix, spacing
    rows: Array  # [steps, 5] the first source row, then the four target rows
    weights: Array  # [steps, radix, 2, 4] conjugated, as `tile` takes them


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
def transform(signal: Array, spare: Array, steps: Schedule, upcoming: Array) -> None:
    """Transform `signal`, `[N, 2, M]`, in place. `spare` has the same shape.

    The flat array `upcoming` is fetched from memory meanwhile, a little with each step.
    """
    source, target = signal, spare
    fetched, share = 0, len(upcoming) // max(1, len(steps.rows))
    for index in range(len(steps.passes)):
        first, stop, radix = steps.passes[index, 0], steps.passes[index, 1], steps.passes[index, 2]
        spacing = steps.passes[index, 3]
        for step in range(first, stop):
            while fetched < (step + 1) * share:
                prefetch(upcoming, fetched)
                fetched += LANES
            rows, weights = steps.rows[step], steps.weights[step]
            if radix != 8:
                inputs = source[rows[0] :: spacing]
                for j in range(0, signal.shape[-1], LANES):
                    outputs = tile(weights, 0, inputs, j, 0, radix)
                    for u in range(TILE):
                        store(outputs[u], target, rows[1 + u], j)
            elif (step - first) % 2 == 0:
                _butterfly(target, rows[1], rows[2] - rows[1], source, rows[0], spacing, weights)
        source, target = target, source
    if len(steps.passes) % 2:
        for n in range(len(signal)):
            for j in range(0, signal.shape[-1], LANES):
                store(load(spare, n, j), signal, n, j)


@inlined
def _butterfly(
    target: Array, to: int, stride: int, source: Array, row: int, spacing: int, weights: Array
) -> None:
    """Two steps of radix 8 in a third of the operations. `weights[:, :, 0]` are the twiddles."""
    for j in range(0, source.shape[-1], LANES):
        even = _dft4(source, row, spacing, j, weights, 0)
        odd = _dft4(source, row, spacing, j, weights, 1)
        turned = (
            odd[0],
            (odd[1] + times_minus_j(odd[1])) * _ROOT_HALF,
            times_minus_j(odd[2]),
            (times_minus_j(odd[3]) - odd[3]) * _ROOT_HALF,
        )
        for v in range(4):
            store(even[v] + turned[v], target, to + v * stride, j)
            store(even[v] - turned[v], target, to + (v + 4) * stride, j)


@inlined
def _dft4(
    source: Array, row: int, spacing: int, j: int, weights: Array, u: int
) -> tuple[Vector, ...]:
    """The 4-point DFT of a butterfly's inputs u, u + 2, u + 4 and u + 6."""
    a = conj(spread(weights, u, 0)) * load(source, row + u * spacing, j)
    b = conj(spread(weights, u + 2, 0)) * load(source, row + (u + 2) * spacing, j)
    c = conj(spread(weights, u + 4, 0)) * load(source, row + (u + 4) * spacing, j)
    d = conj(spread(weights, u + 6, 0)) * load(source, row + (u + 6) * spacing, j)
    turned = times_minus_j(b - d)
    return (a + c) + (b + d), (a - c) + turned, (a + c) - (b + d), (a - c) - turned
