"""`evidence` and `solve` of `layers/channel/basis.py`, in modes that each stream's prior favours.

A mode is a shape over the symbols times a shape over a window's subcarriers. The Q shapes in time
are summed over first, with a subcarrier in each lane, and the R modes' Gram matrix follows.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.kernels.arrays import array_of, flat_of, planes_of
from unfolded_bp.kernels.linalg.by_lane import product_row, room
from unfolded_bp.kernels.linalg.cholesky import factorise
from unfolded_bp.kernels.linalg.products import (
    TILE,
    apply,
    apply_adjoint,
    fill,
    load_pair,
    one_tile,
    padded,
    store_tile,
)
from unfolded_bp.kernels.slot.rows import choose_rows, gather, new_places, room_for
from unfolded_bp.kernels.vector.lanes import lane_numbers, total
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, spread, store, zeros
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    add_product,
    choose,
    conj,
    imag,
    join,
    power,
    real,
    root,
)
from unfolded_bp.kernels.vector.threads import in_threads

_STREAM, _SHAPE, _FIRST_MODE = range(3)  # the rows of `shapes`


class Heard(NamedTuple):
    """Flat, from `[D, W, P, width, ...]`: P symbols of W windows."""

    y: Array
    x: Array
    weight: Array
    spread: Array  # or empty


class Prior(NamedTuple):
    time: Array  # [Kt, 2, P] the basis, padded with zeros to whole vectors
    frequency: Array  # [Kf, 2, width]
    in_time: Array  # [D, M, Kt, Kt] complex: the roots, whose columns are the shapes
    in_frequency: Array  # [D, M, Kf, Kf]
    counts: Array  # [D, M, Kt] how many of the first shapes in frequency go with each in time
    level: Array  # [D]
    symbols: int
    width: int


class Solved(NamedTuple):
    """Complex. A stream with fewer than R modes is filled up with some of no power."""

    root: Array  # [D, 1, M, K, R]
    mean: Array  # [D, W, M, R, N]
    covariance: Array  # [D, W, M, R, R]
    by_shift: Array  # [D, W, M, 2, Kt, Kt] `Posterior.moments` of each window
    by_delay: Array  # [D, W, M, 2, Kf, Kf]
    explained: Array  # [D, W] real: as in `solve`, times the level


def posterior_of(
    heard: tuple[Tensor, Tensor, Tensor, Tensor | None],
    basis: tuple[Complex[Tensor, "P Kt"], Complex[Tensor, "width Kf"]],
    roots: tuple[Complex[Tensor, "D M Kt Kt"], Complex[Tensor, "D M Kf Kf"]],
    counts: Int[Tensor, "D M Kt"],
    level: Float[Tensor, " D"],
) -> list[Tensor]:
    """The parts of `Solved`, with the last three summed over the windows."""
    (slots, windows, _, width, antennas), streams = heard[0].shape, counts.shape[1]
    given, kept = Heard(*map(flat_of, heard)), array_of(counts)
    kept[:, :, 0] = kept[:, :, 0].clip(1)
    shapes = planes_of(basis[0].T, -len(basis[0]) % LANES), planes_of(basis[1].T, -width % LANES)
    in_time, in_frequency = (each.contiguous().numpy(force=True) for each in roots)
    prior = Prior(*shapes, in_time, in_frequency, kept, flat_of(level), len(basis[0]), width)
    most, slow, early = int(kept.sum(-1).max()), *map(len, shapes)
    sizes = (most, antennas), (most, most), (2, slow, slow), (2, early, early)
    root = np.zeros((slots, 1, streams, slow * early, most), np.csingle)
    parts = [np.zeros((slots, windows, streams, *each), np.csingle) for each in sizes]
    parts.append(np.empty((slots, windows), np.float32))
    out = Solved(root, *parts)
    least = 1 + 2**12 // (streams * most) ** 2
    in_threads(
        lambda part: _solve(given, prior, out, part.start, part.stop), slots * windows, least
    )
    return [*map(torch.from_numpy, (*out[:3], *(each.sum(1) for each in out[3:])))]


@kernel
def _solve(heard: Heard, prior: Prior, out: Solved, first: int, stop: int) -> None:
    windows, streams, _, antennas = out.mean.shape[1:]
    shapes = np.empty((3, prior.counts[0].size + 1), np.int64)
    time = zeros(HEAP, streams, len(prior.time), 2, prior.time.shape[2])
    frequency = zeros(HEAP, streams, len(prior.frequency), 2, prior.frequency.shape[2])
    for window in range(first, stop):
        d, w = divmod(window, windows)
        count = _list_shapes(shapes, prior.counts[d])
        for m in range(streams if window == first or not w else 0):
            _set_shapes(time[m], prior.time, prior.in_time[d, m], len(prior.time))
            _set_shapes(
                frequency[m], prior.frequency, prior.in_frequency[d, m], prior.counts[d, m].max()
            )
            if not w:
                _write_root(
                    out.root[d, 0, m],
                    prior.in_time[d, m],
                    prior.in_frequency[d, m],
                    prior.counts[d, m],
                )
        by_subcarrier = _over_time(
            heard, prior, time, shapes, count, window, antennas, 1 / prior.level[d]
        )
        gram, matched = _over_band(by_subcarrier, frequency, shapes, count, antennas)
        size, width = shapes[_FIRST_MODE, count], len(gram)
        work, numbers = zeros(HEAP, width + 1, 2, 2 * width), zeros(HEAP, 2, width)
        pairs, tile = zeros(HEAP, 2, 2, width), zeros(HEAP, TILE, 2, LANES)
        fill(numbers[0], 1)
        factorise(work, gram, numbers[0], numbers[1], size)
        energy = _solve_means(matched, work[:width, :, width:], pairs, size, antennas)
        out.explained[d, w], start = energy * prior.level[d] / antennas, 0
        for m in range(streams):
            counts, covariance = prior.counts[d, m], out.covariance[d, w, m]
            kept = counts.sum()
            _write(out.mean[d, w, m], covariance, matched, work, tile, start, kept, size)
            moments = out.by_shift[d, w, m], out.by_delay[d, w, m]
            _add_moments(*moments, matched[start:], covariance, counts, antennas)
            start += kept


@helper
def _set_shapes(out: Array, basis: Array, root: Array, count: int) -> None:
    for shape in range(count):
        for at in range(0, basis.shape[2], LANES):
            value = join(0, 0)
            for k in range(len(basis)):
                weight = join(root[k, shape].real, root[k, shape].imag)
                value = add_product(value, weight, load(basis, k, at))
            store(value, out, shape, at)


@helper
def _write_root(root: Array, in_time: Array, in_frequency: Array, counts: Array) -> None:
    for u in range(len(in_time)):
        for j in range(len(in_frequency)):
            mode = 0
            for t in range(len(counts)):
                for k in range(counts[t]):
                    root[u * len(in_frequency) + j, mode] = in_time[u, t] * in_frequency[j, k]
                    mode += 1


@helper
def _solve_means(matched: Array, inverse: Array, pairs: Array, size: int, antennas: int) -> float:
    """In place of `matched`. Returns their power and that of the half solution."""
    half, own, energy = pairs[0], pairs[1], real(0)
    for n in range(antennas):
        for r in range(size):
            own[0, r], own[1, r] = matched[r, 0, n], matched[r, 1, n]
        apply(half, inverse, own, lower=True)
        apply_adjoint(own, inverse, half, lower=True)
        for j in range(0, len(inverse), LANES):
            energy += power(load(half, j)) + power(load(own, j))
        for r in range(size):
            matched[r, 0, n], matched[r, 1, n] = own[0, r], own[1, r]
    return total(energy)


@helper
def _add_moments(
    by_shift: Array, by_delay: Array, means: Array, covariance: Array, counts: Array, antennas: int
) -> None:
    """Over the pairs of modes that share a shape in time, or one in frequency."""
    first = 0
    for t in range(len(counts)):
        other = 0
        for u in range(len(counts)):
            for k in range(counts[t]):
                for j in range(counts[u]) if t == u else range(k, min(k + 1, counts[u])):
                    a, b, product = first + k, other + j, join(0, 0)
                    for n in range(0, antennas, LANES):
                        product = add_product(product, load(means, a, n), conj(load(means, b, n)))
                    found = complex(total(real(product)), total(imag(product)))
                    seen = antennas * ((a == b) - covariance[a, b])
                    if t == u:
                        by_delay[0, k, j] += found
                        by_delay[1, k, j] += seen
                    if j == k:
                        by_shift[0, t, u] += found
                        by_shift[1, t, u] += seen
            other += counts[u]
        first += counts[t]


@inlined
def _list_shapes(shapes: Array, counts: Array) -> int:
    count = shapes[_FIRST_MODE, 0] = 0
    for m in range(len(counts)):
        for t in range(counts.shape[1]):
            shapes[_STREAM, count], shapes[_SHAPE, count] = m, t
            shapes[_FIRST_MODE, count + 1] = shapes[_FIRST_MODE, count] + counts[m, t]
            count += counts[m, t] > 0
    return count


@allocating
def _over_time(
    heard: Heard,
    prior: Prior,
    time: Array,
    shapes: Array,
    count: int,
    window: int,
    antennas: int,
    gain: float,
) -> Array:
    """`[chunks, Q, 2, Q + N]` for 16 subcarriers each: the shapes' Gram matrix, and y matched."""
    streams, width, columns = len(time), prior.width, room(count + antennas)
    symbols = prior.symbols
    out, sent = (
        zeros(HEAP, padded(width) // LANES, count, 2, columns),
        zeros(HEAP, symbols, 2, columns),
    )
    y, x, weight, spreads = (
        room_for(2 * antennas),
        room_for(2 * streams),
        room_for(1),
        room_for(streams),
    )
    added, places, rows = (
        zeros(HEAP, symbols, streams * LANES),
        new_places(),
        np.empty(LANES, np.int64),
    )
    for chunk in range(len(out)):
        inside = width - chunk * LANES
        for s in range(symbols):
            choose_rows(rows, (window * symbols + s) * width + chunk * LANES, inside)
            gather(y, heard.y, rows, 2 * antennas, places)
            gather(x, heard.x, rows, 2 * streams, places)
            gather(weight, heard.weight, rows, 1, places)
            own = choose(inside - lane_numbers(), load(weight, 0) * gain, 0)
            factor = root(own)
            for q in range(count):
                m = shapes[_STREAM, q]
                shape = spread(time, m, shapes[_SHAPE, q], s)
                store(load_pair(x, m * PAIR) * factor * shape, sent, s, q * LANES)
            for n in range(antennas):
                store(load_pair(y, n * PAIR) * factor, sent, s, (count + n) * LANES)
            if len(heard.spread):
                gather(spreads, heard.spread, rows, streams, places)
                for at in range(0, streams * LANES, LANES):
                    store(load(spreads, at) * own, added, s, at)
        for q in range(count):
            product_row(out[chunk], sent, q, sent, symbols, q, count + antennas)
            m, other = shapes[_STREAM, q], q
            while len(heard.spread) and other < count and shapes[_STREAM, other] == m:
                entry = load(out, chunk, q, other * LANES)
                for s in range(symbols):
                    pair = conj(spread(time, m, shapes[_SHAPE, q], s)) * spread(
                        time, m, shapes[_SHAPE, other], s
                    )
                    entry += pair * load(added, s, m * LANES)
                store(entry, out, chunk, q, other * LANES)
                other += 1
    return out


@allocating
def _over_band(
    by_subcarrier: Array, frequency: Array, shapes: Array, count: int, antennas: int
) -> tuple[Array, Array]:
    """The upper triangle of the modes' Gram matrix, and `[R, 2, N]` of y matched to them."""
    size, band = padded(max(1, shapes[_FIRST_MODE, count])), frequency.shape[3]
    gram, matched = zeros(HEAP, size, 2, size), zeros(HEAP, size, 2, antennas)
    others, heard, own = (
        zeros(HEAP, size, 2, band),
        zeros(HEAP, padded(antennas), 2, band),
        zeros(HEAP, 2, band),
    )
    for q in range(count):
        for chunk in range(len(by_subcarrier)):
            at = chunk * LANES
            for other in range(q, count):
                entry, first = (
                    load(by_subcarrier, chunk, q, other * LANES),
                    shapes[_FIRST_MODE, other],
                )
                for r in range(first, shapes[_FIRST_MODE, other + 1]):
                    store(
                        entry * load(frequency, shapes[_STREAM, other], r - first, at),
                        others,
                        r,
                        at,
                    )
            for n in range(antennas):
                store(load(by_subcarrier, chunk, q, (count + n) * LANES), heard, n, at)
        for r in range(shapes[_FIRST_MODE, q], shapes[_FIRST_MODE, q + 1]):
            for at in range(0, band, LANES):
                store(
                    conj(load(frequency, shapes[_STREAM, q], r - shapes[_FIRST_MODE, q], at)),
                    own,
                    at,
                )
            apply(gram[r, :, r & -LANES :], others[r & -LANES :], own)
            apply(matched[r], heard, own)
    return gram, matched


@helper
def _write(
    mean: Array,
    covariance: Array,
    means: Array,
    work: Array,
    tile: Array,
    start: int,
    kept: int,
    size: int,
) -> None:
    """One stream's share. Its covariance is a block of L^-H L^-1."""
    first = work.shape[2] // 2 + start
    for i in range(len(mean)):
        covariance[i, i] = 1
    for i in range(kept):
        for n in range(mean.shape[1]):
            mean[i, n] = complex(means[start + i, 0, n], means[start + i, 1, n])
    for i in range(0, kept, TILE):
        for j in range(0, kept, LANES):
            store_tile(
                one_tile(work, first + i, work, first + j, start + max(i, j), size), tile, 0, 0
            )
            for row in range(min(TILE, kept - i)):
                for k in range(min(LANES, kept - j)):
                    covariance[i + row, j + k] = complex(tile[row, 0, k], tile[row, 1, k])
