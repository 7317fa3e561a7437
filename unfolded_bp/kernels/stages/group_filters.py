"""The group filters of eq. (15)-(17).

A group's matrix is too small to fill a vector, so the lanes of its factor hold 16 groups.
"""

import numpy as np

from unfolded_bp.kernels.linalg.products import TILE
from unfolded_bp.kernels.problem import EPSILON, Problem
from unfolded_bp.kernels.vector.memory import Array, empty, load, spread, store, zeros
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
from unfolded_bp.kernels.vector.sums import finish_sums, start_sums


@allocating
def group_filters(problem: Problem) -> Array:
    """The columns w_{g,m}, as `[G, B, 2, S]`. G is padded to whole tiles."""
    (groups, beams), selected = problem.beams.shape, problem.selected.shape[1]
    filters = zeros(problem.arena, (groups + TILE - 1) & -TILE, beams, 2, selected)
    factor = empty(problem.arena, beams + 1, beams, 2, LANES)
    started = empty(problem.arena, beams * (beams + 1) // 2, TILE, 2, LANES)
    for g in range(groups):
        _gather(filters[g], problem.xi, problem.beams[g], problem.selected[g])
    for first in range(0, groups, LANES):
        _start_products(started, filters[first : first + LANES])
        _factorise(factor, started, problem.n0)
        _solve(filters[first : first + LANES], factor)
    return filters


@helper
def _gather(columns: Array, xi: Array, beams: Array, selected: Array) -> None:
    last = len(beams) - 1
    for b in range(0, len(beams), 2):  # two beams at a time share the work of indexing
        c = min(b + 1, last)
        first, second, upper, lower = xi[beams[b]], xi[beams[c]], columns[b], columns[c]
        for s in range(len(selected)):
            user = np.uintp(selected[s])
            upper[0, s], upper[1, s] = first[0, user], first[1, user]
            lower[0, s], lower[1, s] = second[0, user], second[1, user]


@helper
def _factorise(factor: Array, started: Array, n0: float) -> None:
    """Psi of eq. (16) as L D L^H. `factor` receives -L, 1 / D on its diagonal, and -L^H above."""
    beams = factor.shape[1]
    for i in range(beams):
        for k in range(i + 1):
            entry = finish_sums(started[(i * (i + 1) >> 1) + k])
            for m in range(k):
                entry = add_product(entry, load(factor, beams, m, 0), load(factor, m, k, 0))
            if k < i:
                store(entry, factor, beams, k, 0)  # the spare row holds row i of L D
                minus_l = entry * -load(factor, k, k, 0, 0)
                store(minus_l, factor, i, k, 0)
                store(conj(minus_l), factor, k, i, 0)
            else:  # rounding can push a pivot of a singular matrix below zero
                store(1 / (larger(real(entry), 0) + n0), factor, i, i, 0)


@helper
def _start_products(started: Array, columns: Array) -> None:
    """The lower triangle of each group's columns times their adjoint, for `finish_sums`."""
    beams = columns.shape[1]
    for g in range(0, LANES, TILE):
        entry = 0
        for i in range(beams):
            for k in range(i + 1):
                sums = _four_products(columns, g, i, k) if g < len(columns) else join(0, 0)
                store(sums, started, entry, g >> 2, 0)
                entry += 1


@inlined
def _four_products(columns: Array, g: int, i: int, k: int) -> Vector:
    s0 = s1 = s2 = s3 = join(0, 0)
    for j in range(0, columns.shape[-1], LANES):
        s0 = add_product(s0, load(columns, g, i, j), conj(load(columns, g, k, j)))
        s1 = add_product(s1, load(columns, g + 1, i, j), conj(load(columns, g + 1, k, j)))
        s2 = add_product(s2, load(columns, g + 2, i, j), conj(load(columns, g + 2, k, j)))
        s3 = add_product(s3, load(columns, g + 3, i, j), conj(load(columns, g + 3, k, j)))
    return start_sums(s0, s1, s2, s3)


@helper
def _solve(columns: Array, factor: Array) -> None:
    """Replace each column xi by Psi^-1 xi / (1 - phi)."""
    beams = columns.shape[1]
    for first in range(0, len(columns), TILE):
        for j in range(0, columns.shape[-1], LANES):
            for i in range(1, beams):
                _substitute(columns, factor, first, i, j, 0, i)
            for g in range(first, first + TILE):
                phi = real(0)
                for i in range(beams):
                    phi += power(load(columns, g, i, j)) * spread(factor, i, i, 0, g)  # (17)
                weight = 1 / larger(1 - phi, EPSILON)
                for i in range(beams):
                    scale = weight * spread(factor, i, i, 0, g)
                    store(load(columns, g, i, j) * scale, columns, g, i, j)
            for i in range(beams - 2, -1, -1):
                _substitute(columns, factor, first, i, j, i + 1, beams)


@inlined
def _substitute(rows: Array, factor: Array, g: int, i: int, j: int, start: int, stop: int) -> None:
    """Add to row i the rows `start` to `stop`, weighted by the factor, in four groups at once."""
    s0, s1 = load(rows, g, i, j), load(rows, g + 1, i, j)
    s2, s3 = load(rows, g + 2, i, j), load(rows, g + 3, i, j)
    for m in range(start, stop):
        s0 = add_product(s0, spread(factor, i, m, g), load(rows, g, m, j))
        s1 = add_product(s1, spread(factor, i, m, g + 1), load(rows, g + 1, m, j))
        s2 = add_product(s2, spread(factor, i, m, g + 2), load(rows, g + 2, m, j))
        s3 = add_product(s3, spread(factor, i, m, g + 3), load(rows, g + 3, m, j))
    store(s0, rows, g, i, j)
    store(s1, rows, g + 1, i, j)
    store(s2, rows, g + 2, i, j)
    store(s3, rows, g + 3, i, j)
