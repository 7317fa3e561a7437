"""The kernels for `layers/mmse_bp.py`: one for the plan's groups, one for the whole array."""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import complex_moments
from unfolded_bp.kernels.linalg import (
    TILE,
    apply,
    apply_adjoint,
    factorise,
    inverse_from_factor,
    padded,
    powers,
    product,
    tile,
)
from unfolded_bp.kernels.memory import Array, load, spread, store, zeros
from unfolded_bp.kernels.problem import EPSILON, TINY, Problem, replicas
from unfolded_bp.kernels.runtime import allocating, helper, inlined
from unfolded_bp.kernels.simd import LANES, add_product, conj, join, larger, power, real, zero_like

GAIN, SHAPE, DAMPING = range(3)  # the table's columns


class Filtered(NamedTuple):
    """As in the layers. `noise` is filled in for the last stage only."""

    output: Array  # [T, 2, M]
    coupling: Array  # [M, 2, M]
    precision: Array  # [M]
    noise: Array  # [M]


def run_groups(problem: Problem, table: Array) -> int:
    users = problem.users
    filters = _group_filters(problem)
    size = padded(users)
    output, coupling = zeros(len(problem.r), 2, size), zeros(size, 2, size)
    filtered = Filtered(output, coupling, zeros(size), zeros(size))
    rows, heard = zeros(problem.beams.shape[1], 2, users), zeros(2, problem.selected.shape[1])
    for g in range(len(filters)):
        _add_group(
            filtered, problem, filters[g], problem.beams[g], problem.selected[g], rows, heard
        )
    for m in range(users):
        filtered.precision[m] = max(filtered.coupling[m, 0, m], 0.0)
        filtered.coupling[m, 0, m] = filtered.coupling[m, 1, m] = 0.0
    if problem.last:
        _filter_noise(filtered.noise, problem, filters)
    _iterate(problem, filtered, table)
    return 1


def run_array(problem: Problem, table: Array) -> int:
    users, size = problem.users, padded(problem.users)
    gram, work, ridge = zeros(size, 2, size), zeros(size, 2, 2 * size), zeros(size)
    ridge[:] = problem.n0
    product(gram, problem.xi, problem.xi, problem.antennas, users, np.bool_(True))
    factorise(work, gram, ridge, zeros(size), users)
    # The Gram matrix is no longer needed, and its room is still in the cache.
    filtered = Filtered(zeros(len(problem.r), 2, size), gram, zeros(size), zeros(size))
    root = work[:, :, size:]  # the inverse of gram + N0 is root^H root
    scale, matched, half = zeros(size), zeros(2, size), zeros(2, size)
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
        apply(half, root, matched)
        apply_adjoint(matched, root, half)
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
        ridge[:] = 1.0
        apply(filtered.noise, powers(filtered.coupling), ridge)
        for m in range(users):
            filtered.noise[m] = max(filtered.precision[m] - filtered.noise[m], EPSILON * scale[m])
    _iterate(problem, filtered, table)
    return 1


@allocating
def _group_filters(problem: Problem) -> Array:
    """The columns w_{g,m} of eq. (15), as `[G, B, 2, S]`."""
    (groups, beams), selected = problem.beams.shape, problem.selected.shape[1]
    size = padded(beams)
    filters = zeros(groups, (beams + TILE - 1) & -TILE, 2, selected)
    columns, adjoint = zeros(beams, 2, selected), zeros(selected, 2, beams)
    psi, inverse, work = zeros(size, 2, size), zeros(size, 2, size), zeros(size, 2, 2 * size)
    ridge, pivots = zeros(size), zeros(size)
    ridge[:] = problem.n0
    for g in range(groups):
        _gather(columns, adjoint, problem.xi, problem.beams[g], problem.selected[g])
        product(psi, adjoint, adjoint, selected, beams, np.bool_(True))  # (16)
        factorise(work, psi, ridge, pivots, beams)
        inverse_from_factor(inverse, work, beams)
        product(filters[g], inverse, columns, beams, beams, np.bool_(False))
        for j in range(0, selected, LANES):
            phi = real(0)
            for b in range(beams):
                phi += real(conj(load(columns, b, j)) * load(filters, g, b, j))  # (17)
            weight = 1 / larger(1 - phi, EPSILON)
            for b in range(beams):
                store(load(filters, g, b, j) * weight, filters, g, b, j)
    return filters


@helper
def _gather(columns: Array, adjoint: Array, xi: Array, beams: Array, selected: Array) -> None:
    for b in range(len(beams)):
        row = xi[np.uintp(beams[b])]
        for s in range(len(selected)):
            user = np.uintp(selected[s])
            re, im = row[0, user], row[1, user]
            columns[b, 0, s], columns[b, 1, s] = re, im
            adjoint[s, 0, b], adjoint[s, 1, b] = re, -im


@inlined
def _add_group(
    filtered: Filtered,
    problem: Problem,
    filters: Array,
    beams: Array,
    selected: Array,
    rows: Array,
    heard: Array,
) -> None:
    """Add one group's share of W Xi and of W r: eq. (20)."""
    coupling = filtered.coupling
    for j in range(0, problem.users, LANES):
        for b in range(len(beams)):
            store(load(problem.xi, beams[b], j), rows, b, j)
        for s in range(0, len(selected), TILE):
            shares = tile(filters, s, rows, j, 0, len(beams))
            for u in range(TILE):
                if s + u < len(selected):
                    user = selected[s + u]
                    store(load(coupling, user, j) + shares[u], coupling, user, j)
    for t in range(len(problem.r)):
        for j in range(0, len(selected), LANES):
            total = zero_like(load(heard, 0))
            for b in range(len(beams)):
                total = add_product(
                    total, conj(load(filters, b, j)), spread(problem.r, t, beams[b])
                )
            store(total, heard, j)
        for s in range(len(selected)):
            filtered.output[t, 0, np.uintp(selected[s])] += heard[0, s]
            filtered.output[t, 1, np.uintp(selected[s])] += heard[1, s]


@allocating
def _filter_noise(noise: Array, problem: Problem, filters: Array) -> None:
    """N0 |W_m|^2. Groups that share a beam share its noise, so their filters add first."""
    summed = zeros(problem.antennas, 2, problem.users)
    for g in range(len(filters)):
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
    x, cancelled = zeros(2, size), zeros(2, size)
    variance, left_over = zeros(size), zeros(size)
    coupling_power = powers(filtered.coupling) if problem.last else zeros(0, 0)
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
