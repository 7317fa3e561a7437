"""The kernel of a search stage. It builds each vector's tree, as `layers/search_model.py` does."""

import math

import numpy as np

from unfolded_bp.kernels.activation import log, moments_with_prior
from unfolded_bp.kernels.linalg.pivoted import (
    Pivoted,
    factorise_unknowns,
    factorise_users,
    solve_pivoted,
)
from unfolded_bp.kernels.linalg.products import apply_adjoint, mirror, padded, upper_gram
from unfolded_bp.kernels.problem import EPSILON, OUT_OF_RANGE, Problem
from unfolded_bp.kernels.stages import search_state
from unfolded_bp.kernels.stages.search_output import conclude, is_new, pool
from unfolded_bp.kernels.stages.search_state import (
    BARRED,
    CHANCE_EXCESS,
    DROPPED_SLOPE,
    DROPPED_WEIGHT,
    EXCESS,
    GUIDE,
    GUIDE_FLOOR,
    IDLE_SHARE,
    IN_PAIRS,
    MARGIN,
    NODES,
    PATHS,
    PRIOR_FLOOR,
    RIDGE,
    SETTLE_BELOW,
    WEAK_SHARE,
    WIDE_MARGIN,
    State,
)
from unfolded_bp.kernels.stages.search_tree import Paths, Tree, ascend, cost_of, descend, room_for
from unfolded_bp.kernels.vector.lanes import lane_numbers, total
from unfolded_bp.kernels.vector.memory import (
    Array,
    empty,
    load,
    store,
    zeros,
)
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    join,
    larger,
    power,
    real,
)

COLUMNS = search_state.COLUMNS
_TIE_BREAK = 1e-3  # as in the layer


def run(problem: Problem, table: Array) -> int:
    row, arena, users, carried = table[0], problem.arena, problem.users, problem.carried
    width, size, levels = padded(users), 2 * users, len(carried.points)
    has_prior = carried.prior.shape[1] > 0
    in_pairs = row[IN_PAIRS] != 0 and not has_prior
    gram = empty(arena, width, 2, width)
    upper_gram(gram, problem.xi, problem.antennas)
    mirror(gram)
    pairs, by_level = zeros(arena, 7, 2, width), zeros(arena, 2, levels, 2, width)
    vectors = pairs[0], pairs[1], pairs[2], pairs[3], pairs[4]
    idle, live = row[IDLE_SHARE] * min(1.0, 1 / problem.n0), _silence_dead_antennas(problem)
    state = State(*vectors, pairs[5, 0], gram, by_level[0], by_level[1], idle, live)
    for m in range(users):
        state.energy[m] = gram[m, 0, m] / problem.n0

    flat, lower = zeros(arena, 4, 2 * width), empty(arena, size, size + 3 * LANES)
    rows, places = empty(arena, 2 * width * size), flat[0].view(np.uint32)
    ridge, bias = state.ridge.reshape(-1), state.bias.reshape(-1)
    factor = Pivoted(rows, lower, flat[1], places, ridge, bias, flat[2])
    own = state.own.reshape(levels, 2 * width)
    tree = Tree(
        lower, factor.diagonal, places, flat[3], own, pairs[6].reshape(-1), carried.points, size
    )
    entropy = _find_weak_users(pairs[6], state, problem, row)
    room = room_for(arena, int(row[PATHS]) or max(1, int(row[NODES]) // size), size, levels)

    for t in range(len(problem.r)):
        by_chance = entropy + _stand_in(state, problem, t, row)
        if t == 0 or has_prior or row[GUIDE] != 0:
            _break_ties(state.bias, users)
            if in_pairs:
                factorise_users(factor, gram, 2 / problem.n0, users)
            else:
                factorise_unknowns(factor, gram, 2 / problem.n0, users)
        solve_pivoted(tree.t, state.target, factor, in_pairs)
        if not _search(state, problem, t, row, tree, room, by_chance):
            return OUT_OF_RANGE
    return 1


@helper
def _silence_dead_antennas(problem: Problem) -> int:
    """Returns the number of the others, and at least 1."""
    live = problem.antennas
    for n in range(problem.antennas):
        if problem.xi[n, 0, 0] == 0:
            energy = real(0)
            for j in range(0, problem.users, LANES):
                energy += power(load(problem.xi, n, j))
            if total(energy) == 0:
                live -= 1
                for t in range(len(problem.r)):
                    problem.r[t, 0, n] = problem.r[t, 1, n] = 0
    return max(live, 1)


@helper
def _find_weak_users(counted: Array, state: State, problem: Problem, row: Array) -> float:
    """Write 1 for the other users. Returns the entropy of the weak ones that are not idle."""
    weak = min(row[WEAK_SHARE] / problem.n0, 0.25 / problem.levels.half_spacing**2)
    entropy, uniform = real(0), 2 * math.log(len(problem.carried.points))
    for j in range(0, problem.users, LANES):
        snr = load(state.energy, j)
        is_counted = choose(weak - snr, 0, 1)
        store(join(is_counted, is_counted), counted, j)
        entropy += choose(state.idle - snr, 0, (1 - is_counted) * (uniform - log(1 + snr)))
    return total(entropy)


@helper
def _break_ties(bias: Array, users: int) -> None:
    for plane in range(2):
        for j in range(0, users, LANES):
            user = lane_numbers() + j
            factor = 1 + (user + plane * users) * (_TIE_BREAK / (2 * users))
            store(choose(users - user, factor, 0), bias, plane, j)


@helper
def _stand_in(state: State, problem: Problem, t: int, row: Array) -> float:
    """Write l, z + g and the levels' own costs. Returns the stand-in's share of the chance cost."""
    points, prior = problem.carried.points, problem.carried.prior[problem.carried.index[t]]
    unit, uniform = problem.levels.half_spacing**2, math.log(len(points))
    least = max(row[RIDGE], 8 * EPSILON * math.sqrt(problem.users) / problem.n0)
    apply_adjoint(state.matched, problem.xi, problem.r[t])
    by_chance = real(0)
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            ridge, shift = real(least), real(0)
            if len(prior):
                mean, variance = moments_with_prior(real(0), real(0), points, prior, plane, j)
                ridge = larger(1 / (variance + row[PRIOR_FLOOR] * unit), 2)
                shift = ridge * mean
            if row[GUIDE]:
                q, p = load(problem.q, t, plane, j), load(problem.p, t, plane, j)
                mean, variance = moments_with_prior(q, p, points, prior, plane, j)
                extra = row[GUIDE] / (variance + row[GUIDE_FLOOR] * unit)
                ridge, shift = ridge + extra, shift + extra * mean
            store(ridge, state.ridge, plane, j)
            store(load(state.matched, plane, j) * (2 / problem.n0) + shift, state.target, plane, j)
            for level in range(len(points)):
                log_prior = load(prior, level, plane, j) if len(prior) else real(-uniform)
                is_idle = state.idle - load(state.energy, j)
                log_prior = choose(is_idle, -row[BARRED] if level else 0.0, log_prior)
                own = (shift - ridge * (0.5 * points[level])) * points[level] - log_prior
                store(own, state.own, level, plane, j)
            if is_new(problem, t, row):
                by_chance += _of_users(power(shift) / ridge - log(ridge), problem.users - j)
    return 0.5 * total(by_chance)


@inlined
def _of_users(value: Vector, count: int) -> Vector:
    """The first `count` lanes, and 0 in the padding."""
    return choose(count - lane_numbers(), value, 0)


@allocating
def _search(
    state: State, problem: Problem, t: int, row: Array, tree: Tree, room: Paths, by_chance: float
) -> bool:
    """False if the costs left the range of single precision."""
    carried, levels = problem.carried, len(tree.points)
    kept, radius = carried.kept[carried.index[t]], math.nan
    if row[NODES]:
        earlier = kept[levels] if carried.searched else state.x
        radius = cost_of(tree, room, earlier.reshape(-1))
        radius = radius if carried.searched else math.inf
    excess = kept[levels + 1, 0, EXCESS] if carried.searched and not row[NODES] else 1.0
    margin = row[WIDE_MARGIN if excess > row[CHANCE_EXCESS] else MARGIN]
    path_cost, overflowed = descend(
        tree, room, margin, radius, problem.upcoming[: 0 if t else 2**30]
    )
    if math.isnan(path_cost):
        return False
    mass = state.mass.reshape(levels, -1)
    is_whole = row[NODES] > 0 or (margin >= row[WIDE_MARGIN] and not overflowed)
    dropped = row[DROPPED_WEIGHT], row[DROPPED_SLOPE]
    lost = ascend(state.x.reshape(-1), mass, tree, room, dropped[0], dropped[1], is_whole)
    if is_new(problem, t, row):
        logs = real(0)
        for k in range(0, tree.size, LANES):
            logs += _of_users(log(larger(load(tree.diagonal, k), 1e-6)), tree.size - k)
        by_chance += total(logs) - path_cost
    energy = pool(state, problem, t, row, by_chance)
    doubt = conclude(state, problem, t, row, energy, lost, overflowed)
    if not overflowed if row[NODES] else doubt < row[SETTLE_BELOW]:
        carried.index[t] = ~carried.index[t]
    return True
