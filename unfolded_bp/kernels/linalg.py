"""Matrix products and the Cholesky factorisation, for real and complex matrices alike.

Matrices are padded with zeros to whole vectors in both directions, unless a function says less.
"""

import numpy as np

from unfolded_bp.kernels.memory import Array, empty, load, row_sums, scratch_like, spread, store
from unfolded_bp.kernels.runtime import allocating, helper, inlined
from unfolded_bp.kernels.simd import (
    LANES,
    Vector,
    add_product,
    conj,
    lane,
    one_hot,
    power,
    real,
    zero_like,
)

TILE = 4  # output rows computed together: enough sums in flight to hide the latency of each


@inlined
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + LANES - 1) & -LANES


@inlined
def tile(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> tuple[Vector, ...]:
    """Rows i to i + 3 and columns j to j + 15 of a^H b, summed over rows `start` to `stop`."""
    s0 = s1 = s2 = s3 = zero_like(load(b, 0, j))
    for k in range(start, stop):
        row = load(b, k, j)
        s0 = add_product(s0, conj(spread(a, k, i)), row)
        s1 = add_product(s1, conj(spread(a, k, i + 1)), row)
        s2 = add_product(s2, conj(spread(a, k, i + 2)), row)
        s3 = add_product(s3, conj(spread(a, k, i + 3)), row)
    return s0, s1, s2, s3


@inlined
def store_tile(rows: tuple[Vector, ...], out: Array, i: int, j: int) -> None:
    store(rows[0], out, i, j)
    store(rows[1], out, i + 1, j)
    store(rows[2], out, i + 2, j)
    store(rows[3], out, i + 3, j)


@helper
def product(out: Array, a: Array, b: Array, inner: int, rows: int, upper: bool) -> None:
    """out = a^H b, of `rows` rows. With `upper`, only the vectors that reach the upper triangle."""
    for j in range(0, b.shape[-1], LANES):
        for i in range(0, min(rows, j + LANES) if upper else rows, TILE):
            store_tile(tile(a, i, b, j, 0, inner), out, i, j)


@helper
def apply(out: Array, a: Array, x: Array) -> None:
    """out = a x."""
    partial = scratch_like(load(x, 0))
    for block in range(0, a.shape[0], LANES):
        for i in range(0, LANES, 2):
            s0 = s1 = zero_like(load(x, 0))
            for j in range(0, x.shape[-1], LANES):
                s0 = add_product(s0, load(a, block + i, j), load(x, j))
                s1 = add_product(s1, load(a, block + i + 1, j), load(x, j))
            store(s0, partial, i, 0)
            store(s1, partial, i + 1, 0)
        store(row_sums(partial), out, block)


@helper
def apply_adjoint(out: Array, a: Array, x: Array) -> None:
    """out = a^H x."""
    for j in range(0, out.shape[-1], LANES):
        s0 = s1 = zero_like(load(x, 0))
        for i in range(0, a.shape[0], 2):
            s0 = add_product(s0, conj(load(a, i, j)), spread(x, i))
            s1 = add_product(s1, conj(load(a, i + 1, j)), spread(x, i + 1))
        store(s0 + s1, out, j)


@helper
def factorise(work: Array, gram: Array, ridge: Array, pivots: Array, size: int) -> None:
    """Cholesky's gram + diag(ridge) = L L^H, from the upper triangle of `gram`.

    `work` is twice as wide as `gram`, and zero where it has not been written by this function.
    Its left half receives L^H off the diagonal, and its right half the inverse of L.
    `pivots` receives the squared diagonal of L less the ridge.
    """
    width = gram.shape[-1]
    for top in range(0, size, TILE):
        left = top & -LANES
        for j in range(left, width + left + 1, LANES):
            known = tile(work, top, work, j, max(0, j - width), top)
            for u in range(TILE):
                if j < width:
                    store(load(gram, top + u, j) - known[u], work, top + u, j)
                else:
                    store(one_hot(top + u + width - j) - known[u], work, top + u, j)
        for i in range(top, min(top + TILE, size)):
            # Rounding can push a pivot of a singular matrix below zero.
            pivots[i] = max(lane(real(spread(work, i, i)), 0), 0.0)
            scale = real(np.float32(1) / np.sqrt(pivots[i] + ridge[i]))
            for j in range(left, width + left + 1, LANES):
                row = load(work, i, j) * scale
                store(row, work, i, j)
                for below in range(i + 1, top + TILE):
                    weight = conj(spread(work, i, below))
                    store(load(work, below, j) - weight * row, work, below, j)


@helper
def inverse_from_factor(out: Array, work: Array, size: int) -> None:
    """out = (gram + diag(ridge))^-1, from what `factorise` left in `work`."""
    width = out.shape[-1]
    for j in range(0, width, LANES):
        for i in range(0, size, TILE):
            store_tile(tile(work, width + i, work, width + j, max(i, j), size), out, i, j)


@allocating
def powers(a: Array) -> Array:
    """|a|^2, entry by entry."""
    out = empty(len(a), a.shape[-1])
    for i in range(len(a)):
        for j in range(0, a.shape[-1], LANES):
            store(power(load(a, i, j)), out, i, j)
    return out
