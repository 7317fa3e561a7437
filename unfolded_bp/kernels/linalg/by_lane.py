"""Linear algebra with a matrix of its own in each lane, real or complex.

An entry is a whole vector, so column c starts at `c * LANES` of the last axis. Products run over
four columns at a time, and so a matrix needs `room(columns)` there, filled with finite numbers.
"""

from unfolded_bp.kernels.linalg.products import TILE, Tile, zero_tile
from unfolded_bp.kernels.vector.memory import Array, load, store
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    conj,
    larger,
    power,
    real,
    root,
    zero_like,
)


@inlined
def room(columns: int) -> int:
    return (columns + TILE - 1) * LANES


@inlined
def four_sums(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> Tile:
    """Columns j to j + 3 of row i of a^H b, summed over the rows from `start` to `stop`."""
    if b.ndim == 3 and not MANY_REGISTERS:
        return _two_sums(a, i, b, j, start, stop) + _two_sums(a, i, b, j + 2, start, stop)
    s0, s1, s2, s3 = zero_tile(load(b, 0, 0))
    for k in range(start, stop):
        weight, at = conj(load(a, k, i * LANES)), j * LANES
        s0 = add_product(s0, weight, load(b, k, at))
        s1 = add_product(s1, weight, load(b, k, at + LANES))
        s2 = add_product(s2, weight, load(b, k, at + 2 * LANES))
        s3 = add_product(s3, weight, load(b, k, at + 3 * LANES))
    return s0, s1, s2, s3


@inlined
def _two_sums(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> tuple[Vector, Vector]:
    s0 = s1 = zero_like(load(b, 0, 0))
    for k in range(start, stop):
        weight = conj(load(a, k, i * LANES))
        s0 = add_product(s0, weight, load(b, k, j * LANES))
        s1 = add_product(s1, weight, load(b, k, (j + 1) * LANES))
    return s0, s1


@inlined
def store_four(sums: Tile, out: Array, i: int, j: int) -> None:
    store(sums[0], out, i, j * LANES)
    store(sums[1], out, i, (j + 1) * LANES)
    store(sums[2], out, i, (j + 2) * LANES)
    store(sums[3], out, i, (j + 3) * LANES)


@helper
def product_row(out: Array, a: Array, i: int, b: Array, inner: int, first: int, stop: int) -> None:
    """Row i of out = a^H b, in the columns from `first` to `stop` and up to three more."""
    for j in range(first, stop, TILE):
        store_four(four_sums(a, i, b, j, 0, inner), out, i, j)


@helper
def factorise(work: Array, gram: Array, ridge: Array, pivots: Array, size: int) -> None:
    """As in `cholesky.py`: the columns of `work` from `size` on receive the inverse of L."""
    for i in range(size):
        for j in range(i, size + i, TILE):
            store_four(four_sums(work, i, work, j, max(0, j - size), i), work, i, j)
        # Rounding can push a pivot of a singular matrix below zero.
        pivot = larger(real(load(gram, i, i * LANES)) - real(load(work, i, i * LANES)), 0)
        store(pivot, pivots, i * LANES)
        scale = 1 / root(pivot + load(ridge, i * LANES))
        for at in range((i + 1) * LANES, size * LANES, LANES):
            store((load(gram, i, at) - load(work, i, at)) * scale, work, i, at)
        for at in range(size * LANES, (size + i) * LANES, LANES):
            store(load(work, i, at) * -scale, work, i, at)
        store(scale, work, i, (size + i) * LANES)


@inlined
def solve(x: Array, spare: Array, work: Array, size: int) -> None:
    """x = (gram + diag(ridge))^-1 x, from what `factorise` left in `work`."""
    for i in range(size):
        total = zero_like(load(x, 0))
        for j in range(i + 1):
            total = add_product(total, load(work, i, (size + j) * LANES), load(x, j * LANES))
        store(total, spare, i * LANES)
    for j in range(size):
        total = zero_like(load(x, 0))
        for i in range(j, size):
            entry = conj(load(work, i, (size + j) * LANES))
            total = add_product(total, entry, load(spare, i * LANES))
        store(total, x, j * LANES)


@inlined
def power_below(work: Array, j: int, size: int) -> Vector:
    """Of column j of the inverse of L, under its diagonal."""
    total = real(0)
    for i in range(j + 1, size):
        total += power(load(work, i, (size + j) * LANES))
    return total


@inlined
def apply(out: Array, a: Array, x: Array, size: int) -> None:
    """out = a x, for a real square matrix."""
    for i in range(size):
        total = real(0)
        for at in range(0, size * LANES, LANES):
            total = add_product(total, load(a, i, at), load(x, at))
        store(total, out, i * LANES)
