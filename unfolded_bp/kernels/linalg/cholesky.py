"""The Cholesky factorisation with the inverse of its factor, for real and complex matrices."""

import numpy as np

from unfolded_bp.kernels.linalg.products import TILE, Tile, store_tile, two_tiles
from unfolded_bp.kernels.vector.memory import Array, load, scratch_like, spread, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import LANES, Vector, add_product, conj, lane, one_hot, real


@helper
def factorise(work: Array, gram: Array, ridge: Array, pivots: Array, size: int) -> None:
    """Cholesky's gram + diag(ridge) = L L^H, from the upper triangle of `gram`.

    `work` is twice as wide as `gram`, and zero where it has not been written by this function.
    Its left half receives L^H off the diagonal, and its right half the inverse of L.
    `pivots` receives the squared diagonal of L less the ridge.
    """
    width = gram.shape[-1]
    for top in range(0, size, 2 * TILE):
        left = top & -LANES
        for j in range(left, width + left + 1, LANES):
            known = two_tiles(work, top, work, j, max(0, j - width), top)
            _start_rows(work, gram, top, j, known[0])
            _start_rows(work, gram, top + TILE, j, known[1])
        for first in range(top, top + 2 * TILE, TILE):
            _finish_rows(work, top, first, ridge, pivots, size)


@inlined
def _start_rows(work: Array, gram: Array, i: int, j: int, known: Tile) -> None:
    """Four rows of [gram, identity], less what the rows above account for."""
    if j < gram.shape[-1]:
        r0, r1 = load(gram, i, j) - known[0], load(gram, i + 1, j) - known[1]
        r2, r3 = load(gram, i + 2, j) - known[2], load(gram, i + 3, j) - known[3]
    else:
        one = real(i + gram.shape[-1] - j)
        r0, r1 = one_hot(one) - known[0], one_hot(one + 1) - known[1]
        r2, r3 = one_hot(one + 2) - known[2], one_hot(one + 3) - known[3]
    store_tile((r0, r1, r2, r3), work, i, j)


@inlined
def _finish_rows(work: Array, since: int, top: int, ridge: Array, pivots: Array, size: int) -> None:
    """Eliminate from four started rows the rows from `since` on, and each other."""
    left, scales = top & -LANES, scratch_like(real(0))
    for j in range(left, work.shape[-1] // 2 + left + 1, LANES):
        r0, r1 = load(work, top, j), load(work, top + 1, j)
        r2, r3 = load(work, top + 2, j), load(work, top + 3, j)
        for k in range(since, top):
            row = load(work, k, j)
            r0, r1 = _less(r0, work, k, top, row), _less(r1, work, k, top + 1, row)
            r2, r3 = _less(r2, work, k, top + 2, row), _less(r3, work, k, top + 3, row)
        if j == left:
            store_tile((r0, r1, r2, r3), work, top, j)
            _pivot(work, top, ridge, pivots, scales, size)
            continue
        r0 = r0 * load(scales, 0, 0)
        r1 = _less(r1, work, top, top + 1, r0) * load(scales, 1, 0)
        r2, r3 = _less(r2, work, top, top + 2, r0), _less(r3, work, top, top + 3, r0)
        r2 = _less(r2, work, top + 1, top + 2, r1) * load(scales, 2, 0)
        r3 = _less(r3, work, top + 1, top + 3, r1)
        r3 = _less(r3, work, top + 2, top + 3, r2) * load(scales, 3, 0)
        store_tile((r0, r1, r2, r3), work, top, j)


@inlined
def _pivot(work: Array, top: int, ridge: Array, pivots: Array, scales: Array, size: int) -> None:
    """Finish four rows in the vector that holds their diagonal, and note each row's scale."""
    left = top & -LANES
    for i in range(top, top + TILE):
        # Rounding can push a pivot of a singular matrix below zero.
        pivots[i] = max(lane(real(spread(work, i, i)), 0), np.float32(0))
        scale = real(np.float32(1) / np.sqrt(pivots[i] + ridge[i]) if i < size else np.float32(0))
        store(scale, scales, i - top, 0)
        row = load(work, i, left) * scale
        store(row, work, i, left)
        for below in range(i + 1, top + TILE):
            store(_less(load(work, below, left), work, i, below, row), work, below, left)


@inlined
def _less(target: Vector, work: Array, i: int, below: int, row: Vector) -> Vector:
    """Row `below` after the elimination of the finished row i."""
    return add_product(target, -conj(spread(work, i, below)), row)


@helper
def inverse_from_factor(out: Array, work: Array, size: int) -> None:
    """out = (gram + diag(ridge))^-1, from what `factorise` left in `work`."""
    width = out.shape[-1]
    for j in range(0, width, LANES):
        for i in range(0, width, 2 * TILE):
            tiles = two_tiles(work, width + i, work, width + j, max(i, j), size)
            store_tile(tiles[0], out, i, j)
            store_tile(tiles[1], out, i + TILE, j)
