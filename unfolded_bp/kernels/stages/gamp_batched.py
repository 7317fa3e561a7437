"""The kernel for `layers/gamp.py` where a channel has many vectors.

The lanes hold 16 vectors in place of 16 users. Each product is then a matrix product, with no
sums across lanes, and each entry of the channel is read once for all 16.
"""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import Levels, complex_moments
from unfolded_bp.kernels.linalg.products import (
    TILE,
    add_row,
    one_tile,
    padded,
    powers,
    store_tile,
    transpose,
    zero_tile,
)
from unfolded_bp.kernels.problem import Problem
from unfolded_bp.kernels.stages import gamp
from unfolded_bp.kernels.stages.gamp import (
    REPLICA_DAMPING,
    Noise,
    beam_update,
    ordinary_energy,
    user_update,
)
from unfolded_bp.kernels.vector.memory import Array, empty, load, scratch_like, store
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import LANES, conj, join, real

COLUMNS = gamp.COLUMNS


class Matrices(NamedTuple):
    xi: Array
    power: Array
    xi_adjoint: Array
    power_transposed: Array


class State(NamedTuple):
    """Each array has a row for each beam or user, and a column for each of 16 vectors."""

    r: Array
    e: Array
    t: Array
    q: Array
    p: Array
    entry_q: Array
    entry_p: Array
    x: Array
    variance: Array
    xbar: Array


def run(problem: Problem, table: Array) -> int:
    beams, users = padded(problem.antennas), padded(problem.users)
    adjoint = empty(problem.arena, users, 2, beams)
    for n in range(0, beams, LANES):
        _transpose(adjoint, n, problem.xi, n, users)
    for m in range(users):
        for n in range(0, beams, LANES):
            store(conj(load(adjoint, m, n)), adjoint, m, n)
    matrices = Matrices(problem.xi, powers(problem.xi), adjoint, powers(adjoint))
    by_beam = empty(problem.arena, 2, beams, 2, LANES)
    by_user = empty(problem.arena, 6, users, 2, LANES)
    t, variance = empty(problem.arena, beams, LANES), empty(problem.arena, users, LANES)
    r, e, q, p = by_beam[0], by_beam[1], by_user[0], by_user[1]
    state = State(r, e, t, q, p, by_user[2], by_user[3], by_user[4], variance, by_user[5])
    start, noise = (
        np.intp(0),
        (problem.n0, ordinary_energy(variance.reshape(-1), problem, table[0])),
    )
    for first in range(0, len(problem.r), LANES):
        _transpose(r, start, problem.r, first, beams)
        _transpose(q, start, problem.q, first, users)
        _transpose(p, start, problem.p, first, users)
        _detect(state, matrices, table, noise, problem.levels)
        count = min(LANES, len(problem.r) - first)
        for m in range(0, users, LANES):
            _transpose(problem.q[first:], m, q, m, count)
            _transpose(problem.p[first:], m, p, m, count)
    return 1


@helper
def _transpose(target: Array, column: int, source: Array, row: int, count: int) -> None:
    """Turn 16 rows of `source` into 16 columns of the first `count` rows of `target`."""
    square = scratch_like(real(0))
    for top in range(0, count, LANES):
        for plane in range(2):
            for i in range(LANES):
                inside = row + i < len(source)
                store(load(source, row + i, plane, top) if inside else real(0), square, i, 0)
            transpose(square, square)
            for i in range(min(LANES, count - top)):
                store(load(square, i, 0), target, top + i, plane, column)


@helper
def _detect(state: State, matrices: Matrices, table: Array, noise: Noise, levels: Levels) -> None:
    beams, users = len(state.r), len(state.q)
    means, spreads = scratch_like(join(0, 0)), scratch_like(real(0))
    for m in range(users):
        store(load(state.q, m, 0), state.entry_q, m, 0)
        store(load(state.p, m, 0), state.entry_p, m, 0)
        store(0, state.xbar, m, 0)
    for n in range(beams):
        store(0, state.e, n, 0)
        store(0, state.t, n, 0)
    for k in range(len(table)):
        layer = table[k]
        for m in range(users):
            x, variance = complex_moments(load(state.q, m, 0), load(state.p, m, 0), levels)
            store(x, state.x, m, 0)
            store(variance, state.variance, m, 0)
            store(x + (load(state.xbar, m, 0) - x) * layer[REPLICA_DAMPING], state.xbar, m, 0)
        for top in range(0, beams, 2 * TILE):
            _multiply(
                means,
                spreads,
                matrices.xi_adjoint,
                matrices.power_transposed,
                top,
                state.x,
                state.variance,
            )
            for n in range(top, top + 2 * TILE):
                residual = load(state.r, n, 0) - load(means, n - top, 0)
                old_e, old_t = load(state.e, n, 0), load(state.t, n, 0)
                e, t = beam_update(residual, load(spreads, n - top, 0), old_e, old_t, noise, layer)
                store(e, state.e, n, 0)
                store(t, state.t, n, 0)
        for top in range(0, users, 2 * TILE):
            _multiply(means, spreads, matrices.xi, matrices.power, top, state.e, state.t)
            for m in range(top, top + 2 * TILE):
                entry = load(state.entry_q, m, 0), load(state.entry_p, m, 0)
                matched, precision = load(means, m - top, 0), load(spreads, m - top, 0)
                q, p = user_update(matched, precision, load(state.xbar, m, 0), entry, layer)
                store(q, state.q, m, 0)
                store(p, state.p, m, 0)


@inlined
def _multiply(
    means: Array, spreads: Array, a: Array, powers: Array, top: int, x: Array, v: Array
) -> None:
    """Eight rows of a^H x and of powers^T v, in one loop that keeps 24 sums in registers."""
    if not MANY_REGISTERS:
        for i in range(0, 2 * TILE, TILE):
            store_tile(one_tile(a, top + i, x, 0, 0, len(x)), means, i, 0)
            store_tile(one_tile(powers, top + i, v, 0, 0, len(x)), spreads, i, 0)
        return
    upper = lower = zero_tile(load(x, 0, 0))
    real_upper = real_lower = zero_tile(load(v, 0, 0))
    for k in range(len(x)):
        mean, variance = load(x, k, 0), load(v, k, 0)
        upper, lower = add_row(upper, a, k, top, mean), add_row(lower, a, k, top + TILE, mean)
        real_upper = add_row(real_upper, powers, k, top, variance)
        real_lower = add_row(real_lower, powers, k, top + TILE, variance)
    store_tile(upper, means, 0, 0)
    store_tile(lower, means, TILE, 0)
    store_tile(real_upper, spreads, 0, 0)
    store_tile(real_lower, spreads, TILE, 0)
