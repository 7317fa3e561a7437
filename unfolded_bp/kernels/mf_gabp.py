"""The kernel for `layers/mf_gabp.py`."""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import activate
from unfolded_bp.kernels.memory import Array, load, row_sums, scratch_like, spread, store, zeros
from unfolded_bp.kernels.problem import TINY, Problem, replicas
from unfolded_bp.kernels.runtime import allocating, helper
from unfolded_bp.kernels.simd import LANES, add_product, conj, join, larger, power, real, zero_like

# The table's columns. GAIN includes sigma. A layer visits VISITS sets, from FIRST_SET on.
GAIN, SHAPE, DAMPING, FIRST_SET, VISITS, SETS, SCALED = range(7)


class State(NamedTuple):
    """One vector's messages. Their rows are the beams in use, set after set."""

    beams: Array  # [N] the DFT index of each row
    energy: Array  # [M]
    beta: Array  # [N, 2, M]
    gamma: Array  # [2, M]
    fixed_gamma: Array  # [2, M] gamma as it was when the visit of a set began
    x: Array  # [16, 2, M] the replicas of 16 rows
    residual: Array  # [2, N + 16]


def run(problem: Problem, table: Array) -> int:
    users = problem.users
    beams, starts = _beam_sets(problem, int(table[0, SETS]))
    count = len(beams)
    state = State(
        beams,
        zeros(users),
        zeros(count, 2, users),
        zeros(2, users),
        zeros(2, users),
        zeros(LANES, 2, users),
        zeros(2, count + LANES),
    )
    for row in range(count):
        for j in range(0, users, LANES):
            store(load(state.energy, j) + power(load(problem.xi, beams[row], j)), state.energy, j)

    for t in range(len(problem.r)):
        q, p, r = problem.q[t], problem.p[t], problem.r[t]
        replicas(state.x[0], q, p, table[0, GAIN], table[0, SHAPE], problem.levels)
        for j in range(0, users, LANES):
            store(0, state.gamma, j)
            for u in range(1, LANES):
                store(load(state.x, 0, j), state.x, u, j)
            for row in range(count if t else 0):
                store(0, state.beta, row, j)
        for top in range(0, count, LANES):
            _match(state, problem.xi, r, top, min(LANES, count - top), table[0, DAMPING])
        for k in range(1, len(table)):
            first = int(table[k, FIRST_SET])
            for visited in range(first, first + int(table[k, VISITS])):
                for j in range(0, users, LANES):
                    store(load(state.gamma, j), state.fixed_gamma, j)
                for top in range(starts[visited], starts[visited + 1], LANES):
                    rows = min(LANES, starts[visited + 1] - top)
                    _extrinsic_replicas(state, problem, top, rows, table[k])
                    _match(state, problem.xi, r, top, rows, table[k, DAMPING])
        _output(q, p, state, problem)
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


@helper
def _extrinsic_replicas(state: State, problem: Problem, top: int, rows: int, layer: Array) -> None:
    """Eq. (27), then f3 (29) or f2 (28), for up to 16 rows."""
    gain, shape, scaled = layer[GAIN], layer[SHAPE], layer[SCALED] != 0
    f3_precision = real(gain / (2 * problem.levels.half_spacing**2))
    f2_scale = real(gain / problem.n0)
    for u in range(rows):
        beam = state.beams[top + u]
        for j in range(0, problem.users, LANES):
            energy = load(state.energy, j)
            others = larger(energy - power(load(problem.xi, beam, j)), 1e-6 * energy) + TINY
            if scaled:
                scale, p = f3_precision / others, f3_precision
            else:
                scale, p = f2_scale, f2_scale * others
            q = (load(state.fixed_gamma, j) - load(state.beta, top + u, j)) * scale
            store(activate(q, join(p, p), shape, problem.levels), state.x, u, j)


@helper
def _match(state: State, xi: Array, r: Array, top: int, rows: int, damping: float) -> None:
    """Eq. (24)-(26) for up to 16 rows: their residuals, new messages, and gamma."""
    width = xi.shape[-1]
    zero = zero_like(load(r, 0))
    partial, heard = scratch_like(zero), scratch_like(zero)
    for u in range(LANES):
        total = zero
        if u < rows:
            for j in range(0, width, LANES):
                total = add_product(total, load(xi, state.beams[top + u], j), load(state.x, u, j))
        store(total, partial, u, 0)
    store(row_sums(partial), heard, 0, 0)
    step = real(1 - damping)
    for u in range(rows):
        row, beam = top + u, state.beams[top + u]
        state.residual[0, row] = r[0, beam] - heard[0, 0, u]
        state.residual[1, row] = r[1, beam] - heard[0, 1, u]
        residual = spread(state.residual, row)
        for j in range(0, width, LANES):
            gain, old = load(xi, beam, j), load(state.beta, row, j)
            change = add_product(power(gain) * load(state.x, u, j) - old, conj(gain), residual)
            store(old + step * change, state.beta, row, j)
            store(load(state.gamma, j) + step * change, state.gamma, j)


@helper
def _output(q: Array, p: Array, state: State, problem: Problem) -> None:
    for j in range(0, problem.users, LANES):
        energy, heard = load(state.energy, j), real(0)
        for row in range(len(state.beams) if problem.last else 0):
            gain = load(problem.xi, state.beams[row], j)
            heard += power(gain) * power(spread(state.residual, row))
        scale = 1 / larger(heard / (energy + TINY), problem.n0)
        store(load(state.gamma, j) * scale, q, j)
        store(join(energy, energy) * scale, p, j)
