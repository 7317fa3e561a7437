"""The kernel for `layers/mf_gabp.py`.

All that belongs to one beam and 16 users lies together in one record, and the records lie in the
order in which they are visited, so that a layer reads memory in one stream.

A message (25) is |xi|^2 x + conj(xi) (r - xi x). Up to 16 beams first get the left term, while
their sums xi x are formed, and then the right one.
"""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import (
    LOG2_E,
    QPSK_SLOPE,
    Levels,
    complex_moments,
    exp2,
    qam16_mean,
    qpsk_fraction,
    shape_terms,
    shaped,
    within_reach,
)
from unfolded_bp.kernels.linalg.products import fill, load_pair, padded, store_pair
from unfolded_bp.kernels.problem import TINY, Problem, fetch_ahead, replicas
from unfolded_bp.kernels.vector import lanes
from unfolded_bp.kernels.vector.memory import (
    Array,
    empty,
    load,
    prefetch,
    scratch_like,
    spread,
    store,
    zeros,
)
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    Vector,
    add_product,
    conj,
    imag,
    join,
    larger,
    power,
    real,
    smaller,
)
from unfolded_bp.kernels.vector.sums import row_sums

# The gain includes sigma. A layer visits `visits` sets, from `first_set` on.
COLUMNS = ("gain", "shape", "damping", "first_set", "visits", "sets", "scaled", "most_error")
GAIN, SHAPE, DAMPING, FIRST_SET, VISITS, SETS, SCALED, MOST_ERROR = range(len(COLUMNS))
# Offsets in a record. WEIGHT is the scale of the extrinsic belief for f3, its precision for f2.
XI, BETA, WEIGHT, RECORD = 0, 2 * LANES, 4 * LANES, 5 * LANES
_AHEAD = 2  # records that the loop for QPSK reads past the one that it finishes
_CACHED_FLOATS, _FETCHED_AHEAD = 2**17, 24  # records beyond the L2 cache are prefetched
_LARGEST_QAM16_GAIN = 4.0  # what `qam16_mean` has the range for


class State(NamedTuple):
    """One vector's messages. A row is a beam in use, and a pair is 16 users' two planes."""

    edges: Array  # a record for each row and each 16 users
    gamma: Array  # pairs, followed by the first `_AHEAD` of them again
    sums: Array  # [sets, pairs] of beta over each set
    r: Array  # [2, rows + 16]
    residual: Array  # [2, rows + 16]
    blocks: int  # pairs in a row


def run(problem: Problem, table: Array) -> int:
    beams, starts = _beam_sets(problem, int(table[0, SETS]))
    rows, blocks = len(beams), padded(problem.users) // LANES
    pairs = zeros(problem.arena, len(starts), (blocks + _AHEAD) * PAIR)
    by_row = zeros(problem.arena, 2, 2, rows + LANES)
    edges = empty(problem.arena, (rows * blocks + _AHEAD) * RECORD)
    by_user = zeros(problem.arena, 2, 2, problem.users)
    state = State(edges, pairs[0], pairs[1:], by_row[0], by_row[1], blocks)
    energy, overlap, x = by_user[0, 0], by_user[0, 1], by_user[1]
    fill(edges[rows * blocks * RECORD :], 0.0)
    _add_energy(energy, overlap, problem.xi, beams)
    for t in range(len(problem.r)):
        q, p = problem.q[t], problem.p[t]
        for row in range(rows):
            state.r[0, row] = problem.r[t, 0, beams[row]]
            state.r[1, row] = problem.r[t, 1, beams[row]]
        replicas(x, q, p, table[0, GAIN], table[0, SHAPE], problem.levels)
        _layers(state, problem, table, beams, starts, energy, x, t == 0)
        _output(q, p, state, by_user[0], rows if problem.last else 0, problem.n0, table[0])
    return 1


@allocating
def _beam_sets(problem: Problem, sets: int) -> tuple[Array, Array]:
    """The beams in use, set after set, and where each set starts."""
    used = zeros(problem.arena, problem.antennas)
    for g in range(len(problem.beams)):
        for b in range(problem.beams.shape[1]):
            used[np.uintp(problem.beams[g, b])] = 1.0
    room = np.empty(sets + 1 + problem.antennas, np.int64)
    starts, beams = room[: sets + 1], room[sets + 1 :]
    count = starts[0] = 0
    for j in range(sets):
        for n in range(j, problem.antennas, sets):
            beams[count] = n
            count += int(used[n])
        starts[j + 1] = count
    return beams[:count], starts


@helper
def _add_energy(energy: Array, overlap: Array, xi: Array, beams: Array) -> None:
    """Each user's power over the beams, and that power times the other users'."""
    for row in range(len(beams)):
        in_beam = real(0)
        for j in range(0, len(energy), LANES):
            in_beam += power(load(xi, beams[row], j))
        everyone = lanes.total(in_beam)
        for j in range(0, len(energy), LANES):
            own = power(load(xi, beams[row], j))
            store(load(energy, j) + own, energy, j)
            store(load(overlap, j) + own * (everyone - own), overlap, j)


@helper
def _layers(
    state: State,
    problem: Problem,
    table: Array,
    beams: Array,
    starts: Array,
    energy: Array,
    x: Array,
    new_channel: bool,
) -> None:
    partial, levels, chunks = scratch_like(join(0, 0)), problem.levels, 0
    for k in range(len(table)):
        layer = table[k]
        first, visits = (int(layer[FIRST_SET]), int(layer[VISITS])) if k else (0, len(state.sums))
        for visited in range(first, first + visits):
            fill(state.sums[visited], 0.0)
            for top in range(starts[visited], starts[visited + 1], LANES):
                count = min(LANES, starts[visited + 1] - top)
                fetch_ahead(problem.upcoming, 2 * chunks)
                if k == 0:
                    if new_channel:
                        _lay_out(state, problem, beams, energy, top, count, layer[SCALED] != 0)
                    _cancel_first(state, partial, top, count, x)
                elif levels.positive == 1 and layer[SCALED]:
                    _cancel_qpsk(state, partial, top, count, layer, levels)
                else:
                    _cancel(state, partial, top, count, layer, problem.n0, levels)
                fetch_ahead(problem.upcoming, 2 * chunks + 1)
                _match(state, partial, visited, top, count, layer[DAMPING])
                chunks += 1
            if k or visited == visits - 1:
                _add_sets(state)


@helper
def _lay_out(
    state: State, problem: Problem, beams: Array, energy: Array, top: int, count: int, scaled: bool
) -> None:
    at, unit = top * state.blocks * RECORD, real(1 / (2 * problem.levels.half_spacing**2))
    for row in range(top, top + count):
        following = beams[min(row + 1, len(beams) - 1)]
        for j in range(0, len(energy), LANES):
            if len(state.edges) > _CACHED_FLOATS:
                _fetch_record(state.edges, at + _FETCHED_AHEAD * RECORD)
                prefetch(problem.xi[following, 0], j)
                prefetch(problem.xi[following, 1], j)
            xi, total = load(problem.xi, beams[row], j), load(energy, j)
            others = larger(total - power(xi), 1e-6 * total) + TINY  # (30)
            store_pair(xi, state.edges, at + XI)
            store(unit / others if scaled else others, state.edges, at + WEIGHT)
            at += RECORD


@helper
def _cancel_first(state: State, partial: Array, top: int, count: int, x: Array) -> None:
    """`_cancel` with the same replicas for every beam, and no old messages."""
    at = top * state.blocks * RECORD
    for u in range(count):
        total = join(0, 0)
        for j in range(0, x.shape[-1], LANES):
            xi, replica = load_pair(state.edges, at + XI), load(x, j)
            store_pair(power(xi) * replica, state.edges, at + BETA)
            total = add_product(total, xi, replica)
            at += RECORD
        store(total, partial, u, 0)


@helper
def _cancel(
    state: State, partial: Array, top: int, count: int, layer: Array, n0: float, levels: Levels
) -> None:
    """Eq. (27), then f3 (29) or f2 (28), for up to 16 rows. `partial` gets xi x, lane by lane."""
    scaled, damping = layer[SCALED] != 0, layer[DAMPING]
    is_simple = scaled and levels.positive == 2 and layer[GAIN] <= _LARGEST_QAM16_GAIN
    slope = 4 * levels.half_spacing * LOG2_E if is_simple else 1.0 if scaled else 1 / n0
    gain, outer = real(layer[GAIN] * slope), exp2(real(-4 * LOG2_E * layer[GAIN]))
    f3_precision = real(layer[GAIN] / (2 * levels.half_spacing**2))
    linear, cubic = shape_terms(layer[SHAPE], levels)
    at, is_shaped = top * state.blocks * RECORD, layer[SHAPE] != 0
    for u in range(count):
        total = join(0, 0)
        for j in range(0, state.blocks * PAIR, PAIR):
            weight = gain * load(state.edges, at + WEIGHT)
            scale, p = (weight, f3_precision) if scaled else (gain, weight)
            q = (load_pair(state.gamma, j) - load_pair(state.edges, at + BETA)) * scale
            if is_simple:
                x = join(qam16_mean(real(q), outer), qam16_mean(imag(q), outer))
            else:
                x = complex_moments(q, join(p, p), levels)[0]
            x = shaped(x, linear, cubic) if is_shaped else x
            total = _take_replica(total, state.edges, at, x, damping)
            at += RECORD
        store(total, partial, u, 0)


@helper
def _cancel_qpsk(
    state: State, partial: Array, top: int, count: int, layer: Array, levels: Levels
) -> None:
    """`_cancel` for f3 on QPSK. Three records are under way at once, to hide tanh's latency."""
    gain, damping = real(layer[GAIN] * QPSK_SLOPE), layer[DAMPING]
    linear, cubic = shape_terms(layer[SHAPE], levels)
    at, is_shaped = top * state.blocks * RECORD, layer[SHAPE] != 0
    is_large = len(state.edges) > _CACHED_FLOATS
    above, inverse = qpsk_fraction(_evidence(state, at, np.intp(0), gain))
    q = _evidence(state, at + RECORD, np.intp(PAIR), gain)
    for u in range(count):
        total = join(0, 0)
        for j in range(0, state.blocks * PAIR, PAIR):
            if is_large:
                _fetch_record(state.edges, at + _FETCHED_AHEAD * RECORD)
            x = above * inverse
            above, inverse = qpsk_fraction(q)
            q = _evidence(state, at + _AHEAD * RECORD, j + _AHEAD * PAIR, gain)
            x = shaped(x, linear, cubic) if is_shaped else x
            total = _take_replica(total, state.edges, at, x, damping)
            at += RECORD
        store(total, partial, u, 0)


@inlined
def _fetch_record(edges: Array, at: int) -> None:
    prefetch(edges, at)
    prefetch(edges, at + LANES)
    prefetch(edges, at + 2 * LANES)
    prefetch(edges, at + 3 * LANES)
    prefetch(edges, at + 4 * LANES)


@inlined
def _evidence(state: State, at: int, j: int, gain: Vector) -> Vector:
    extrinsic = load_pair(state.gamma, j) - load_pair(state.edges, at + BETA)
    return within_reach(extrinsic * (gain * load(state.edges, at + WEIGHT)))


@inlined
def _take_replica(total: Vector, edges: Array, at: int, x: Vector, damping: float) -> Vector:
    """Start an edge's new message, and add its xi x to `total`."""
    xi = load_pair(edges, at + XI)
    if damping == 0:
        store_pair(power(xi) * x, edges, at + BETA)
    else:
        kept = load_pair(edges, at + BETA) * damping
        store_pair(add_product(kept, power(xi) * (np.float32(1) - damping), x), edges, at + BETA)
    return add_product(total, xi, x)


@helper
def _match(
    state: State, partial: Array, visited: int, top: int, count: int, damping: float
) -> None:
    """Eq. (24) and (25) for up to 16 rows: their residuals, and the rest of their messages."""
    edges, blocks = state.edges, state.blocks
    for u in range(count, LANES):
        store(0, partial, u, 0)
    # The lanes past `count` belong to the next set, and keep their residuals.
    fresh, kept = load(state.r, top) - row_sums(partial), load(state.residual, top + count)
    store(fresh, state.residual, top)
    store(kept, state.residual, top + count)
    store(fresh * (1 - damping), partial, 0, 0)
    for block in range(blocks):
        at, total = (top * blocks + block) * RECORD, load_pair(state.sums[visited], block * PAIR)
        for u in range(count):
            xi, started = load_pair(edges, at + XI), load_pair(edges, at + BETA)
            beta = add_product(started, conj(xi), spread(partial, 0, u))
            store_pair(beta, edges, at + BETA)
            total += beta
            at += blocks * RECORD
        store_pair(total, state.sums[visited], block * PAIR)


@helper
def _add_sets(state: State) -> None:
    """Eq. (26)."""
    width = state.blocks * PAIR
    for j in range(0, width, PAIR):
        total = join(0, 0)
        for each in range(len(state.sums)):
            total += load_pair(state.sums[each], j)
        store_pair(total, state.gamma, j)
    for j in range(0, _AHEAD * PAIR, PAIR):
        store_pair(load_pair(state.gamma, j), state.gamma, width + j)


@helper
def _output(
    q: Array, p: Array, state: State, sums: Array, rows: int, n0: float, layer: Array
) -> None:
    """gamma as evidence, with the residual power of `rows` rows counted as noise."""
    at, energy, overlap = 0, sums[0], sums[1]
    fill(p[0], 0.0)
    for row in range(rows):
        residual_power = power(spread(state.residual, row))
        for j in range(0, len(energy), LANES):
            store(load(p, 0, j) + power(load_pair(state.edges, at + XI)) * residual_power, p, 0, j)
            at += RECORD
    for j in range(0, len(energy), LANES):
        own = load(energy, j)
        most = (load(overlap, j) / (own + TINY) + n0) * layer[MOST_ERROR]
        scale = 1 / larger(smaller(load(p, 0, j) / (own + TINY), most), n0)
        store(load_pair(state.gamma, 2 * j) * scale, q, j)
        store(join(own, own) * scale, p, j)
