"""The kernel for `layers/spectral_bp.py`. LAPACK decomposes each group; the rest is fused."""

import numpy as np

from unfolded_bp.kernels.linalg.products import apply, apply_adjoint, padded, product
from unfolded_bp.kernels.problem import EPSILON, Problem, replicas
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, store, zeros
from unfolded_bp.kernels.vector.runtime import allocating
from unfolded_bp.kernels.vector.simd import LANES, join, larger, power, real

COLUMNS = ("gain", "shape", "damping", "prior_variance", "whole_array")
GAIN, SHAPE, DAMPING, PRIOR_VARIANCE, WHOLE_ARRAY = range(len(COLUMNS))
USES_LAPACK = True


def run(problem: Problem, table: Array) -> int:
    beams, selected = problem.beams, problem.selected
    if table[0, WHOLE_ARRAY]:
        beams = np.arange(problem.antennas).reshape(1, -1)
        selected = np.arange(problem.users).reshape(1, -1)
    groups, layers, size = len(beams), len(table), padded(problem.users)
    rank = padded(min(beams.shape[1], selected.shape[1]))
    xi, r = zeros(HEAP, groups, rank, 2, size), zeros(HEAP, groups, len(problem.r), 2, rank)
    inverse, weight = zeros(HEAP, layers, groups, rank), zeros(HEAP, layers, groups, size)
    precision = zeros(HEAP, layers, size)
    for g in range(groups):
        singular = _rotate(xi[g], r[g], problem, beams[g], selected[g])
        member = zeros(HEAP, size)
        for user in selected[g]:
            member[user] = 1.0
        for k in range(layers):
            variance = table[k, PRIOR_VARIANCE]
            for e in range(len(singular)):
                inverse[k, g, e] = 1 / (variance * singular[e] * singular[e] + problem.n0)
            for j in range(0, size, LANES):
                phi = real(0)
                for e in range(len(singular)):
                    phi += power(load(xi, g, e, j)) * inverse[k, g, e]
                share = load(member, j) / larger(1 - phi * variance, EPSILON)
                store(share, weight, k, g, j)
                store(load(precision, k, j) + share * phi, precision, k, j)

    x, matched, fresh, residual = (
        zeros(HEAP, 2, size),
        zeros(HEAP, 2, size),
        zeros(HEAP, 2, size),
        zeros(HEAP, 2, rank),
    )
    for t in range(len(problem.r)):
        q, p = problem.q[t], problem.p[t]
        for k in range(layers):
            replicas(x, q, p, table[k, GAIN], table[k, SHAPE], problem.levels)
            for j in range(0, size, LANES):
                store(load(x, j) * load(precision, k, j), fresh, j)
            for g in range(groups):
                apply(residual, xi[g], x)
                for e in range(0, rank, LANES):
                    store(
                        (load(r, g, t, e) - load(residual, e)) * load(inverse, k, g, e), residual, e
                    )
                apply_adjoint(matched, xi[g], residual)
                for j in range(0, size, LANES):
                    store(load(fresh, j) + load(matched, j) * load(weight, k, g, j), fresh, j)
            for j in range(0, size, LANES):
                new_p = join(load(precision, k, j), load(precision, k, j))
                store(load(fresh, j) + (load(q, j) - load(fresh, j)) * table[k, DAMPING], q, j)
                store(new_p + (load(p, j) - new_p) * table[k, DAMPING], p, j)
    return 1


@allocating
def _rotate(xi: Array, r: Array, problem: Problem, beams: Array, selected: Array) -> Array:
    """Put one group's model on its eigenvectors, in `xi` and `r`. Return the singular values."""
    count = len(beams)
    rows, received = zeros(HEAP, count, 2, problem.users), zeros(HEAP, 2, count)
    columns = np.empty((count, len(selected)), np.complex64)
    for b in range(count):
        for j in range(0, problem.users, LANES):
            store(load(problem.xi, beams[b], j), rows, b, j)
        for s in range(len(selected)):
            columns[b, s] = complex(rows[b, 0, selected[s]], rows[b, 1, selected[s]])
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    vectors = zeros(HEAP, padded(count), 2, len(singular))
    for b in range(count):
        for e in range(len(singular)):
            vectors[b, 0, e], vectors[b, 1, e] = left[b, e].real, left[b, e].imag
    product(xi, vectors, rows, count, len(singular))
    for t in range(len(r)):
        for b in range(count):
            received[0, b], received[1, b] = problem.r[t, 0, beams[b]], problem.r[t, 1, beams[b]]
        apply_adjoint(r[t], vectors, received)
    return singular
