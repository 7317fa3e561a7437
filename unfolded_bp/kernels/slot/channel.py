"""`Basis.channel`: from each window's posterior to the channel and its error in each element."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.arrays import array_of, flat_of, new, planes_of
from unfolded_bp.kernels.linalg.products import TILE, load_pair, store_pair, store_tile, zero_tile
from unfolded_bp.kernels.slot.rows import choose_rows, gather, new_places, room_for, scatter
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, spread, store, zeros
from unfolded_bp.kernels.vector.runtime import helper, inlined, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    Vector,
    add_product,
    conj,
    join,
    larger,
    real,
)
from unfolded_bp.kernels.vector.threads import in_threads


class Expansion(NamedTuple):
    """The posterior's R modes, with complex numbers as pairs on the last axis, and the basis."""

    root: Array  # [D, #W, M, K, R]
    mean: Array  # [D, W, M, R, N]
    covariance: Array  # [D, W, M, R, R]
    time: Array  # [S, 2, Kt]
    frequency: Array  # [Kf, 2, width], with spare columns
    bounds: Array  # [W, 3] as `Windows` has them
    ramp: Array  # [D, S, F, M] flat, or empty


def channel_of(
    posterior: tuple[Tensor, Tensor, Tensor],
    time: Complex[Tensor, "S Kt"],
    frequency: Complex[Tensor, "width Kf"],
    bounds: list[tuple[int, int, int]],
    ramp: Complex[Tensor, "D S F M"] | None,
) -> tuple[Complex[Tensor, "D S F N M"], Float[Tensor, "D S F M"]]:
    root, mean, covariance = map(array_of, posterior)
    slots, windows, streams, _, antennas = posterior[1].shape
    basis = planes_of(time), planes_of(frequency.T, LANES), np.array(bounds)
    given = Expansion(root, mean, covariance, *basis, flat_of(ramp))
    grid = slots, len(time), bounds[-1][2]
    h, error = new(*grid, antennas, streams, is_complex=True), new(*grid, streams)
    out, least = (flat_of(h), flat_of(error)), 1 + 2**5 // (antennas * streams)
    in_threads(lambda part: _expand(given, *out, part.start, part.stop), slots * windows, least)
    return h, error


@kernel
def _expand(given: Expansion, h: Array, error: Array, first: int, stop: int) -> None:
    (windows, streams, modes), antennas = given.mean.shape[1:4], given.mean.shape[4] // 2
    symbols, shapes, subcarriers = len(given.time), given.time.shape[2], given.bounds[-1, 2]
    width, places, rows = 2 * antennas * streams, new_places(), np.empty(LANES, np.int64)
    band = zeros(HEAP, streams, shapes, antennas + TILE, 2, LANES)
    spreads = zeros(HEAP, streams, shapes, shapes, 2, LANES)
    work = zeros(HEAP, shapes + 1, modes + TILE, 2, LANES)
    own, errors, ramp = room_for(width), room_for(streams), room_for(2 * streams)
    spare, kept = room_for(width), np.empty(streams, np.int64)
    for window in range(first, stop):
        d, w = divmod(window, windows)
        root = given.root[d, min(w, given.root.shape[1] - 1)]
        for m in range(streams):
            kept[m] = _modes_in_use(root[m])
        for f in range(given.bounds[w, 1], given.bounds[w, 2], LANES):
            count, frequency = min(LANES, given.bounds[w, 2] - f), given.frequency
            for m in range(streams):
                mean, covariance = given.mean[d, w, m], given.covariance[d, w, m]
                posterior = root[m], mean[: kept[m]], covariance[: kept[m]]
                _over_band(band[m], spreads[m], work, *posterior, frequency, f - given.bounds[w, 0])
            for s in range(symbols):
                element = (d * symbols + s) * subcarriers + f
                if len(given.ramp):
                    choose_rows(rows, element, count)
                    gather(ramp, given.ramp, rows, 2 * streams, places)
                _in_symbol(own, errors, band, spreads, ramp, given, s)
                scatter(h, element, count, own, width, places, spare)
                scatter(error, element, count, errors, streams, places, spare)


@helper
def _over_band(
    band: Array,
    spreads: Array,
    work: Array,
    root: Array,
    mean: Array,
    covariance: Array,
    frequency: Array,
    f: int,
) -> None:
    """For each shape in time: a stream's channel, and its errors' covariance with the others'."""
    size, weighted, modes = len(frequency), work[len(band)], len(mean)
    for t in range(len(band)):
        _mix(work[t], frequency, f, root[t * size : (t + 1) * size], modes)
        _mix(band[t], work[t], 0, mean, mean.shape[1] // 2)
        _mix(weighted, work[t], 0, covariance, modes)
        for u in range(t + 1):
            both = join(0, 0)
            for r in range(modes):
                both = add_product(both, load(weighted, r, 0), conj(load(work, u, r, 0)))
            store(both * (1 + (u < t)), spreads, t, u, 0)


@helper
def _mix(out: Array, vectors: Array, at: int, matrix: Array, columns: int) -> None:
    """Row c of `out` is the sum of the rows of `vectors`, weighted by column c of the matrix."""
    last = columns - 1
    for c in range(0, last + 1, TILE):
        s0, s1, s2, s3 = zero_tile(join(0, 0))
        c1, c2, c3 = min(c + 1, last), min(c + 2, last), min(c + 3, last)
        for k in range(len(matrix)):
            row = load(vectors, k, at)
            s0, s1 = (
                add_product(s0, _entry(matrix, k, c), row),
                add_product(s1, _entry(matrix, k, c1), row),
            )
            s2, s3 = (
                add_product(s2, _entry(matrix, k, c2), row),
                add_product(s3, _entry(matrix, k, c3), row),
            )
        store_tile((s0, s1, s2, s3), out, c, 0)


@inlined
def _modes_in_use(root: Array) -> int:
    """Without those at the end that have no power."""
    last = 0
    for row in range(len(root)):
        for column in range(root.shape[1] - 1, last, -1):
            if root[row, np.uintp(column)]:
                last = column
                break
    return last // 2 + 1


@inlined
def _entry(matrix: Array, row: int, column: int) -> Vector:
    return join(spread(matrix, row, 2 * column), spread(matrix, row, 2 * column + 1))


@helper
def _in_symbol(
    h: Array, errors: Array, band: Array, spreads: Array, ramp: Array, given: Expansion, s: int
) -> None:
    (streams, shapes), antennas = band.shape[:2], band.shape[2] - TILE
    for m in range(streams):
        turn, error = load_pair(ramp, m * PAIR) if len(given.ramp) else join(1, 0), real(0)
        for n in range(0, antennas, 2):
            first = second = join(0, 0)
            for t in range(shapes):
                first = add_product(first, spread(given.time, s, t), load(band, m, t, n, 0))
                second = add_product(second, spread(given.time, s, t), load(band, m, t, n + 1, 0))
            store_pair(second * turn, h, (min(n + 1, antennas - 1) * streams + m) * PAIR)
            store_pair(first * turn, h, (n * streams + m) * PAIR)
        for t in range(shapes):
            for u in range(t + 1):
                pair = spread(given.time, s, t) * conj(spread(given.time, s, u))
                error += real(pair * load(spreads, m, t, u, 0))
        store(larger(error, 0), errors, m * LANES)
