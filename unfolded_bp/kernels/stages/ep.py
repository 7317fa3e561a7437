"""The kernel for `layers/ep.py`: a Cholesky factorisation of size 2 M in each iteration."""

from typing import NamedTuple

from unfolded_bp.kernels.activation import Levels, any_moments, moments_with_prior
from unfolded_bp.kernels.linalg.cholesky import factorise
from unfolded_bp.kernels.linalg.products import apply, apply_adjoint, fill, padded, product
from unfolded_bp.kernels.problem import TINY, Problem
from unfolded_bp.kernels.vector.memory import Array, load, store, zeros
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    join,
    larger,
    magnitude,
    one_hot,
    power,
    real,
    with_sign,
)

COLUMNS = (
    *("damping", "gain", "floor", "least_variance", "least_left_over", "least_new_share"),
    *("least_site", "is_witness", "witness_gain", "witness_slack"),
)
DAMPING, GAIN, FLOOR, LEAST_VARIANCE, LEAST_LEFT_OVER, LEAST_NEW_SHARE = range(6)
LEAST_SITE, IS_WITNESS, WITNESS_GAIN, WITNESS_SLACK = range(6, 10)


class State(NamedTuple):
    """One vector's quantities, each over the 2 M real unknowns, named as in the layers."""

    matched: Array
    precision: Array
    shift: Array
    q: Array
    p: Array
    pivots: Array
    centre: Array
    step: Array
    spare: Array
    least_variance: Array


def run(problem: Problem, table: Array) -> int:
    users, unknowns = problem.users, 2 * problem.users
    gram = _real_gram(problem)
    work = zeros(problem.arena, len(gram), 2 * len(gram))
    matched, rows = zeros(problem.arena, 2, users), zeros(problem.arena, 10, unknowns)
    state, points = state_in(rows), problem.carried.points
    for i in range(len(gram)):
        state.least_variance[i] = gram[i, i]
    set_least_variance(state, table[0])
    levels = len(points) if problem.carried.prior.shape[1] else 0
    side_by_side = zeros(problem.arena, levels, 1, unknowns)  # the log-priors, as the unknowns lie
    witness, has_witness = zeros(problem.arena, 2, unknowns), False
    for t in range(len(problem.r)):
        apply_adjoint(matched, problem.xi, problem.r[t])
        for i in range(unknowns):
            state.matched[i] = matched[i % 2, i // 2] * (2 / problem.n0)
        prior = problem.carried.prior[problem.carried.index[t]]
        for level in range(levels):
            for i in range(unknowns):
                side_by_side[level, 0, i] = prior[level, i % 2, i // 2]
        start_sites(state, side_by_side, points)
        for k in range(len(table)):
            if k:
                update_sites(state, table[k], side_by_side, points, problem.levels)
            factorise(work, gram, state.precision, state.pivots, unknowns)
            _cavities(state, gram, work[:, len(gram) :], unknowns)
            for j in range(0, unknowns if table[k, IS_WITNESS] else 0, LANES):
                store(join(load(state.q, j), load(state.p, j)), witness, j)
                has_witness = True
        if has_witness and problem.last:
            limit_leads(state, witness, table[0], problem.levels)
        for i in range(unknowns):
            problem.q[t, i % 2, i // 2] = state.q[i] / 2
            problem.p[t, i % 2, i // 2] = state.p[i] / 2
    return 1


@allocating
def _real_gram(problem: Problem) -> Array:
    """2 H^T H / N0, with each user's real and imaginary unknowns side by side."""
    size, weight = padded(problem.users), 2 / problem.n0
    source = zeros(problem.arena, size, 2, size)
    gram = zeros(problem.arena, padded(2 * problem.users), 2 * problem.users)
    product(source, problem.xi, problem.xi, problem.antennas, problem.users)
    for i in range(problem.users):
        for j in range(problem.users):
            re, im = source[i, 0, j] * weight, source[i, 1, j] * weight
            gram[2 * i, 2 * j], gram[2 * i, 2 * j + 1] = re, -im
            gram[2 * i + 1, 2 * j], gram[2 * i + 1, 2 * j + 1] = im, re
    return gram


@allocating
def state_in(rows: Array) -> State:
    sites, cavities = (rows[1], rows[2]), (rows[3], rows[4])
    return State(rows[0], *sites, *cavities, rows[5], rows[6], rows[7], rows[8], rows[9])


@inlined
def set_least_variance(state: State, layer: Array) -> None:
    """It holds the diagonal of the Gram matrix so far."""
    for j in range(0, len(state.q), LANES):
        strength = load(state.least_variance, j) / layer[LEAST_LEFT_OVER]
        store(1 / larger(strength, 1 / layer[LEAST_VARIANCE]), state.least_variance, j)


@helper
def start_sites(state: State, log_prior: Array, points: Array) -> None:
    fill(state.precision, 2.0)
    fill(state.shift, 0.0)
    for j in range(0, len(state.q) if len(log_prior) else 0, LANES):
        mean, variance = moments_with_prior(real(0), real(0), points, log_prior, 0, j)
        precision = 1 / larger(variance, load(state.least_variance, j))
        store(precision, state.precision, j)
        store(mean * precision, state.shift, j)


@helper
def update_sites(
    state: State, layer: Array, log_prior: Array, points: Array, levels: Levels
) -> None:
    step, half = real(1 - layer[DAMPING]), real(0.5 * layer[GAIN])
    for j in range(0, len(state.q), LANES):
        q, p = load(state.q, j), load(state.p, j)
        mean, variance = any_moments(half * q, half * p, points, log_prior, j, levels)
        inverse = 1 / larger(variance + layer[FLOOR] / (p + 1), load(state.least_variance, j))
        precision = larger(inverse - p, layer[LEAST_SITE])
        shift = mean * (precision + p) - q
        taken = (
            step if layer[LEAST_SITE] else choose(precision - p * layer[LEAST_NEW_SHARE], step, 0)
        )
        store((1 - taken) * load(state.precision, j) + taken * precision, state.precision, j)
        store((1 - taken) * load(state.shift, j) + taken * shift, state.shift, j)


@helper
def limit_leads(state: State, witness: Array, layer: Array, levels: Levels) -> None:
    """`Ep.soft_output`. Here q and p are twice the layer's."""
    spacing = 2 * levels.half_spacing
    for j in range(0, len(state.q), LANES):
        q, p, border = load(state.q, j), load(state.p, j), real(0)
        for step in range(1, levels.positive):
            border += choose(magnitude(q) - p * ((step - 0.5) * spacing), spacing, 0)
        border = with_sign(border, q)
        lead = (q - border * p) * spacing
        earlier = (load(witness, 0, j) - border * load(witness, 1, j)) * with_sign(spacing, lead)
        most = larger(earlier, 0) * layer[WITNESS_GAIN] + layer[WITNESS_SLACK]
        scale = most / larger(magnitude(lead), most)
        store(q * scale, state.q, j)
        store(p * scale, state.p, j)


@helper
def _cavities(state: State, gram: Array, inverse_factor: Array, unknowns: int) -> None:
    """Each unknown's marginal without its own site. The covariance is L^-T L^-1."""
    set_centre(state)
    apply(state.step, gram, state.centre)
    set_step(state)
    apply(state.spare, inverse_factor, state.step, lower=True)
    apply_adjoint(state.step, inverse_factor, state.spare, lower=True)
    for j in range(0, unknowns, LANES):
        below = real(0)
        for k in range(j, unknowns):
            below += power(load(inverse_factor, k, j)) * (1 - one_hot(k - j))
        set_cavity(state, j, below)


@inlined
def set_centre(state: State) -> None:
    """The mean is sought as a step from the sharp sites' own, which single precision can hold."""
    for j in range(0, len(state.q), LANES):
        store(load(state.shift, j) / larger(load(state.precision, j), 1), state.centre, j)


@inlined
def set_step(state: State) -> None:
    """From the Gram matrix times the centre to the right-hand side of the step."""
    for j in range(0, len(state.q), LANES):
        rest = load(state.centre, j) * larger(1 - load(state.precision, j), 0)
        store(load(state.matched, j) - load(state.step, j) + rest, state.step, j)


@inlined
def set_cavity(state: State, j: int, below: Vector) -> None:
    """`below` is the power of the column of L^-1 under its diagonal."""
    precision, pivot = load(state.precision, j), load(state.pivots, j)
    own = 1 / (pivot + precision + TINY)
    variance, centre = own + below, load(state.centre, j)
    # 1 / variance - precision, without subtracting two large numbers.
    p = larger((pivot * own - precision * below) / variance, 0)
    rest = centre * larger(1 - precision, 0)
    store(load(state.step, j) / variance - rest + p * centre, state.q, j)
    store(p, state.p, j)
