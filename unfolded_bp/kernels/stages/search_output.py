"""The kernel for a search's soft output and doubt, as `layers/search_layer.py` defines them."""

import math

import numpy as np

from unfolded_bp.kernels.activation import level_logit, log
from unfolded_bp.kernels.linalg.products import apply, fill
from unfolded_bp.kernels.problem import Problem
from unfolded_bp.kernels.stages.search_state import (
    BEST_PATH_DECIDES,
    CHANCE,
    COST,
    EVIDENCE_WEIGHT,
    EXCESS,
    FEATURE_LIMIT,
    GAIN,
    GUIDE,
    GUIDE_GAIN,
    GUIDE_KNEE,
    GUIDE_ODDS,
    GUIDE_SHARE,
    KNEE,
    MARGIN,
    MEMORY,
    MISFIT_WEIGHT,
    MOST_EVIDENCE,
    MOST_MISFIT,
    NO_COST,
    NODES,
    NOISE_WEIGHT,
    ODDS_BY_EVIDENCE,
    ODDS_BY_LOST,
    ODDS_BY_MISFIT,
    SKIP_ABOVE,
    State,
)
from unfolded_bp.kernels.stages.search_tree import weight_of as weight
from unfolded_bp.kernels.vector.lanes import total
from unfolded_bp.kernels.vector.memory import (
    Array,
    load,
    scratch_like,
    store,
)
from unfolded_bp.kernels.vector.runtime import helper, inlined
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

LEAST_MASS, LEAST_LLR = 2.0**-80, 1e-3  # as in the layer


@inlined
def is_new(problem: Problem, t: int, row: Array) -> bool:
    """Whether no search has found anything of this vector."""
    carried = problem.carried
    cost = carried.kept[carried.index[t], len(carried.points) + 1, 0, COST]
    return not carried.searched or cost >= row[NO_COST]


@helper
def pool(state: State, problem: Problem, t: int, row: Array, by_chance: float) -> float:
    """Merge this search into `kept`. Returns `_residual_energy` of the best candidate."""
    carried, levels = problem.carried, len(problem.carried.points)
    kept, prior = carried.kept[carried.index[t]], carried.prior[carried.index[t]]
    numbers, log_prior = kept[levels + 1, 0], real(0)
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            for level in range(levels if len(prior) else 0):
                apart = magnitude(load(state.x, plane, j) - carried.points[level])
                log_prior += choose(apart, 0, load(prior, level, plane, j))
    energy = _residual_energy(state, problem, t, state.x)
    cost = energy - total(log_prior)
    if is_new(problem, t, row):
        numbers[CHANCE] = cost + by_chance
    if not carried.searched:
        numbers[COST] = cost
    is_better, best = not carried.searched or cost < numbers[COST], min(cost, numbers[COST])
    new, old = weight(real(cost - best)), weight(real(numbers[COST] - best)) * row[MEMORY]
    for plane in range(2):
        for j in range(0, problem.users, LANES):
            for level in range(levels):
                mass = load(state.mass, level, plane, j)
                if carried.searched:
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
def conclude(
    state: State, problem: Problem, t: int, row: Array, energy: float, lost: float, overflowed: bool
) -> float:
    """Write the LLRs, and as the belief the evidence around the best candidate. Returns doubt."""
    carried, points, limit = problem.carried, problem.carried.points, row[FEATURE_LIMIT]
    place, levels, scale = carried.index[t], len(points), math.sqrt(state.live)
    kept, prior, out = carried.kept[place], carried.prior[place], carried.llr[place]
    misfit = min(max(energy / scale - scale, -limit), limit)
    excess = kept[levels + 1, 0, EXCESS] = max(energy / scale / (row[MOST_MISFIT] + scale), 1.0)
    shrink, exact_below = 1 / math.sqrt(excess), 0.0 if overflowed else row[MARGIN]
    evidence = (kept[levels + 1, 0, CHANCE] - kept[levels + 1, 0, COST]) / scale
    evidence, log_lost = (
        min(max(evidence, -limit), row[MOST_EVIDENCE]),
        math.log(lost + LEAST_MASS),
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
                searched = choose(state.idle - p, 0, load(kept, level, plane, j))
                store(larger(searched, changed), own, level, 0)
                store(load(own, level, 0), kept, level, plane, j)
            if row[GUIDE]:
                belief = load(problem.q, t, plane, j), load(problem.p, t, plane, j)
                belief_weights(guide, *belief, points, prior, plane, j)
            for bit in range(len(out)):
                known = load(prior, levels + bit, plane, j) if len(prior) else real(0)
                llr = llr_of(own, levels, bit)
                if row[NODES] and carried.searched:
                    earlier = load(out, bit, plane, j) + known
                    llr = choose(exact_below - magnitude(llr), llr, earlier)
                if row[BEST_PATH_DECIDES]:
                    sign = choose(llr_of(chosen, levels, bit), 1, -1)
                    llr = choose(state.idle - p, llr, sign * larger(sign * llr, LEAST_LLR))
                llr = tempered(llr - known, row[GAIN], row[KNEE])
                if row[GUIDE]:
                    other = tempered(
                        llr_of(guide, levels, bit) - known, row[GUIDE_GAIN], row[GUIDE_KNEE]
                    )
                    llr = llr * (1 - share) + other * (share + row[GUIDE_SHARE])
                store(choose(p, llr * shrink, 0), out, bit, plane, j)
            store(q, problem.q, t, plane, j)
            store(p, problem.p, t, plane, j)
    doubt = log_lost + row[MISFIT_WEIGHT] * misfit - row[EVIDENCE_WEIGHT] * evidence
    if not row[NOISE_WEIGHT] and row[SKIP_ABOVE] >= 1:
        return doubt
    noisiness = _noisiness(state, problem)
    if noisiness <= row[SKIP_ABOVE]:
        return doubt - row[NOISE_WEIGHT] * noisiness
    for level in range(levels):
        fill(kept[level], 0)
    kept[levels + 1, 0, COST], kept[levels + 1, 0, EXCESS] = row[NO_COST], 1
    return math.inf


@inlined
def _noisiness(state: State, problem: Problem) -> float:
    bounds = count = real(0)
    for j in range(0, problem.users, LANES):
        snr = load(state.energy, j)
        is_heard = choose(state.idle - snr, 0, 1)
        bounds += is_heard * weight(snr * problem.levels.half_spacing**2)
        count += is_heard
    return total(bounds) / max(total(count), 1)


@inlined
def belief_weights(
    out: Array, q: Vector, p: Vector, points: Array, prior: Array, plane: int, j: int
) -> None:
    top = real(-1e30)
    for level in range(len(points)):
        store(level_logit(q, p, points, prior, level, plane, j), out, level, 0)
        top = larger(top, load(out, level, 0))
    for level in range(len(points)):
        store(weight(top - load(out, level, 0)), out, level, 0)


@inlined
def llr_of(mass: Array, levels: int, bit: int) -> Vector:
    zero = one = real(0)
    for level in range(levels):
        if level & levels >> bit + 1:
            one += larger(load(mass, level, 0), LEAST_MASS)
        else:
            zero += larger(load(mass, level, 0), LEAST_MASS)
    return log(one / zero)


@inlined
def tempered(llr: Vector, gain: float, knee: float) -> Vector:
    scaled = llr * gain
    return scaled / root(root(1 + power(scaled * (np.float32(1) / knee))))
