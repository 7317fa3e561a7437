"""Matrix products, for real and complex matrices alike.

Matrices are padded with zeros to whole vectors in both directions, unless a function says less.
"""

import numpy as np

from unfolded_bp.kernels.vector.memory import (
    HEAP,
    Array,
    empty,
    load,
    scratch_like,
    spread,
    store,
    unzip,
)
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    conj,
    imag,
    join,
    power,
    real,
    zero_like,
)
from unfolded_bp.kernels.vector.sums import finish_sums, start_sums

TILE = 4  # output rows computed together: enough sums in flight to hide the latency of each
Tile = tuple[Vector, Vector, Vector, Vector]


@inlined
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + LANES - 1) & -LANES


@inlined
def load_pair(flat: Array, at: int) -> Vector:
    """A complex vector whose planes lie side by side in a flat array."""
    return join(load(flat, at), load(flat, at + LANES))


@inlined
def store_pair(value: Vector, flat: Array, at: int) -> None:
    store(real(value), flat, at)
    store(imag(value), flat, at + LANES)


@inlined
def fill(row: Array, value: float) -> None:
    """`row[:] = value`, which Numba is slow to compile."""
    for j in range(0, row.shape[-1], LANES):
        store(value, row, j)


@inlined
def zero_tile(like: Vector) -> Tile:
    zero = zero_like(like)
    return zero, zero, zero, zero


@inlined
def add_row(sums: Tile, a: Array, k: int, i: int, row: Vector) -> Tile:
    """One step of a product: add `row`, weighted by the conjugates of a[k, i] to a[k, i + 3]."""
    return (
        add_product(sums[0], conj(spread(a, k, i)), row),
        add_product(sums[1], conj(spread(a, k, i + 1)), row),
        add_product(sums[2], conj(spread(a, k, i + 2)), row),
        add_product(sums[3], conj(spread(a, k, i + 3)), row),
    )


@inlined
def one_tile(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> Tile:
    """Half of `two_tiles`, with no more than four real vectors' sums under way at once."""
    if b.ndim == 2:
        sums = zero_tile(load(b, 0, j))
        for k in range(start, stop):
            sums = add_row(sums, a, k, i, load(b, k, j))
        return sums
    return _two_rows(a, i, b, j, start, stop) + _two_rows(a, i + 2, b, j, start, stop)


@inlined
def _two_rows(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> tuple[Vector, Vector]:
    first = second = zero_like(load(b, 0, j))
    for k in range(start, stop):
        first = add_product(first, conj(spread(a, k, i)), load(b, k, j))
        second = add_product(second, conj(spread(a, k, i + 1)), load(b, k, j))
    return first, second


@inlined
def two_tiles(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> tuple[Tile, Tile]:
    """Rows i to i + 7 and columns j to j + 15 of a^H b, summed over rows `start` to `stop`."""
    if not MANY_REGISTERS:
        return one_tile(a, i, b, j, start, stop), one_tile(a, i + TILE, b, j, start, stop)
    upper = lower = zero_tile(load(b, 0, j))
    for k in range(start, stop):
        row = load(b, k, j)
        upper, lower = add_row(upper, a, k, i, row), add_row(lower, a, k, i + TILE, row)
    return upper, lower


@inlined
def store_tile(rows: Tile, out: Array, i: int, j: int) -> None:
    store(rows[0], out, i, j)
    store(rows[1], out, i + 1, j)
    store(rows[2], out, i + 2, j)
    store(rows[3], out, i + 3, j)


@helper
def product(out: Array, a: Array, b: Array, inner: int, rows: int) -> None:
    """out = a^H b, of `rows` rows."""
    for j in range(0, b.shape[-1], LANES):
        _product_column(out, a, b, j, inner, rows)


@helper
def _product_column(out: Array, a: Array, b: Array, j: int, inner: int, rows: int) -> None:
    for i in range(0, rows, 2 * TILE):
        tiles = two_tiles(a, i, b, j, np.intp(0), inner)
        store_tile(tiles[0], out, i, j)
        store_tile(tiles[1], out, i + TILE, j)


@helper
def upper_gram(out: Array, a: Array, inner: int) -> None:
    """The vectors of a^H a that reach its upper triangle, for a complex `a`.

    A block on the diagonal is Hermitian, so half the work gives it: the sum of its two planes
    has the real one as its symmetric part, and the imaginary one as the rest.
    """
    total, turned = scratch_like(real(0)), scratch_like(real(0))
    for j in range(0, a.shape[-1], LANES):
        _product_column(out, a, a, j, inner, j)
        _plane_sums(total, a, j, inner)
        transpose(turned, total)
        for i in range(LANES):
            own, mirrored = load(total, i, 0), load(turned, i, 0)
            store(join(own + mirrored, own - mirrored) * 0.5, out, j + i, j)


@inlined
def _plane_sums(total: Array, a: Array, j: int, inner: int) -> None:
    t0 = t1 = t2 = t3 = zero_tile(real(0))
    if not MANY_REGISTERS:
        for i in range(0, LANES, TILE):
            sums = t0
            for k in range(inner):
                sums = _add_planes(sums, a[k], j + i, load(a, k, 0, j), load(a, k, 1, j))
            store_tile(sums, total, i, 0)
        return
    for k in range(inner):
        re, im = load(a, k, 0, j), load(a, k, 1, j)
        t0, t1 = _add_planes(t0, a[k], j, re, im), _add_planes(t1, a[k], j + 4, re, im)
        t2, t3 = _add_planes(t2, a[k], j + 8, re, im), _add_planes(t3, a[k], j + 12, re, im)
    store_tile(t0, total, 0, 0)
    store_tile(t1, total, 4, 0)
    store_tile(t2, total, 8, 0)
    store_tile(t3, total, 12, 0)


@helper
def mirror(gram: Array) -> None:
    """Complete what `upper_gram` made."""
    square = scratch_like(real(0))
    for j in range(0, len(gram), LANES):
        for top in range(0, j, LANES):
            for plane in range(2):
                for i in range(LANES):
                    store(load(gram, top + i, plane, j) * (1 - 2 * plane), square, i, 0)
                transpose(square, square)
                for i in range(LANES):
                    store(load(square, i, 0), gram, j + i, plane, top)


@inlined
def _add_planes(sums: Tile, planes: Array, i: int, re: Vector, im: Vector) -> Tile:
    return add_row(add_row(sums, planes, 0, i, re + im), planes, 1, i, im - re)


@helper
def transpose(target: Array, source: Array) -> None:
    """Of 16 x 16 real numbers. `target` may be `source`."""
    spare = scratch_like(real(0))
    _unshuffle(spare, source)
    _unshuffle(target, spare)
    _unshuffle(spare, target)
    _unshuffle(target, spare)


@helper
def _unshuffle(target: Array, source: Array) -> None:
    for i in range(LANES // 2):
        halves = unzip(load(source, 2 * i, 0), load(source, 2 * i + 1, 0))
        store(real(halves), target, i, 0)
        store(imag(halves), target, i + LANES // 2, 0)


@helper
def apply(out: Array, a: Array, x: Array, lower: bool = False) -> None:
    """out = a x. `lower` says that `a` is zero above its diagonal."""
    started = scratch_like(load(x, 0))
    for top in range(0, a.shape[0], LANES):
        for i in range(top, top + LANES, TILE):
            s0 = s1 = s2 = s3 = zero_like(load(x, 0))
            for j in range(0, top + 1 if lower else x.shape[-1], LANES):
                s0 = add_product(s0, load(a, i, j), load(x, j))
                s1 = add_product(s1, load(a, i + 1, j), load(x, j))
                s2 = add_product(s2, load(a, i + 2, j), load(x, j))
                s3 = add_product(s3, load(a, i + 3, j), load(x, j))
            store(start_sums(s0, s1, s2, s3), started, (i - top) >> 2, 0)
        store(finish_sums(started), out, top)


@helper
def apply_adjoint(out: Array, a: Array, x: Array, lower: bool = False) -> None:
    """out = a^H x. `lower` says that `a` is zero above its diagonal."""
    for j in range(0, out.shape[-1], LANES):
        s0 = s1 = s2 = s3 = zero_like(load(x, 0))
        for i in range(j if lower else 0, a.shape[0], TILE):
            s0 = add_product(s0, conj(load(a, i, j)), spread(x, i))
            s1 = add_product(s1, conj(load(a, i + 1, j)), spread(x, i + 1))
            s2 = add_product(s2, conj(load(a, i + 2, j)), spread(x, i + 2))
            s3 = add_product(s3, conj(load(a, i + 3, j)), spread(x, i + 3))
        store((s0 + s1) + (s2 + s3), out, j)


@allocating
def powers(a: Array) -> Array:
    """|a|^2, entry by entry."""
    out = empty(HEAP, len(a), a.shape[-1])
    for i in range(len(a)):
        for j in range(0, a.shape[-1], LANES):
            store(power(load(a, i, j)), out, i, j)
    return out
