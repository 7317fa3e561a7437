"""The kernel for `layers/mf_gabp.py`.

All that belongs to one beam and 16 users lies together in one record, and the records lie in the
order in which they are visited, so that a layer reads memory in one stream.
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
    qpsk_mean,
    shape_terms,
    shaped,
    within_reach,
)
from unfolded_bp.kernels.linalg import padded
from unfolded_bp.kernels.memory import (
    Array,
    empty,
    load,
    row_sums,
    scratch_like,
    spread,
    store,
    zeros,
)
from unfolded_bp.kernels.problem import TINY, Problem, replicas
from unfolded_bp.kernels.runtime import allocating, helper, inlined
from unfolded_bp.kernels.simd import (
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
    zero_like,
)

# The table's columns. GAIN includes sigma. A layer visits VISITS sets, from FIRST_SET on.
GAIN, SHAPE, DAMPING, FIRST_SET, VISITS, SETS, SCALED = range(7)
# Offsets in a record. WEIGHT is the scale of the extrinsic belief for f3, its precision for f2.
XI, BETA, WEIGHT, RECORD = 0, 2 * LANES, 4 * LANES, 5 * LANES
_LARGEST_QAM16_GAIN = 4.0  # what `qam16_mean` has the range for


class State(NamedTuple):
    """One vector's messages, in flat arrays. A row is a beam in use."""

    edges: Array  # a record for each row and each 16 users
    gamma: Array  # a pair for each 16 users
    fixed_gamma: Array  # gamma as it was when the visit of a set began
    x: Array  # the replicas of up to 16 rows
    r: Array  # [2, rows + 16]
    residual: Array  # [2, rows + 16]


def run(problem: Problem, table: Array) -> int:
    beams, starts = _beam_sets(problem, int(table[0, SETS]))
    rows, blocks = len(beams), padded(problem.users) // LANES
    state = State(
        empty(rows * blocks * RECORD),
        zeros(blocks * PAIR),
        zeros(blocks * PAIR),
        empty(LANES * blocks * PAIR),
        zeros(2, rows + LANES),
        zeros(2, rows + LANES),
    )
    energy, x = zeros(problem.users), zeros(2, problem.users)
    _lay_out(state.edges, energy, problem.xi, beams, table[0, SCALED] != 0, problem.levels)
    for t in range(len(problem.r)):
        q, p = problem.q[t], problem.p[t]
        for row in range(rows):
            state.r[0, row] = problem.r[t, 0, beams[row]]
            state.r[1, row] = problem.r[t, 1, beams[row]]
        replicas(x, q, p, table[0, GAIN], table[0, SHAPE], problem.levels)
        _first_layer(state, x, rows)
        _later_layers(state, starts, table, problem.n0, problem.levels)
        _output(q, p, state, energy, rows if problem.last else 0, problem.n0)
    return 1


@allocating
def _beam_sets(problem: Problem, sets: int) -> tuple[Array, Array]:
    """The beams in use, set after set, and where each set starts."""
    used = zeros(problem.antennas)
    for g in range(len(problem.beams)):
        for beam in problem.beams[g]:
            used[beam] = 1.0
    beams, starts = np.empty(problem.antennas, np.int64), np.empty(sets + 1, np.int64)
    count = starts[0] = 0
    for j in range(sets):
        for n in range(j, problem.antennas, sets):
            beams[count] = n
            count += int(used[n])
        starts[j + 1] = count
    return beams[:count], starts


@inlined
def _get(flat: Array, at: int) -> Vector:
    return join(load(flat, at), load(flat, at + LANES))


@inlined
def _put(value: Vector, flat: Array, at: int) -> None:
    store(real(value), flat, at)
    store(imag(value), flat, at + LANES)


@helper
def _lay_out(
    edges: Array, energy: Array, xi: Array, beams: Array, scaled: bool, levels: Levels
) -> None:
    at = 0
    for beam in beams:
        for j in range(0, len(energy), LANES):
            _put(load(xi, beam, j), edges, at + XI)
            store(load(energy, j) + power(load(xi, beam, j)), energy, j)
            at += RECORD
    at, unit = 0, real(1 / (2 * levels.half_spacing**2))
    for _ in range(len(beams)):
        for j in range(0, len(energy), LANES):
            total = load(energy, j)
            others = larger(total - power(_get(edges, at + XI)), 1e-6 * total) + TINY  # (30)
            store(unit / others if scaled else others, edges, at + WEIGHT)
            at += RECORD


@helper
def _first_layer(state: State, x: Array, rows: int) -> None:
    blocks, zero = len(state.gamma) // PAIR, zero_like(load(x, 0))
    partial = scratch_like(zero)
    for block in range(blocks):
        _put(zero, state.gamma, block * PAIR)
        for u in range(LANES):
            _put(load(x, block * LANES), state.x, (u * blocks + block) * PAIR)
    for top in range(0, rows, LANES):
        count, at = min(LANES, rows - top), top * blocks * RECORD
        for u in range(count):
            total = zero
            for block in range(blocks):
                total = add_product(total, _get(state.edges, at + XI), load(x, block * LANES))
                _put(zero, state.edges, at + BETA)
                at += RECORD
            store(total, partial, u, 0)
        _match(state, partial, top, count, 0.0)


@helper
def _later_layers(state: State, starts: Array, table: Array, n0: float, levels: Levels) -> None:
    partial = scratch_like(load(state.r, 0))
    for k in range(1, len(table)):
        first = int(table[k, FIRST_SET])
        for visited in range(first, first + int(table[k, VISITS])):
            for at in range(0, len(state.gamma), LANES):
                store(load(state.gamma, at), state.fixed_gamma, at)
            for top in range(starts[visited], starts[visited + 1], LANES):
                count = min(LANES, starts[visited + 1] - top)
                is_simple = levels.positive == 1 or (
                    levels.positive == 2 and table[k, GAIN] <= _LARGEST_QAM16_GAIN
                )
                if is_simple and table[k, SCALED]:
                    _replicas_f3(state, partial, top, count, table[k], levels)
                else:
                    _replicas(state, partial, top, count, table[k], n0, levels)
                _match(state, partial, top, count, table[k, DAMPING])


@inlined
def _replicas_f3(
    state: State, partial: Array, top: int, count: int, layer: Array, levels: Levels
) -> None:
    """`_replicas` for f3 on QPSK or 16-QAM, in short loops, whose iterations a core can overlap."""
    edges, gamma, x, width = state.edges, state.fixed_gamma, state.x, len(state.gamma)
    is_qpsk = levels.positive == 1
    slope = QPSK_SLOPE if is_qpsk else 4 * levels.half_spacing * LOG2_E
    gain, start = real(layer[GAIN] * slope), top * (width // PAIR) * RECORD
    at = start
    for u in range(count):
        for j in range(0, width, PAIR):
            q = (_get(gamma, j) - _get(edges, at + BETA)) * (gain * load(edges, at + WEIGHT))
            _put(within_reach(q) if is_qpsk else q, x, u * width + j)
            at += RECORD
    if is_qpsk:
        for j in range(0, count * width, PAIR):
            _put(qpsk_mean(_get(x, j)), x, j)
    else:
        outer = exp2(real(-4 * LOG2_E * layer[GAIN]))
        for j in range(0, count * width, LANES):
            store(qam16_mean(load(x, j), outer), x, j)
    if layer[SHAPE] != 0:
        linear, cubic = shape_terms(layer[SHAPE], levels)
        for j in range(0, count * width, PAIR):
            _put(shaped(_get(x, j), linear, cubic), x, j)
    at = start
    for u in range(count):
        total = join(0, 0)
        for j in range(u * width, (u + 1) * width, PAIR):
            total = add_product(total, _get(edges, at + XI), _get(x, j))
            at += RECORD
        store(total, partial, u, 0)


@inlined
def _replicas(
    state: State, partial: Array, top: int, count: int, layer: Array, n0: float, levels: Levels
) -> None:
    """Eq. (27), then f3 (29) or f2 (28), for up to 16 rows. `partial` gets xi x, lane by lane."""
    edges, gamma, width = state.edges, state.fixed_gamma, len(state.gamma)
    scaled = layer[SCALED] != 0
    gain = real(layer[GAIN] / (1.0 if scaled else n0))
    f3_precision = real(layer[GAIN] / (2 * levels.half_spacing**2))
    linear, cubic = shape_terms(layer[SHAPE], levels)
    at = top * (width // PAIR) * RECORD
    for u in range(count):
        total = join(0, 0)
        for j in range(0, width, PAIR):
            weight = gain * load(edges, at + WEIGHT)
            scale, p = (weight, f3_precision) if scaled else (gain, weight)
            q = (_get(gamma, j) - _get(edges, at + BETA)) * scale
            x = shaped(complex_moments(q, join(p, p), levels)[0], linear, cubic)
            _put(x, state.x, u * width + j)
            total = add_product(total, _get(edges, at + XI), x)
            at += RECORD
        store(total, partial, u, 0)


@inlined
def _match(state: State, partial: Array, top: int, count: int, damping: float) -> None:
    """Eq. (24)-(26) for up to 16 rows: their residuals, new messages, and gamma."""
    edges, width = state.edges, len(state.gamma)
    blocks, step = width // PAIR, real(1 - damping)
    for u in range(count, LANES):
        store(0, partial, u, 0)
    # The lanes past `count` belong to the next set, and keep their residuals.
    fresh, kept = load(state.r, top) - row_sums(partial), load(state.residual, top + count)
    store(fresh, state.residual, top)
    store(kept, state.residual, top + count)
    for block in range(blocks):
        at, total = (top * blocks + block) * RECORD, join(0, 0)
        for u in range(count):
            xi, old = _get(edges, at + XI), _get(edges, at + BETA)
            own = power(xi) * _get(state.x, u * width + block * PAIR)
            change = add_product(own - old, conj(xi), spread(state.residual, top + u))
            _put(old + step * change, edges, at + BETA)
            total += change
            at += blocks * RECORD
        _put(_get(state.gamma, block * PAIR) + step * total, state.gamma, block * PAIR)


@helper
def _output(q: Array, p: Array, state: State, energy: Array, rows: int, n0: float) -> None:
    """gamma as evidence, with the residual power of `rows` rows counted as noise."""
    blocks = len(energy) // LANES
    for block in range(blocks):
        own, heard = load(energy, block * LANES), real(0)
        for row in range(rows):
            xi = _get(state.edges, (row * blocks + block) * RECORD + XI)
            heard += power(xi) * power(spread(state.residual, row))
        scale = 1 / larger(heard / (own + TINY), n0)
        store(_get(state.gamma, block * PAIR) * scale, q, block * LANES)
        store(join(own, own) * scale, p, block * LANES)
