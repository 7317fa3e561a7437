"""Eigenvectors of small covariances: Jacobi's rotations make the rows of their root orthogonal.

That is Hestenes's one-sided method on a Cholesky factor (Veselic, Hari, 1989).
"""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.arrays import flat_of
from unfolded_bp.kernels.linalg.by_lane import factorise, room
from unfolded_bp.kernels.linalg.products import load_pair
from unfolded_bp.kernels.slot.rows import choose_rows, gather, new_places, room_for
from unfolded_bp.kernels.vector.lanes import lane_count, lanes_at_most
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, store, zeros
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    add_product,
    choose,
    conj,
    join,
    larger,
    magnitude,
    power,
    real,
    root,
    with_sign,
)
from unfolded_bp.kernels.vector.threads import in_threads

_RIDGE = 1e-6  # of the trace, so that a singular matrix has a root
_ORTHOGONAL = 1e-11  # the squared cosine between two rows
_MOST_SWEEPS = 16


def eigh(
    matrices: Complex[Tensor, "*batch K K"],
) -> tuple[Float[Tensor, "*batch K"], Complex[Tensor, "*batch K K"]]:
    """As PyTorch's, for positive semidefinite matrices. Values are good to 1e-6 of their sum."""
    size, count = matrices.shape[-1], matrices.shape[:-2].numel()
    given = flat_of(matrices)
    values, vectors = np.empty((count, size), np.float32), np.empty((count, size, size), np.csingle)
    in_threads(
        lambda part: _eigh(given, values, vectors, part.start * LANES, part.stop * LANES),
        math.ceil(count / LANES),
        least=math.ceil(2**12 / size**3),
    )
    vectors = vectors.reshape(matrices.shape)
    return torch.from_numpy(values).view(matrices.shape[:-1]), torch.from_numpy(vectors).mT


@kernel
def _eigh(given: Array, values: Array, vectors: Array, first: int, stop: int) -> None:
    size, places, chosen = values.shape[1], new_places(), np.empty(LANES, np.int64)
    flat, matrix = room_for(2 * size * size), zeros(HEAP, size, 2, size * LANES)
    work, numbers = zeros(HEAP, size, 2, room(2 * size)), zeros(HEAP, 3, size * LANES)
    for start in range(first, min(stop, len(values)), LANES):
        count = min(LANES, len(values) - start)
        choose_rows(chosen, start, count)
        gather(flat, given, chosen, 2 * size * size, places)
        _decompose(matrix, numbers, work, flat)
        for k in range(count):
            for i in range(size):
                rank = np.uintp(numbers[1, i * LANES + k])
                values[start + k, rank] = numbers[0, i * LANES + k]
                for j in range(size):
                    at = np.uintp(j * LANES + k)
                    vectors[start + k, rank, j] = complex(matrix[i, 0, at], matrix[i, 1, at])


@helper
def _decompose(rows: Array, numbers: Array, work: Array, flat: Array) -> None:
    """Leaves the eigenvectors as `rows`, and in `numbers` their values and the values' ranks."""
    size, trace, norms = len(rows), real(0), numbers[0]
    for i in range(size):
        trace += load(flat, (i * size + i) * PAIR)
    scale = choose(trace - 1e-36, 1 / trace, 0)
    for i in range(size):
        store(_RIDGE, numbers, 1, i * LANES)
        for j in range(i, size):
            store(load_pair(flat, (i * size + j) * PAIR) * scale, rows, i, j * LANES)
    factorise(work, rows, numbers[1], numbers[2], size)
    for i in range(size):
        for j in range(size):
            store(load(work, i, j * LANES) if j > i else join(0, 0), rows, i, j * LANES)
        store(root(load(numbers, 2, i * LANES) + _RIDGE), rows, i, i * LANES)
    for _ in range(_MOST_SWEEPS):
        _set_norms(norms, rows)
        if not _sweep(rows, norms):
            break
    for i in range(size):
        norm, rank = load(norms, i * LANES), real(0)
        for j in range(size):
            other = load(norms, j * LANES)
            rank += choose(norm - other, 1, 0) if j >= i else choose(other - norm, 0, 1)
            store(conj(load(rows, i, j * LANES)) * (1 / root(norm)), rows, i, j * LANES)
        store(rank, numbers, 1, i * LANES)
    for at in range(0, size * LANES, LANES):
        store(larger(load(norms, at) - _RIDGE, 0) * trace, norms, at)


@helper
def _set_norms(norms: Array, rows: Array) -> None:
    for i in range(len(rows)):
        total = real(0)
        for at in range(0, rows.shape[2], LANES):
            total += power(load(rows, i, at))
        store(total, norms, i * LANES)


@helper
def _sweep(rows: Array, norms: Array) -> bool:
    """Turn each pair of rows, in an order in which neighbours need not wait for each other.

    Returns whether any needed it. The others stay as they are, so no lane depends on another.
    """
    size, has_turned = len(rows), False
    for both in range(1, 2 * size - 2):
        for i in range(max(0, both - size + 1), (both + 1) >> 1):
            j, overlap = both - i, join(0, 0)
            for at in range(0, rows.shape[2], LANES):
                overlap = add_product(overlap, load(rows, i, at), conj(load(rows, j, at)))
            a, b, square = load(norms, i * LANES), load(norms, j * LANES), power(overlap)
            excess = square - _ORTHOGONAL * a * b
            if lane_count(lanes_at_most(excess, 0)) == LANES:
                continue
            gap, has_turned = (a - b) * 0.5, True
            # The tangent of the smaller angle, over the overlap's magnitude.
            slope = choose(
                excess, with_sign(1 / (magnitude(gap) + root(gap * gap + square)), gap), 0
            )
            cosine = 1 / root(1 + slope * slope * square)
            sine = overlap * (slope * cosine)
            store(a + slope * square, norms, i * LANES)
            store(b - slope * square, norms, j * LANES)
            for at in range(0, rows.shape[2], LANES):
                u, v = load(rows, i, at), load(rows, j, at)
                store(add_product(u * cosine, sine, v), rows, i, at)
                store(add_product(v * cosine, -conj(sine), u), rows, j, at)
    return has_turned
