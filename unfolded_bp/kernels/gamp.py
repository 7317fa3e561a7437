"""The kernel for `layers/gamp.py`. Each layer reads the channel once, 16 beams at a time."""

from typing import NamedTuple

from unfolded_bp.kernels.activation import complex_moments
from unfolded_bp.kernels.linalg import powers, store_tile
from unfolded_bp.kernels.memory import Array, load, row_sums, scratch_like, spread, store, zeros
from unfolded_bp.kernels.problem import TINY, Problem
from unfolded_bp.kernels.runtime import helper, inlined
from unfolded_bp.kernels.simd import LANES, add_product, conj, join, real, smaller, zero_like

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

    power: Array  # [N, M] A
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
        powers(problem.xi),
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


@inlined
def _sweep(state: State, xi: Array, r: Array, noise: float, layer: Array) -> None:
    """Update e and t, and add up Xi^H e and A^T t."""
    width, zero = xi.shape[-1], zero_like(load(r, 0))
    means, variances = scratch_like(zero), scratch_like(real(0))
    for top in range(0, len(xi), LANES):
        for n in range(top, top + LANES, 4):
            mean0 = mean1 = mean2 = mean3 = zero
            variance0 = variance1 = variance2 = variance3 = real(0)
            for j in range(0, width, LANES):
                x, v = load(state.x, j), load(state.variance, j)
                mean0 = add_product(mean0, load(xi, n, j), x)
                mean1 = add_product(mean1, load(xi, n + 1, j), x)
                mean2 = add_product(mean2, load(xi, n + 2, j), x)
                mean3 = add_product(mean3, load(xi, n + 3, j), x)
                variance0 += load(state.power, n, j) * v
                variance1 += load(state.power, n + 1, j) * v
                variance2 += load(state.power, n + 2, j) * v
                variance3 += load(state.power, n + 3, j) * v
            store_tile((mean0, mean1, mean2, mean3), means, n - top, 0)
            store_tile((variance0, variance1, variance2, variance3), variances, n - top, 0)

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
                precision0 += load(state.power, n, j) * spread(state.t, n)
                precision1 += load(state.power, n + 1, j) * spread(state.t, n + 1)
            store(sum0 + sum1, state.matched, j)
            store(precision0 + precision1, state.precision, j)
