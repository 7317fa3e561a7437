"""The kernel for `layers/gamp.py`. Each layer reads the channel once, 16 beams at a time."""

from typing import NamedTuple

from unfolded_bp.kernels.activation import complex_moments
from unfolded_bp.kernels.linalg import powers, store_tile
from unfolded_bp.kernels.memory import Array, load, row_sums, scratch_like, spread, store, zeros
from unfolded_bp.kernels.problem import TINY, Problem
from unfolded_bp.kernels.runtime import helper, inlined
from unfolded_bp.kernels.simd import (
    LANES,
    Vector,
    add_product,
    conj,
    join,
    real,
    smaller,
    zero_like,
)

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
        _sweep(state, problem.xi, r, problem.n0, layer)
        for j in range(0, problem.users, LANES):
            entry = load(state.entry_q, j), load(state.entry_p, j)
            matched, precision = load(state.matched, j), load(state.precision, j)
            new_q, new_p = user_update(matched, precision, load(state.xbar, j), entry, layer)
            store(new_q, q, j)
            store(new_p, p, j)


@inlined
def beam_update(
    residual: Vector, s: Vector, old_e: Vector, old_t: Vector, n0: float, layer: Array
) -> tuple[Vector, Vector]:
    """The new e and t, from r - Xi x and A v."""
    t = 1 / (s * layer[INTERFERENCE] + (n0 + layer[NOISE_FLOOR]))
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
def _sweep(state: State, xi: Array, r: Array, n0: float, layer: Array) -> None:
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

        residual, s = load(r, top) - row_sums(means), row_sums(variances)
        e, t = beam_update(residual, s, load(state.e, top), load(state.t, top), n0, layer)
        store(e, state.e, top)
        store(t, state.t, top)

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
