"""The kernels for `layers/mmse_bp.py`: one for the plan's groups, one for the whole array."""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import complex_moments
from unfolded_bp.kernels.linalg.cholesky import factorise, inverse_from_factor
from unfolded_bp.kernels.linalg.products import (
    TILE,
    Tile,
    add_row,
    apply,
    apply_adjoint,
    fill,
    padded,
    powers,
    upper_gram,
    zero_tile,
)
from unfolded_bp.kernels.problem import EPSILON, TINY, Problem, replicas
from unfolded_bp.kernels.stages.group_filters import group_filters
from unfolded_bp.kernels.vector.memory import Array, empty, load, scratch_like, spread, store, zeros
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    conj,
    join,
    larger,
    power,
    real,
)

COLUMNS = ("gain", "shape", "damping")
GAIN, SHAPE, DAMPING = range(len(COLUMNS))


class Filtered(NamedTuple):
    """As in the layers. `noise` is filled in for the last stage only."""

    output: Array  # [T, 2, M]
    coupling: Array  # [M, 2, M]
    precision: Array  # [M]
    noise: Array  # [M]


def run_groups(problem: Problem, table: Array) -> int:
    users, size = problem.users, padded(problem.users)
    filters, per_user = group_filters(problem), zeros(problem.arena, 2, size)
    output = zeros(problem.arena, len(problem.r), 2, size)
    coupling = zeros(problem.arena, size, 2, size)
    filtered = Filtered(output, coupling, per_user[0], per_user[1])
    for g in range(len(problem.beams)):
        beams, selected = problem.beams[g], problem.selected[g]
        _add_coupling(coupling, problem.xi, filters[g], beams, selected)
        _add_output(output, problem.r, filters[g], beams, selected)
    for m in range(users):
        filtered.precision[m] = max(filtered.coupling[m, 0, m], 0.0)
        filtered.coupling[m, 0, m] = filtered.coupling[m, 1, m] = 0.0
    if problem.last:
        _filter_noise(filtered.noise, problem, filters)
    _iterate(problem, filtered, table)
    return 1


def run_array(problem: Problem, table: Array) -> int:
    users, size = problem.users, padded(problem.users)
    gram, work = empty(problem.arena, size, 2, size), zeros(problem.arena, size, 2, 2 * size)
    per_user, pairs = zeros(problem.arena, 5, size), zeros(problem.arena, 2, 2, size)
    ridge, pivots, scale, matched, half = per_user[0], per_user[1], per_user[2], pairs[0], pairs[1]
    fill(ridge, problem.n0)
    upper_gram(gram, problem.xi, problem.antennas)
    factorise(work, gram, ridge, pivots, users)
    # The Gram matrix is no longer needed, and its room is still in the cache.
    filtered = Filtered(
        zeros(problem.arena, len(problem.r), 2, size), gram, per_user[3], per_user[4]
    )
    root = work[:, :, size:]  # the inverse of gram + N0 is root^H root
    for j in range(0, size, LANES):
        diagonal = real(TINY)
        for k in range(j, users):
            diagonal += power(load(root, k, j))
        store(1 / (diagonal * problem.n0), scale, j)
        store(larger(load(scale, j) - 1, 0), filtered.precision, j)
    for m in range(users, size):
        scale[m] = filtered.precision[m] = 0.0
    for t in range(len(problem.r)):
        apply_adjoint(matched, problem.xi, problem.r[t])
        apply(half, root, matched, lower=True)
        apply_adjoint(matched, root, half, lower=True)
        for j in range(0, size, LANES):
            store(load(matched, j) * load(scale, j), filtered.output, t, j)
    if problem.first and len(table) == 1:
        # Linear MMSE: nothing is cancelled, and the precision is already the true one.
        for t in range(len(problem.r)):
            for j in range(0, size, LANES):
                p = load(filtered.precision, j)
                store(load(filtered.output, t, j), problem.q, t, j)
                store(join(p, p), problem.p, t, j)
        return 1
    inverse = filtered.coupling
    inverse_from_factor(inverse, work, users)
    for m in range(users):
        weight = -1 / inverse[m, 0, m]
        inverse[m, 0, m] = inverse[m, 1, m] = 0.0
        for j in range(0, size, LANES):
            store(load(inverse, m, j) * weight, filtered.coupling, m, j)
    if problem.last:
        # Before any cancellation, noise and interference add up to the precision.
        fill(ridge, 1.0)
        apply(filtered.noise, powers(filtered.coupling), ridge)
        for m in range(users):
            filtered.noise[m] = max(filtered.precision[m] - filtered.noise[m], EPSILON * scale[m])
    _iterate(problem, filtered, table)
    return 1


@helper
def _add_coupling(coupling: Array, xi: Array, filters: Array, beams: Array, users: Array) -> None:
    """Add one group's share of W Xi: eq. (20)."""
    last = len(users) - 1  # the filters' padding is zero, and may be added to any row
    for s in range(0, len(users), 2 * TILE if MANY_REGISTERS else TILE):
        for j in range(0, xi.shape[-1], LANES):
            upper = lower = zero_tile(load(xi, 0, 0))
            for b in range(len(beams)):
                row = load(xi, beams[b], j)
                upper = add_row(upper, filters, b, s, row)
                if MANY_REGISTERS:
                    lower = add_row(lower, filters, b, s + TILE, row)
            _add_tile(upper, coupling, users, s, last, j)
            if MANY_REGISTERS:
                _add_tile(lower, coupling, users, s + TILE, last, j)


@inlined
def _add_tile(shares: Tile, coupling: Array, users: Array, s: int, last: int, j: int) -> None:
    _add_to(shares[0], coupling, users[np.uintp(min(s, last))], j)
    _add_to(shares[1], coupling, users[np.uintp(min(s + 1, last))], j)
    _add_to(shares[2], coupling, users[np.uintp(min(s + 2, last))], j)
    _add_to(shares[3], coupling, users[np.uintp(min(s + 3, last))], j)


@inlined
def _add_to(share: Vector, coupling: Array, user: int, j: int) -> None:
    store(load(coupling, user, j) + share, coupling, user, j)


@helper
def _add_output(output: Array, r: Array, filters: Array, beams: Array, users: Array) -> None:
    """Add one group's share of W r: eq. (20)."""
    filter_output = scratch_like(join(0, 0))
    for t in range(len(r)):
        for j in range(0, len(users), LANES):
            total = join(0, 0)
            for b in range(len(beams)):
                total = add_product(total, conj(load(filters, b, j)), spread(r, t, beams[b]))
            store(total, filter_output, 0, 0)
            for s in range(min(LANES, len(users) - j)):
                user = np.uintp(users[np.uintp(j + s)])
                output[t, 0, user] += filter_output[0, 0, s]
                output[t, 1, user] += filter_output[0, 1, s]


@allocating
def _filter_noise(noise: Array, problem: Problem, filters: Array) -> None:
    """N0 |W_m|^2. Groups that share a beam share its noise, so their filters add first."""
    summed = zeros(problem.arena, problem.antennas, 2, problem.users)
    for g in range(len(problem.beams)):
        for b in range(problem.beams.shape[1]):
            row = summed[problem.beams[g, b]]
            for s in range(problem.selected.shape[1]):
                row[0, problem.selected[g, s]] += filters[g, b, 0, s]
                row[1, problem.selected[g, s]] += filters[g, b, 1, s]
    for n in range(problem.antennas):
        for j in range(0, problem.users, LANES):
            store(load(noise, j) + power(load(summed, n, j)) * problem.n0, noise, j)


@allocating
def _iterate(problem: Problem, filtered: Filtered, table: Array) -> None:
    size = padded(problem.users)
    room = zeros(problem.arena, 3, 2, size)
    x, cancelled, variance, left_over = room[0], room[1], room[2, 0], room[2, 1]
    coupling_power = powers(filtered.coupling) if problem.last else room[2]
    for t in range(len(problem.r)):
        q, p = problem.q[t], problem.p[t]
        for k in range(len(table)):
            if problem.last and k == len(table) - 1:
                for j in range(0, size, LANES):
                    store(complex_moments(load(q, j), load(p, j), problem.levels)[1], variance, j)
            replicas(x, q, p, table[k, GAIN], table[k, SHAPE], problem.levels)
            apply(cancelled, filtered.coupling, x)
            for j in range(0, size, LANES):
                fresh = load(filtered.output, t, j) - load(cancelled, j)
                store(fresh + (load(q, j) - fresh) * table[k, DAMPING], q, j)
                store(join(load(filtered.precision, j), load(filtered.precision, j)), p, j)
        if problem.last:
            apply(left_over, coupling_power, variance)
            for j in range(0, size, LANES):
                disturbance = load(filtered.noise, j) + load(left_over, j) + TINY
                scale = load(filtered.precision, j) / disturbance
                store(load(q, j) * scale, q, j)
                store(load(p, j) * scale, p, j)
