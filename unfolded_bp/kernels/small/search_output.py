"""A search's soft output and doubt, as `layers/search_layer.py` defines them."""

from unfolded_bp.kernels.activation import level_logit, log
from unfolded_bp.kernels.linalg.by_lane import apply
from unfolded_bp.kernels.small.group import (
    CHANCE,
    COST,
    EXCESS,
    IN_DOUBT,
    LIVE,
    MEAN_SNR,
    N0,
    RECEIVED,
    Group,
    first_bit,
    was_searched,
)
from unfolded_bp.kernels.stages import search_state as at
from unfolded_bp.kernels.stages.search_output import LEAST_MASS, belief_weights, llr_of, tempered
from unfolded_bp.kernels.stages.search_tree import weight_of
from unfolded_bp.kernels.vector.memory import Array, load, scratch_like, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    Vector,
    choose,
    larger,
    magnitude,
    real,
    root,
    smaller,
)


@inlined
def snr_of(gram: Array, unknown: int) -> Vector:
    """|h|^2 / N0."""
    return load(gram, unknown, unknown * LANES) * 0.5


@inlined
def idle_below(group: Group, row: Array) -> Vector:
    return smaller(load(group.numbers, MEAN_SNR, 0), 1) * row[at.IDLE_SHARE]


@inlined
def rank_of(group: Group, level: int) -> int:
    return int(group.points[level] / (2 * group.levels.half_spacing) + group.levels.positive)


@inlined
def _if_at(group: Group, x: Vector, level: int, value: Vector) -> Vector:
    return choose(magnitude(x - group.points[level]) - group.levels.half_spacing, 0, value)


@helper
def pool(group: Group, found: Array, gram: Array, row: Array, by_chance: Vector) -> Vector:
    """Merge a search's weights and best candidate into `kept`. Returns `_residual_energy`."""
    size, levels, numbers = len(gram), len(group.points), group.numbers
    x, log_prior = group.kept[levels + 2], real(0)
    for i in range(size):
        store(load(found, i, levels * LANES), x, i * LANES)
        for level in range(len(group.log_prior)):
            own = load(group.log_prior, level, 0, i * LANES)
            log_prior += _if_at(group, load(x, i * LANES), level, own)
    energy = _residual_energy(group, gram, x)
    cost = energy - log_prior
    earlier = load(numbers, COST, 0) if was_searched(group) else real(row[at.NO_COST])
    chance = choose(row[at.NO_COST] - earlier, load(numbers, CHANCE, 0), cost + by_chance)
    store(chance, numbers, CHANCE, 0)
    best = smaller(cost, earlier)
    new, old = weight_of(cost - best), weight_of(earlier - best) * row[at.MEMORY]
    for i in range(size):
        for level in range(levels):
            mass = load(found, i, rank_of(group, level) * LANES)
            if was_searched(group):
                mass = larger(mass * new, load(group.kept, level, i * LANES) * old)
            store(mass, group.kept, level, i * LANES)
        own = load(x, i * LANES)
        if was_searched(group):
            own = choose(earlier - cost, own, load(group.kept, levels, i * LANES))
        store(own, group.kept, levels, i * LANES)
    store(best, numbers, COST, 0)
    return _residual_energy(group, gram, group.kept[levels]) if was_searched(group) else energy


@helper
def _residual_energy(group: Group, gram: Array, x: Array) -> Vector:
    """|y - H x|^2 / N0. Leaves 2 H^T H x / N0 in the last row of `kept`."""
    size, fitted, explained = len(gram), group.kept[len(group.points) + 1], real(0)
    apply(fitted, gram, x, size)
    for i in range(size):
        matched = load(gram, i, size * LANES)
        explained += load(x, i * LANES) * (matched - load(fitted, i * LANES) * 0.5)
    return load(group.numbers, RECEIVED, 0) / load(group.numbers, N0, 0) - explained


@helper
def conclude(
    group: Group, row: Array, gram: Array, energy: Vector, lost: Vector, noisiness: Vector
) -> None:
    """Write the LLRs and the evidence around the best candidate, and settle vectors."""
    numbers, points, prior, levels = group.numbers, group.points, group.log_prior, len(group.points)
    scale, limit, idle = root(load(numbers, LIVE, 0)), row[at.FEATURE_LIMIT], idle_below(group, row)
    misfit = smaller(larger(energy / scale - scale, -limit), limit)
    excess = larger(energy / scale / (scale + row[at.MOST_MISFIT]), 1)
    store(excess, numbers, EXCESS, 0)
    evidence = (load(numbers, CHANCE, 0) - load(numbers, COST, 0)) / scale
    evidence = smaller(larger(evidence, -limit), row[at.MOST_EVIDENCE])
    log_lost, shrink, in_doubt = (
        log(lost + LEAST_MASS),
        1 / root(excess),
        load(numbers, IN_DOUBT, 0),
    )
    log_odds = log_lost * row[at.ODDS_BY_LOST] + misfit * row[at.ODDS_BY_MISFIT]
    against = weight_of(larger(log_odds - evidence * row[at.ODDS_BY_EVIDENCE], -60))
    share = row[at.GUIDE_ODDS] / (against + row[at.GUIDE_ODDS])
    own, guide = scratch_like(real(0)), scratch_like(real(0))
    for i in range(len(gram)):
        j, p, at_best = i * LANES, snr_of(gram, i), real(0)
        x, left = (
            load(group.kept, levels, j),
            load(gram, i, len(gram) * LANES) - load(group.kept, levels + 1, j),
        )
        q = left * 0.5 + p * x
        for level in range(levels):
            store(level_logit(q, p, points, prior, level, 0, j), own, level, 0)
            at_best += _if_at(group, x, level, load(own, level, 0))
        for level in range(levels):
            changed = weight_of(larger(at_best - load(own, level, 0), -30))
            store(larger(choose(idle - p, 0, load(group.kept, level, j)), changed), own, level, 0)
            store(load(own, level, 0), group.kept, level, j)
        if row[at.GUIDE]:
            belief_weights(guide, load(group.q, j), load(group.p, j), points, prior, 0, j)
        for bit in range(group.bits // 2):
            place = first_bit(group, i) + bit * PAIR
            known = load(group.known, place)
            llr = tempered(llr_of(own, levels, bit) - known, row[at.GAIN], row[at.KNEE])
            if row[at.GUIDE]:
                other = llr_of(guide, levels, bit) - known
                other = tempered(other, row[at.GUIDE_GAIN], row[at.GUIDE_KNEE])
                llr = llr * (1 - share) + other * (share + row[at.GUIDE_SHARE])
            llr = choose(p, llr * shrink, 0)
            store(choose(in_doubt, llr, load(group.llr, place)), group.llr, place)
        store(q, group.q, j)
        store(p, group.p, j)
    doubt = log_lost + misfit * row[at.MISFIT_WEIGHT] - evidence * row[at.EVIDENCE_WEIGHT]
    doubt -= noisiness * row[at.NOISE_WEIGHT]
    store(choose(row[at.SETTLE_BELOW] - doubt, 0, in_doubt), numbers, IN_DOUBT, 0)


@inlined
def noisiness_of(group: Group, gram: Array, row: Array) -> Vector:
    idle, bounds, heard = idle_below(group, row), real(0), real(0)
    for m in range(group.users):
        snr = snr_of(gram, m)
        bounds += choose(idle - snr, 0, weight_of(snr * group.levels.half_spacing**2))
        heard += choose(idle - snr, 0, 1)
    return bounds / larger(heard, 1)


@helper
def forget(group: Group, row: Array, is_skipped: Vector) -> None:
    for level in range(len(group.points)):
        for j in range(0, len(group.q), LANES):
            store(choose(is_skipped, 0, load(group.kept, level, j)), group.kept, level, j)
    for number in (COST, EXCESS, IN_DOUBT):
        blank = row[at.NO_COST] if number == COST else 1
        store(choose(is_skipped, blank, load(group.numbers, number, 0)), group.numbers, number, 0)
