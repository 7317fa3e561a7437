"""The kernel for `layers/list_search.py`: each vector's tree, then its soft output and doubt."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import level_logit, log, moments_with_prior
from unfolded_bp.kernels.linalg.pivoted import (
    Pivoted,
    factorise_unknowns,
    factorise_users,
    solve_pivoted,
)
from unfolded_bp.kernels.linalg.products import apply, apply_adjoint, mirror, padded, upper_gram
from unfolded_bp.kernels.problem import EPSILON, Problem
from unfolded_bp.kernels.stages.search_tree import Paths, Tree, ascend, cost_of, descend, room_for
from unfolded_bp.kernels.stages.search_tree import weight_of as weight
from unfolded_bp.kernels.vector.lanes import lane_numbers, total
from unfolded_bp.kernels.vector.memory import (
    Array,
    empty,
    load,
    scratch_like,
    store,
    zeros,
)
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    conj,
    larger,
    magnitude,
    power,
    real,
    root,
)

COLUMNS = (
    *("paths", "nodes", "margin", "ridge", "in_pairs", "guide", "guide_floor", "prior_floor"),
    *("best_path_decides", "settle_below", "misfit_weight", "evidence_weight", "feature_limit"),
    *("dropped_weight", "dropped_slope", "memory", "gain", "knee", "guide_gain", "guide_knee"),
    *("guide_share", "guide_odds", "odds_by_lost", "odds_by_misfit", "odds_by_evidence"),
    "most_evidence",
)
PATHS, NODES, MARGIN, RIDGE, IN_PAIRS, GUIDE, GUIDE_FLOOR, PRIOR_FLOOR = range(8)
BEST_PATH_DECIDES, SETTLE_BELOW, MISFIT_WEIGHT, EVIDENCE_WEIGHT, FEATURE_LIMIT = range(8, 13)
DROPPED_WEIGHT, DROPPED_SLOPE, MEMORY, GAIN, KNEE, GUIDE_GAIN, GUIDE_KNEE = range(13, 20)
GUIDE_SHARE, GUIDE_ODDS, ODDS_BY_LOST, ODDS_BY_MISFIT, ODDS_BY_EVIDENCE = range(20, 25)
MOST_EVIDENCE = 25
# `Ladder.kept` has a row for each level's weight, then the best candidate, then these two numbers.
COST, CHANCE = range(2)
_TIE_BREAK, _LEAST_MASS, _LEAST_LLR = 1e-3, 2.0**-80, 1e-3  # as in the layers


class State(NamedTuple):
    """One vector's quantities, each `[2, M]` unless it says otherwise."""

    ridge: Array
    matched: Array  # H^H y
    target: Array  # z + g, and later H^H (y - H x)
    bias: Array
    x: Array
    energy: Array  # [M] |h|^2 / N0
    gram: Array  # [M, 2, M]
    own: Array  # [levels, 2, M]
    mass: Array  # [levels, 2, M]


def run(problem: Problem, table: Array) -> int:
    row, arena, users, ladder = table[0], problem.arena, problem.users, problem.ladder
    width, size, levels = padded(users), 2 * users, len(ladder.points)
    has_prior = ladder.prior.shape[1] > 0
    in_pairs = row[IN_PAIRS] != 0 and not has_prior
    gram = empty(arena, width, 2, width)
    upper_gram(gram, problem.xi, problem.antennas)
    mirror(gram)
    pairs, by_level = zeros(arena, 6, 2, width), zeros(arena, 2, levels, 2, width)
    vectors = pairs[0], pairs[1], pairs[2], pairs[3], pairs[4]
    state = State(*vectors, pairs[5, 0], gram, by_level[0], by_level[1])
    for m in range(users):
        state.energy[m] = gram[m, 0, m] / problem.n0

    flat, lower = zeros(arena, 4, 2 * width), empty(arena, size, size + 2 * LANES)
    rows, places = empty(arena, 2 * width * size), flat[0].view(np.uint32)
    ridge, bias = state.ridge.reshape(-1), state.bias.reshape(-1)
    factor = Pivoted(rows, lower, flat[1], places, ridge, bias, flat[2])
    own = state.own.reshape(levels, 2 * width)
    tree = Tree(lower, factor.diagonal, places, flat[3], own, ladder.points, size)
    room = room_for(arena, int(row[PATHS]) or max(1, int(row[NODES]) // size), size, levels)

    for t in range(len(problem.r)):
        by_chance = _stand_in(state, problem, t, row)
        if t == 0 or has_prior or row[GUIDE] != 0:
            _break_ties(state.bias, users)
            if in_pairs:
                factorise_users(factor, gram, 2 / problem.n0, users)
            else:
                factorise_unknowns(factor, gram, 2 / problem.n0, users)
        solve_pivoted(tree.t, state.target, factor, in_pairs)
        _search(state, problem, t, row, tree, room, by_chance)
    return 1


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
    points, prior = problem.ladder.points, problem.ladder.prior[problem.ladder.index[t]]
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
                own = (shift - ridge * (0.5 * points[level])) * points[level] - log_prior
                store(own, state.own, level, plane, j)
            if not problem.ladder.searched:
                by_chance += _of_users(power(shift) / ridge - log(ridge), problem.users - j)
    return 0.5 * total(by_chance)


@inlined
def _of_users(value: Vector, count: int) -> Vector:
    """The first `count` lanes, and 0 in the padding."""
    return choose(count - lane_numbers(), value, 0)


@allocating
def _search(
    state: State, problem: Problem, t: int, row: Array, tree: Tree, room: Paths, by_chance: float
) -> None:
    ladder, levels = problem.ladder, len(tree.points)
    kept, radius = ladder.kept[ladder.index[t]], math.nan
    if row[NODES]:
        earlier = kept[levels] if ladder.searched else state.x
        radius = cost_of(tree, room, earlier.reshape(-1))
        radius = radius if ladder.searched else math.inf
    path_cost, overflowed = descend(
        tree, room, row[MARGIN], radius, problem.upcoming[: 0 if t else 2**30]
    )
    mass = state.mass.reshape(levels, -1)
    lost = ascend(state.x.reshape(-1), mass, tree, room, row[DROPPED_WEIGHT], row[DROPPED_SLOPE])
    if not ladder.searched:
        logs = real(0)
        for k in range(0, tree.size, LANES):
            logs += _of_users(log(larger(load(tree.diagonal, k), 1e-6)), tree.size - k)
        by_chance += total(logs) - path_cost
    doubt = _conclude(state, problem, t, row, _pool(state, problem, t, row, by_chance), lost)
    if not overflowed if row[NODES] else doubt < row[SETTLE_BELOW]:
        ladder.index[t] = ~ladder.index[t]


@helper
def _pool(state: State, problem: Problem, t: int, row: Array, by_chance: float) -> float:
    """Merge this search into `kept`. Returns `_residual_energy` of the best candidate."""
    ladder, levels = problem.ladder, len(problem.ladder.points)
    kept, prior = ladder.kept[ladder.index[t]], ladder.prior[ladder.index[t]]
    numbers, log_prior = kept[levels + 1, 0], real(0)
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            for level in range(levels if len(prior) else 0):
                apart = magnitude(load(state.x, plane, j) - ladder.points[level])
                log_prior += choose(apart, 0, load(prior, level, plane, j))
    energy = _residual_energy(state, problem, t, state.x)
    cost = energy - total(log_prior)
    if not ladder.searched:
        numbers[COST], numbers[CHANCE] = cost, cost + by_chance
    is_better, best = not ladder.searched or cost < numbers[COST], min(cost, numbers[COST])
    new, old = weight(real(cost - best)), weight(real(numbers[COST] - best)) * row[MEMORY]
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            for level in range(levels):
                mass = load(state.mass, level, plane, j)
                if ladder.searched:
                    mass = larger(mass * new, load(kept, level, plane, j) * old)
                store(mass, kept, level, plane, j)
            if is_better:
                store(load(state.x, plane, j), kept, levels, plane, j)
    numbers[COST] = best
    return energy if is_better else _residual_energy(state, problem, t, kept[levels])


@helper
def _residual_energy(state: State, problem: Problem, t: int, x: Array) -> float:
    """|y - H x|^2 / N0, by one product with the Gram matrix. Leaves H^H (y - H x) in `target`."""
    apply(state.target, state.gram, x)
    energy = real(0)
    for n in range(0, problem.antennas, LANES):
        energy += power(load(problem.r, t, n))
    for j in range(0, problem.users, LANES):
        left = load(state.matched, j) - load(state.target, j)
        store(left, state.target, j)
        energy -= real(conj(load(x, j)) * (load(state.matched, j) + left))
    return total(energy) / problem.n0


@helper
def _conclude(
    state: State, problem: Problem, t: int, row: Array, energy: float, lost: float
) -> float:
    """Write the LLRs, and the evidence around the best candidate as the belief. Returns the doubt."""
    ladder, points, limit = problem.ladder, problem.ladder.points, row[FEATURE_LIMIT]
    place, levels, scale = ladder.index[t], len(points), math.sqrt(problem.antennas)
    kept, prior, out = ladder.kept[place], ladder.prior[place], ladder.llr[place]
    misfit = min(max(energy / scale - scale, -limit), limit)
    evidence = (kept[levels + 1, 0, CHANCE] - kept[levels + 1, 0, COST]) / scale
    evidence, log_lost = (
        min(max(evidence, -limit), row[MOST_EVIDENCE]),
        math.log(lost + _LEAST_MASS),
    )
    share = 0.0
    if row[GUIDE]:
        log_odds = row[ODDS_BY_LOST] * log_lost + row[ODDS_BY_MISFIT] * misfit
        odds = row[GUIDE_ODDS] * math.exp(min(log_odds - row[ODDS_BY_EVIDENCE] * evidence, 60.0))
        share = odds / (1 + odds)
    own, chosen, guide = scratch_like(real(0)), scratch_like(real(0)), scratch_like(real(0))
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            x, p = load(kept, levels, plane, j), load(state.energy, j)
            q = load(state.target, plane, j) * (1 / problem.n0) + p * x
            at_best = real(0)
            for level in range(levels):
                here = choose(magnitude(x - points[level]), 0, 1)
                store(here, chosen, level, 0)
                store(level_logit(q, p, points, prior, level, plane, j), own, level, 0)
                at_best += here * load(own, level, 0)
            for level in range(levels):
                changed = weight(larger(at_best - load(own, level, 0), -30))
                store(larger(load(kept, level, plane, j), changed), own, level, 0)
                store(load(own, level, 0), kept, level, plane, j)
            if row[GUIDE]:
                _belief_weights(guide, problem, t, prior, plane, j)
            for bit in range(len(out)):
                known = load(prior, levels + bit, plane, j) if len(prior) else real(0)
                llr = _llr(own, levels, bit)
                if row[BEST_PATH_DECIDES]:
                    sign = choose(_llr(chosen, levels, bit), 1, -1)
                    llr = sign * larger(sign * llr, _LEAST_LLR)
                llr = _tempered(llr - known, row[GAIN], row[KNEE])
                if row[GUIDE]:
                    other = _tempered(
                        _llr(guide, levels, bit) - known, row[GUIDE_GAIN], row[GUIDE_KNEE]
                    )
                    llr = llr * (1 - share) + other * (share + row[GUIDE_SHARE])
                store(choose(p, llr, 0), out, bit, plane, j)
            store(q, problem.q, t, plane, j)
            store(p, problem.p, t, plane, j)
    return log_lost + row[MISFIT_WEIGHT] * misfit - row[EVIDENCE_WEIGHT] * evidence


@inlined
def _belief_weights(out: Array, problem: Problem, t: int, prior: Array, plane: int, j: int) -> None:
    q, p, top = load(problem.q, t, plane, j), load(problem.p, t, plane, j), real(-1e30)
    for level in range(len(problem.ladder.points)):
        store(level_logit(q, p, problem.ladder.points, prior, level, plane, j), out, level, 0)
        top = larger(top, load(out, level, 0))
    for level in range(len(problem.ladder.points)):
        store(weight(top - load(out, level, 0)), out, level, 0)


@inlined
def _llr(mass: Array, levels: int, bit: int) -> Vector:
    zero = one = real(0)
    for level in range(levels):
        if level & levels >> bit + 1:
            one += larger(load(mass, level, 0), _LEAST_MASS)
        else:
            zero += larger(load(mass, level, 0), _LEAST_MASS)
    return log(one / zero)


@inlined
def _tempered(llr: Vector, gain: float, knee: float) -> Vector:
    scaled = llr * gain
    return scaled / root(root(1 + power(scaled * (np.float32(1) / knee))))
