"""`layers/search_layer.py`, with the tree that `layers/search_model.py` builds."""

import math

from unfolded_bp.kernels.activation import any_moments, log, moments_with_prior
from unfolded_bp.kernels.linalg.by_lane import four_sums, product_row, room, store_four
from unfolded_bp.kernels.linalg.products import TILE
from unfolded_bp.kernels.problem import EPSILON, OUT_OF_RANGE
from unfolded_bp.kernels.small.group import (
    EXCESS,
    IN_DOUBT,
    MEAN_SNR,
    Group,
    real_model,
    was_searched,
)
from unfolded_bp.kernels.small.search_output import (
    conclude,
    forget,
    idle_below,
    noisiness_of,
    pool,
    rank_of,
    snr_of,
)
from unfolded_bp.kernels.small.search_tree import (
    COUNTED,
    DIAGONAL,
    MOST_PATHS,
    OWN,
    T,
    Tree,
    ascend,
    descend,
    room_for,
    search_whole,
)
from unfolded_bp.kernels.stages import search_state as at
from unfolded_bp.kernels.vector.lanes import lane_count, lanes_at_most
from unfolded_bp.kernels.vector.memory import Array, empty, load, store, zeros
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    if_equal,
    larger,
    magnitude,
    power,
    real,
    root,
    smaller,
)

# The last says that later stages give other LLRs, and read no belief of this one.
COLUMNS, IS_REPLACED = (*at.COLUMNS, "is_replaced"), len(at.COLUMNS)
_TIE_BREAK, _TAKEN = 1e-3, 1e30  # the first as in the layer
_LARGEST_COST = 1e29


def run(group: Group, table: Array) -> int:
    row, arena, size, levels = table[0], group.arena, 2 * group.users, len(group.points)
    gram, nodes = zeros(arena, size, room(size + 1)), zeros(arena, size, room(OWN + levels))
    real_model(gram, group)
    noisiness = noisiness_of(group, gram, row)
    is_skipped = noisiness - row[at.SKIP_ABOVE]
    if row[IS_REPLACED] and not lanes_at_most(is_skipped, 0):
        forget(group, row, is_skipped)
        return 1
    by_chance = _stand_in(nodes, gram, group, row)
    is_pivot, places = empty(arena, size, size * LANES), empty(arena, size, size * LANES)
    upper, by_pivot = empty(arena, size, size * LANES), empty(arena, size, room(OWN + levels))
    mass = zeros(arena, size, room(levels + 1))
    tree = Tree(upper, by_pivot, mass, group.bits // 2, group.levels.half_spacing)
    in_pairs = row[at.IN_PAIRS] != 0 and not len(group.log_prior)
    _factorise(tree, is_pivot, gram, nodes, arena, in_pairs)
    paths, margin, wide = int(row[at.PATHS]), real(row[at.MARGIN]), row[at.WIDE_MARGIN]
    if paths > MOST_PATHS:
        cost, lost = search_whole(tree, empty(arena, 3, paths * LANES)), real(0)
    else:
        if was_searched(group):
            margin = choose(load(group.numbers, EXCESS, 0) - row[at.CHANCE_EXCESS], wide, margin)
        margin = choose(load(group.numbers, IN_DOUBT, 0), margin, 0)
        lists = room_for(arena, paths, size, tree.bits)
        dropped = row[at.DROPPED_WEIGHT], row[at.DROPPED_SLOPE]
        cost, lost, nearest = descend(tree, lists, margin, *dropped)
        ascend(tree, lists, choose(wide - margin, 0, choose(nearest - margin, 1, 0)))
    if lane_count(lanes_at_most(magnitude(cost), _LARGEST_COST)) < LANES:
        return OUT_OF_RANGE
    for k in range(size):
        by_chance += log(load(tree.nodes, k, DIAGONAL * LANES))
        for i in range(size):
            store(load(is_pivot, i, k * LANES), places, k, i * LANES)
    for i in range(size):
        product_row(nodes, places, i, mass, size, 0, levels + 1)
    energy = pool(group, nodes, gram, row, by_chance - cost)
    conclude(group, row, gram, energy, lost, noisiness)
    if row[at.SKIP_ABOVE] < 1:
        forget(group, row, is_skipped)
    return 1


@helper
def _stand_in(nodes: Array, gram: Array, group: Group, row: Array) -> Vector:
    """Fill `nodes` by unknown, with z + g for t and l for the diagonal. Returns the chance cost."""
    points, prior, size = group.points, group.log_prior, 2 * group.users
    unit, uniform = group.levels.half_spacing**2, math.log(len(points))
    mean_snr, by_chance = load(group.numbers, MEAN_SNR, 0), real(0)
    least = larger(8 * EPSILON * math.sqrt(group.users) * mean_snr, row[at.RIDGE])
    weak, idle = smaller(row[at.WEAK_SHARE] * mean_snr, 0.25 / unit), idle_below(group, row)
    for i in range(size):
        ridge, shift, j, snr = least, real(0), i * LANES, snr_of(gram, i)
        if len(prior):
            mean, variance = moments_with_prior(real(0), real(0), points, prior, 0, j)
            ridge = larger(1 / (variance + row[at.PRIOR_FLOOR] * unit), 2)
            shift = ridge * mean
        if row[at.GUIDE]:
            mean, variance = any_moments(
                load(group.q, j), load(group.p, j), points, prior, j, group.levels
            )
            extra = row[at.GUIDE] / (variance + row[at.GUIDE_FLOOR] * unit)
            ridge, shift = ridge + extra, shift + extra * mean
        store(load(gram, i, size * LANES) + shift, nodes, i, T * LANES)
        store(ridge, nodes, i, DIAGONAL * LANES)
        store(choose(weak - snr, 0, 1), nodes, i, COUNTED * LANES)
        for level in range(len(points)):
            log_prior = load(prior, level, 0, j) if len(prior) else real(-uniform)
            log_prior = choose(idle - snr, -row[at.BARRED] if level else 0.0, log_prior)
            own = (shift - ridge * (0.5 * points[level])) * points[level] - log_prior
            store(own, nodes, i, (OWN + rank_of(group, level)) * LANES)
        entropy = choose(idle - snr, 0, choose(weak - snr, 2 * uniform - log(1 + snr), 0))
        by_chance += (power(shift) / ridge - log(ridge) + entropy) * 0.5
    return by_chance


@helper
def _factorise(
    tree: Tree, is_pivot: Array, gram: Array, nodes: Array, arena: Array, in_pairs: bool
) -> None:
    """`smallest_pivots_first`. Column k of `is_pivot` picks, by a product, what pivot k needs."""
    size = len(gram)
    rows, columns = zeros(arena, size, room(size)), zeros(arena, size, room(size))
    left, pivot = empty(arena, size * LANES), real(0)
    for i in range(size):
        store(load(gram, i, i * LANES), left, i * LANES)
    for k in range(size):
        is_partner = in_pairs and k % 2 == 1
        pivot = (
            pivot + size // 2
            if is_partner
            else _smallest(left, nodes, size // 2 if in_pairs else size)
        )
        square = real(0)
        for i in range(size):
            store(if_equal(pivot, i, 1, 0), is_pivot, i, k * LANES)
            square = if_equal(pivot, i, load(left, i * LANES), square)
        product_row(tree.nodes, is_pivot, k, nodes, size, 0, OWN + (1 << tree.bits))
        product_row(rows, is_pivot, k, columns, size, 0, k)
        t = load(tree.nodes, k, T * LANES)
        for j in range(k):
            store(load(rows, k, j * LANES), tree.upper, j, k * LANES)
            t -= load(rows, k, j * LANES) * load(tree.nodes, j, T * LANES)
        diagonal = root(larger(square, 0) + load(tree.nodes, k, DIAGONAL * LANES))
        scale = 1 / diagonal
        store(diagonal, tree.nodes, k, DIAGONAL * LANES)
        store(t * scale, tree.nodes, k, T * LANES)
        for j in range(0, size, TILE):
            a, b = four_sums(is_pivot, k, gram, j, 0, size), four_sums(tree.upper, k, rows, j, 0, k)
            store_four((a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]), rows, k, j)
        for i in range(size):
            rest = if_equal(pivot, i, _TAKEN, load(left, i * LANES))
            entry = if_equal(rest, _TAKEN, 0, load(rows, k, i * LANES) * scale)
            store(entry, rows, k, i * LANES)
            store(entry, columns, i, k * LANES)
            store(rest - entry * entry, left, i * LANES)


@inlined
def _smallest(left: Array, nodes: Array, among: int) -> Vector:
    least, place = real(_TAKEN), real(0)
    for i in range(among):
        square = larger(load(left, i * LANES), 0) + load(nodes, i, DIAGONAL * LANES)
        square = square * (1 + _TIE_BREAK / len(nodes) * i)
        least, place = smaller(square, least), choose(least - square, i, place)
    return place
