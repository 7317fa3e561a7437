"""The kernel for `layers/gamp.py`. Each layer reads the channel once, 16 beams at a time."""

from typing import NamedTuple

from unfolded_bp.kernels.activation import complex_moments
from unfolded_bp.kernels.memory import Array, load, row_sums, scratch_like, spread, store, zeros
from unfolded_bp.kernels.problem import TINY, Problem
from unfolded_bp.kernels.runtime import helper
from unfolded_bp.kernels.simd import LANES, add_product, conj, join, power, real, smaller, zero_like

# The table's columns, by the names of the layers' scalars.
COLUMNS = (
    "interference",
    "onsager",
    "damping",
    "replica_damping",
    "gain",
    "ceiling",
    "noise_floor",
    "anchor",
)
INTERFERENCE, ONSAGER, DAMPING, REPLICA_DAMPING, GAIN, CEILING, NOISE_FLOOR, ANCHOR = range(8)


class State(NamedTuple):
    """One vector's quantities, named as in the layers."""

    e: Array  # [2, N]
    t: Array  # [N]
    x: Array  # [2, M]
    variance: Array  # [M]
    xbar: Array  # [2, M]
    matched: Array  # [2, M] Xi^H e
    precision: Array  # [M] A^T t
    entry_q: Array  # [2, M]
    entry_p: Array  # [2, M]


def run(problem: Problem, table: Array) -> int:
    n, m = problem.antennas, problem.users
    state = State(
        zeros(2, n),
        zeros(n),
        zeros(2, m),
        zeros(m),
        zeros(2, m),
        zeros(2, m),
        zeros(m),
        zeros(2, m),
        zeros(2, m),
    )
    for t in range(len(problem.r)):
        _detect(problem.q[t], problem.p[t], problem.r[t], state, problem, table)
    return 1


@helper
def _detect(q: Array, p: Array, r: Array, state: State, problem: Problem, table: Array) -> None:
    for j in range(0, problem.users, LANES):
        store(load(q, j), state.entry_q, j)
        store(load(p, j), state.entry_p, j)
        store(0, state.xbar, j)
    for top in range(0, problem.antennas, LANES):
        store(0, state.e, top)
        store(0, state.t, top)
    for k in range(len(table)):
        layer = table[k]
        for j in range(0, problem.users, LANES):
            x, variance = complex_moments(load(q, j), load(p, j), problem.levels)
            store(x, state.x, j)
            store(variance, state.variance, j)
            store(x + (load(state.xbar, j) - x) * layer[REPLICA_DAMPING], state.xbar, j)
            store(0, state.matched, j)
            store(0, state.precision, j)
        _sweep(state, problem.xi, r, problem.n0 + layer[NOISE_FLOOR], layer)
        for j in range(0, problem.users, LANES):
            precision = load(state.precision, j)
            g = smaller(layer[GAIN], layer[CEILING] / (precision + TINY))
            evidence = load(state.matched, j) + precision * load(state.xbar, j)
            store(g * evidence + load(state.entry_q, j) * layer[ANCHOR], q, j)
            store(g * join(precision, precision) + load(state.entry_p, j) * layer[ANCHOR], p, j)


@helper
def _sweep(state: State, xi: Array, r: Array, noise: float, layer: Array) -> None:
    """Update e and t, and add up Xi^H e and A^T t."""
    width, zero = xi.shape[-1], zero_like(load(r, 0))
    means, variances = scratch_like(zero), scratch_like(real(0))
    for top in range(0, len(xi), LANES):
        for u in range(0, LANES, 2):
            mean0 = mean1 = zero
            variance0 = variance1 = real(0)
            for j in range(0, width, LANES):
                a0, a1 = load(xi, top + u, j), load(xi, top + u + 1, j)
                x, v = load(state.x, j), load(state.variance, j)
                mean0, mean1 = add_product(mean0, a0, x), add_product(mean1, a1, x)
                variance0, variance1 = variance0 + power(a0) * v, variance1 + power(a1) * v
            store(mean0, means, u, 0)
            store(mean1, means, u + 1, 0)
            store(variance0, variances, u, 0)
            store(variance1, variances, u + 1, 0)

        s, old_e = row_sums(variances), load(state.e, top)
        t = 1 / (s * layer[INTERFERENCE] + noise)
        e = (load(r, top) - row_sums(means) + (s * layer[ONSAGER]) * old_e) * t
        store(e + (old_e - e) * layer[DAMPING], state.e, top)
        store(t + (load(state.t, top) - t) * layer[DAMPING], state.t, top)

        for j in range(0, width, LANES):
            sum0, sum1 = load(state.matched, j), zero
            precision0, precision1 = load(state.precision, j), real(0)
            for n in range(top, top + LANES, 2):
                a0, a1 = load(xi, n, j), load(xi, n + 1, j)
                sum0 = add_product(sum0, conj(a0), spread(state.e, n))
                sum1 = add_product(sum1, conj(a1), spread(state.e, n + 1))
                precision0 += power(a0) * spread(state.t, n)
                precision1 += power(a1) * spread(state.t, n + 1)
            store(sum0 + sum1, state.matched, j)
            store(precision0 + precision1, state.precision, j)
