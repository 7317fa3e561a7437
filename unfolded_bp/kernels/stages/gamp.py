"""The kernel for `layers/gamp.py`. Each layer reads the channel once, 16 beams at a time."""

import math
from typing import NamedTuple

from unfolded_bp.kernels.activation import complex_moments, log
from unfolded_bp.kernels.linalg.products import TILE, fill, load_pair, padded, store_pair
from unfolded_bp.kernels.problem import TINY, Problem, fetch_ahead
from unfolded_bp.kernels.vector.lanes import total
from unfolded_bp.kernels.vector.memory import Array, empty, load, scratch_like, spread, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    choose,
    conj,
    join,
    power,
    real,
    smaller,
)
from unfolded_bp.kernels.vector.sums import finish_sums, start_sums

COLUMNS = (
    "interference",
    "onsager",
    "damping",
    "replica_damping",
    "gain",
    "ceiling",
    "noise_floor",
    "anchor",
    "idle_share",
    "dominant",
)
INTERFERENCE, ONSAGER, DAMPING, REPLICA_DAMPING, GAIN, CEILING, NOISE_FLOOR, ANCHOR = range(8)
IDLE_SHARE, DOMINANT = range(8, 10)
# A record is a complex vector and a real one, such as Xi and A for one beam and 16 users. It has
# 3 floats a lane, so the record of the users or beams from j on starts at 3 j.
XI, POWER, RECORD = 0, 2 * LANES, 3 * LANES
Noise = tuple[float, float]  # N0, and the unit of `noise_floor`


class State(NamedTuple):
    """One vector's quantities, named as in the layers."""

    edges: Array  # the records: by four beams, then by 16 users, then by beam
    beams: Array  # a record of e and t for each 16 beams
    replicas: Array  # a record of x and v for each 16 users
    sums: Array  # a record of Xi^H e and A^T t for each 16 users
    xbar: Array  # [2, M]
    entry_q: Array  # [2, M]
    entry_p: Array  # [2, M]


def run(problem: Problem, table: Array) -> int:
    n, m = padded(problem.antennas), padded(problem.users)
    by_user, pairs = empty(problem.arena, 2, 3 * m), empty(problem.arena, 3, 2, m)
    state = State(
        empty(problem.arena, 3 * n * m),
        empty(problem.arena, 3 * n),
        by_user[0],
        by_user[1],
        pairs[0],
        pairs[1],
        pairs[2],
    )
    _lay_out(state.edges, problem.xi)
    noise = problem.n0, ordinary_energy(state.sums, problem, table[0])
    for t in range(len(problem.r)):
        _detect(problem.q[t], problem.p[t], problem.r[t], state, problem, table, noise)
    return 1


@helper
def ordinary_energy(spare: Array, problem: Problem, layer: Array) -> float:
    """The unit of `noise_floor`. `spare` has room for a number for each user."""
    idle, logs, heard = layer[IDLE_SHARE] * min(problem.n0, 1.0), real(0), real(0)
    for j in range(0, problem.users, LANES):
        first = second = real(0)
        for n in range(0, len(problem.xi), 2):
            first += power(load(problem.xi, n, j))
            second += power(load(problem.xi, n + 1, j))
        energy = choose(first + second - idle, first + second, 0)
        logs, heard = logs + choose(energy, log(energy), 0), heard + choose(energy, 1, 0)
        store(energy, spare, j)
    most = layer[DOMINANT] * math.exp(total(logs) / max(total(heard), 1.0))
    summed = count = real(0)
    for j in range(0, problem.users, LANES):
        energy = choose(most - load(spare, j), load(spare, j), 0)
        summed, count = summed + energy, count + choose(energy, 1, 0)
    return total(summed) / max(total(count), 1.0)


@helper
def _lay_out(edges: Array, xi: Array) -> None:
    at = 0
    for top in range(0, len(xi), TILE):
        for j in range(0, xi.shape[-1], LANES):
            for n in range(top, top + TILE):
                _store_record(load(xi, n, j), power(load(xi, n, j)), edges, at)
                at += RECORD


@inlined
def _store_record(pair: Vector, single: Vector, flat: Array, at: int) -> None:
    store_pair(pair, flat, at + XI)
    store(single, flat, at + POWER)


@helper
def _detect(
    q: Array, p: Array, r: Array, state: State, problem: Problem, table: Array, noise: Noise
) -> None:
    beams, users = r.shape[-1], q.shape[-1]
    for j in range(0, users, LANES):
        store(load(q, j), state.entry_q, j)
        store(load(p, j), state.entry_p, j)
        store(0, state.xbar, j)
    fill(state.beams, 0.0)
    for k in range(len(table)):
        layer = table[k]
        for j in range(0, users, LANES):
            x, variance = complex_moments(load(q, j), load(p, j), problem.levels)
            _store_record(x, variance, state.replicas, 3 * j)
            _store_record(join(0, 0), real(0), state.sums, 3 * j)
            store(x + (load(state.xbar, j) - x) * layer[REPLICA_DAMPING], state.xbar, j)
        # A block's e and t take long to arrive, so the block before is matched meanwhile.
        for top in range(0, beams + 1, LANES):
            if top < beams:
                fetch_ahead(problem.upcoming, (k * beams + top) >> 4)
                _cancel(state, r, top, noise, layer)
            if top:
                _match(state, top - LANES)
        for j in range(0, users, LANES):
            entry = load(state.entry_q, j), load(state.entry_p, j)
            matched, precision = load_pair(state.sums, 3 * j), load(state.sums, 3 * j + POWER)
            new_q, new_p = user_update(matched, precision, load(state.xbar, j), entry, layer)
            store(new_q, q, j)
            store(new_p, p, j)


@inlined
def beam_update(
    residual: Vector, s: Vector, old_e: Vector, old_t: Vector, noise: Noise, layer: Array
) -> tuple[Vector, Vector]:
    """The new e and t, from r - Xi x and A v."""
    t = 1 / (s * layer[INTERFERENCE] + (noise[0] + noise[1] * layer[NOISE_FLOOR]))
    e = (residual + (s * layer[ONSAGER]) * old_e) * t
    return e + (old_e - e) * layer[DAMPING], t + (old_t - t) * layer[DAMPING]


@inlined
def user_update(
    matched: Vector, precision: Vector, xbar: Vector, entry: tuple[Vector, Vector], layer: Array
) -> tuple[Vector, Vector]:
    """The new q and p, from Xi^H e and A^T t."""
    g = smaller(layer[GAIN], layer[CEILING] / (precision + TINY))
    q = g * (matched + precision * xbar) + entry[0] * layer[ANCHOR]
    return q, g * join(precision, precision) + entry[1] * layer[ANCHOR]


@inlined
def _cancel(state: State, r: Array, top: int, noise: Noise, layer: Array) -> None:
    """Update e and t of 16 beams."""
    edges, at = state.edges, top * len(state.replicas)
    means, variances = scratch_like(join(0, 0)), scratch_like(real(0))
    for quarter in range(LANES // TILE):
        m0 = m1 = m2 = m3 = join(0, 0)
        v0 = v1 = v2 = v3 = real(0)
        for j in range(0, len(state.replicas), RECORD):
            x, v = load_pair(state.replicas, j), load(state.replicas, j + POWER)
            m0, v0 = _add_edge(m0, v0, edges, at, x, v)
            m1, v1 = _add_edge(m1, v1, edges, at + RECORD, x, v)
            m2, v2 = _add_edge(m2, v2, edges, at + 2 * RECORD, x, v)
            m3, v3 = _add_edge(m3, v3, edges, at + 3 * RECORD, x, v)
            at += TILE * RECORD
        store(start_sums(m0, m1, m2, m3), means, quarter, 0)
        store(start_sums(v0, v1, v2, v3), variances, quarter, 0)
    old_e, old_t = load_pair(state.beams, 3 * top), load(state.beams, 3 * top + POWER)
    residual = load(r, top) - finish_sums(means)
    e, t = beam_update(residual, finish_sums(variances), old_e, old_t, noise, layer)
    _store_record(e, t, state.beams, 3 * top)


@inlined
def _add_edge(
    mean: Vector, variance: Vector, edges: Array, at: int, x: Vector, v: Vector
) -> tuple[Vector, Vector]:
    return add_product(mean, load_pair(edges, at), x), variance + load(edges, at + POWER) * v


@inlined
def _match(state: State, top: int) -> None:
    """Add the share of 16 beams to Xi^H e and A^T t."""
    width = len(state.sums)
    for j in range(0, width, RECORD):
        even = load_pair(state.sums, j), load(state.sums, j + POWER)
        odd = join(0, 0), real(0)
        at = top * width + j * TILE
        for n in range(3 * top, 3 * top + LANES, TILE):
            even = _add_beam(even, state, at, n)
            odd = _add_beam(odd, state, at + RECORD, n + 1)
            even = _add_beam(even, state, at + 2 * RECORD, n + 2)
            odd = _add_beam(odd, state, at + 3 * RECORD, n + 3)
            at += TILE * width
        _store_record(even[0] + odd[0], even[1] + odd[1], state.sums, j)


@inlined
def _add_beam(sums: tuple[Vector, Vector], state: State, at: int, n: int) -> tuple[Vector, Vector]:
    e = join(spread(state.beams, n), spread(state.beams, n + LANES))
    matched = add_product(sums[0], conj(load_pair(state.edges, at)), e)
    return matched, sums[1] + load(state.edges, at + POWER) * spread(state.beams, n + POWER)
