"""The descent and ascent of `layers/search_tree.py`, for lists of up to 16 paths or whole trees.

A path is its cost and its code: the ranks of its levels, as fields in words of 32 bits. A child's
key is its excess plus 1, with its number in the lowest bits, so that sorting keys selects paths.
"""

import math
from typing import NamedTuple

from unfolded_bp.kernels.activation import LOG2_E, rough_exp2
from unfolded_bp.kernels.linalg.products import TILE, Tile, fill, zero_tile
from unfolded_bp.kernels.vector.across import field, keep_least, sort, with_field
from unfolded_bp.kernels.vector.lanes import lanes_at_most
from unfolded_bp.kernels.vector.memory import Array, empty, load, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    choose,
    if_equal,
    imag,
    join,
    larger,
    real,
    smaller,
)

MOST_PATHS, MOST_LEAVES = LANES, 256
T, DIAGONAL, COUNTED, OWN = range(4)  # the columns of `Tree.nodes`; OWN is the first level's
_DEAD, _ROOT_HALF = 1e30, math.sqrt(0.5)


class Tree(NamedTuple):
    """By pivot, with the levels in rising order."""

    upper: Array  # [K, K] L^T above its diagonal
    nodes: Array  # [K, OWN + levels]
    mass: Array  # [K, levels + 1] the result: each level's weight, and the best path's level
    bits: int  # a level
    half_spacing: float


class Paths(NamedTuple):
    most: int
    cost: Array  # [paths], and in the ascent their weights
    sums: Array  # [paths] their ranks times a row of `upper`
    codes: Array  # [2, words, paths] for even and odd pivots
    keys: Array  # [2, children] in their own order, and sorted
    counts: Array  # [K + 1] the paths that leave each pivot, in the lane that has most
    links: Array  # [K, 2, paths] a path's parent and rank
    dropped: Array  # [K, 2, paths] the sum and the largest of its dropped children's weights


@helper
def room_for(arena: Array, most: int, size: int, bits: int) -> Paths:
    width, words = MOST_PATHS * LANES, (size - 1) // (32 // bits) + 1
    lists, keys = empty(arena, 2, width), empty(arena, 2, width << bits)
    codes, counts = empty(arena, 2, words, width), empty(arena, size + 1)
    links, dropped = empty(arena, size, 2, width), empty(arena, size, 2, width)
    return Paths(most, lists[0], lists[1], codes, keys, counts, links, dropped)


@helper
def search_whole(tree: Tree, room: Array) -> Vector:
    """Weigh every leaf, and return the least cost. A path's number is its ranks in turn."""
    size, levels, count = len(tree.upper), 1 << tree.bits, 1
    cost, spare, sums = room[0], room[1], room[2]
    store(0, cost, 0)
    for k in range(size - 1, -1, -1):
        store(0, sums, 0)
        for j in range(size - 1, k, -1):
            for parent in range((1 << tree.bits * (size - 1 - j)) - 1, -1, -1):
                total = load(sums, parent * LANES)
                for child in range(parent * levels, (parent + 1) * levels):
                    store(total, sums, child * LANES)
                    total += load(tree.upper, k, j * LANES)
        least = _branch(spare, tree, k, cost, sums, count)
        cost, spare, count = spare, cost, count * levels
    best = number = real(0)
    for at in range(0, count * LANES, LANES):
        excess = load(cost, at) - least
        best, number = choose(excess, best, number), number + 1
        store(rough_exp2(excess * -LOG2_E), cost, at)
    code = best + 2.0**23  # which leaves the number in the lowest bits
    for k in range(size):
        _set_best(tree, k, field(code, k * tree.bits, levels - 1))
        count >>= tree.bits
        fill(spare[: count * LANES], 0)
        for level in range(0, levels * LANES, 2 * LANES):
            first = second = real(0)
            for at in range(0, count * LANES, LANES):
                a, b = load(cost, at * levels + level), load(cost, at * levels + level + LANES)
                first, second = first + a, second + b
                store(load(spare, at) + (a + b), spare, at)
            store(first, tree.mass, k, level)
            store(second, tree.mass, k, level + LANES)
        cost, spare = spare, cost
    return least


@helper
def _branch(out: Array, tree: Tree, k: int, cost: Array, sums: Array, count: int) -> Vector:
    """Write the cost of every child of `count` paths, and return the least."""
    lowest = load(tree.nodes, k, DIAGONAL * LANES)  # becomes the miss if every rank is 0
    spacing = real(2 * tree.half_spacing * _ROOT_HALF)  # so that a miss costs its square
    step, least, width = lowest * spacing, real(_DEAD), LANES << tree.bits
    for j in range(k + 1, len(tree.upper)):
        lowest += load(tree.upper, k, j * LANES)
    lowest *= ((1 << tree.bits) - 1) * tree.half_spacing
    lowest = (lowest + load(tree.nodes, k, T * LANES)) * _ROOT_HALF
    for level in range(0, width, 2 * LANES):
        own = load(tree.nodes, k, OWN * LANES + level)
        next_own = load(tree.nodes, k, (OWN + 1) * LANES + level)
        for parent in range(count):
            miss = lowest - load(sums, parent * LANES) * spacing
            before, next_miss = load(cost, parent * LANES), miss - step
            a, b = (before + own) + miss * miss, (before + next_own) + next_miss * next_miss
            store(a, out, parent * width + level)
            store(b, out, parent * width + level + LANES)
            least = smaller(least, smaller(a, b))
        lowest -= step + step
    return least


@inlined
def _set_best(tree: Tree, k: int, rank: Vector) -> None:
    levels = 1 << tree.bits
    store((rank + rank - (levels - 1)) * tree.half_spacing, tree.mass, k, levels * LANES)


@helper
def descend(
    tree: Tree, paths: Paths, margin: Vector, weight: float, slope: float
) -> tuple[Vector, Vector, Vector]:
    """Weigh the dropped paths. Returns the least cost, `lost`, and the least dropped excess."""
    size, count, width = len(tree.upper), 1, LANES << tree.bits
    best, lost, nearest = real(0), real(0), real(_DEAD)
    store(0, paths.cost, 0)
    paths.counts[size] = count
    steep = real(-LOG2_E * slope)
    offset = real(math.log2(max(weight, 1e-38))) - steep
    for k in range(size - 1, -1, -1):
        _sum_ranks(tree, paths, k, count)
        least = _branch(paths.keys[0], tree, k, paths.cost, paths.sums, count)
        limit, kept = _select(tree, paths, k, count, least, margin + 1)
        fill(paths.dropped[k], 0)
        unkept = real(0)
        for level in range(0, width, LANES):
            total = real(0)
            for parent in range(count):
                key = load(paths.keys, 0, parent * width + level)
                key = choose(key - limit, key, _DEAD)
                own, before = (
                    rough_exp2(key * steep + offset),
                    load(paths.dropped, k, parent * LANES),
                )
                both = join(real(before) + own, larger(imag(before), own))
                store(both, paths.dropped, k, parent * LANES)
                unkept += rough_exp2(key * -LOG2_E + LOG2_E)
                total, nearest = total + own, smaller(nearest, key)
            store(total, tree.mass, k, level)
        lost += unkept * load(tree.nodes, k, COUNTED * LANES)
        best, count = best + least, kept
        paths.counts[k] = count
    return best, lost, nearest - 1


@inlined
def _place(tree: Tree, k: int) -> tuple[int, int]:
    """The word and the shift of pivot k's field."""
    word, number = divmod(len(tree.upper) - 1 - k, 32 // tree.bits)
    return word, number * tree.bits


@inlined
def _sum_ranks(tree: Tree, paths: Paths, k: int, count: int) -> None:
    mask, codes = (1 << tree.bits) - 1, paths.codes[~k & 1]
    for at in range(0, count * LANES, TILE * LANES):
        (s0, s1, s2, s3), word, shift = zero_tile(real(0)), 0, 0
        for j in range(len(tree.upper) - 1, k, -1):
            entry = load(tree.upper, k, j * LANES)
            s0 = add_product(s0, entry, field(load(codes, word, at), shift, mask))
            s1 = add_product(s1, entry, field(load(codes, word, at + LANES), shift, mask))
            s2 = add_product(s2, entry, field(load(codes, word, at + 2 * LANES), shift, mask))
            s3 = add_product(s3, entry, field(load(codes, word, at + 3 * LANES), shift, mask))
            shift += tree.bits
            if shift + tree.bits > 32:
                word, shift = word + 1, 0
        _store_four((s0, s1, s2, s3), paths.sums, at)


@inlined
def _select(
    tree: Tree, paths: Paths, k: int, parents: int, least: Vector, limit: Vector
) -> tuple[Vector, int]:
    """Turn the children's costs into keys, and keep the least. Returns their limit and number."""
    (last, shift), mask, keys = _place(tree, k), (1 << tree.bits) - 1, paths.keys[1]
    children, count = parents << tree.bits, 0
    for child in range(children):
        excess = smaller(load(paths.keys, 0, child * LANES) - least, _DEAD)
        key = with_field(excess + 1, 0, (MOST_PATHS << tree.bits) - 1, child)
        store(key, paths.keys, 0, child * LANES)
        store(key, keys, child * LANES)
    for child in range(children, children + (-children & LANES - 1)):
        store(2 * _DEAD, keys, child * LANES)
    for at in range(0, children * LANES, LANES * LANES):
        sort(keys, at)
        if at:
            keep_least(keys, at)
    first = load(keys, 0)
    limit = larger(smaller(limit, load(keys, (paths.most - 1) * LANES)), first)
    while count < paths.most and lanes_at_most(load(keys, count * LANES), limit):
        at, key = count * LANES, load(keys, count * LANES)
        store(choose(key - limit, _DEAD, key - first), paths.cost, at)
        store(join(field(key, tree.bits, MOST_PATHS - 1), field(key, 0, mask)), paths.links, k, at)
        count += 1
    for word in range(last + 1):
        codes = paths.codes[k & 1, word], paths.codes[~k & 1, word]
        _inherit(*codes, paths.links[k, 0], parents, count)
    for at in range(0, count * LANES, LANES):
        code, rank = load(paths.codes, k & 1, last, at), load(paths.links, k, 1, at)
        store(with_field(code, shift, mask, rank), paths.codes, k & 1, last, at)
    return limit, count


@inlined
def _inherit(out: Array, codes: Array, parents: Array, among: int, count: int) -> None:
    for at in range(0, count * LANES, TILE * LANES):
        p0, p1, p2, p3 = _load_four(parents, at)
        c0 = c1 = c2 = c3 = number = real(0)
        for parent in range(among):
            code = load(codes, parent * LANES)
            c0, c1 = if_equal(p0, number, code, c0), if_equal(p1, number, code, c1)
            c2, c3 = if_equal(p2, number, code, c2), if_equal(p3, number, code, c3)
            number += 1
        _store_four((c0, c1, c2, c3), out, at)


@helper
def ascend(tree: Tree, paths: Paths, is_whole: Vector) -> None:
    """From the leaves to the root, add the kept paths' weights to their levels'."""
    levels, carried = 1 << tree.bits, paths.cost
    for at in range(0, int(paths.counts[0]) * LANES, LANES):
        store(rough_exp2(load(paths.cost, at) * -LOG2_E), carried, at)
    for k in range(len(tree.upper)):
        count, parents = int(paths.counts[k]), int(paths.counts[k + 1])
        _add_where(tree.mass[k], levels, carried, paths.links[k, 1], count)
        _add_where(paths.dropped[k, 0], parents, carried, paths.links[k, 0], count)
        word, shift = _place(tree, k)
        _set_best(tree, k, field(load(paths.codes, 0, word, 0), shift, levels - 1))
        is_summed = is_whole + load(tree.nodes, k, COUNTED * LANES)
        for parent in range(parents if lanes_at_most(is_summed, 0) else 0):
            largest = load(paths.dropped, k, 1, parent * LANES)
            for at in range(0, count * LANES, LANES):
                own = if_equal(load(paths.links, k, 0, at), parent, load(carried, at), 0)
                largest = larger(largest, own)
            store(largest, paths.dropped, k, 1, parent * LANES)
        for at in range(0, parents * LANES, LANES):
            both = load(paths.dropped, k, at)
            store(choose(is_summed, real(both), imag(both)), carried, at)


@inlined
def _add_where(sums: Array, among: int, values: Array, numbers: Array, count: int) -> None:
    """Add each value to the sum that its number names."""
    for first in range(0, among, TILE):
        n0, n1, n2, n3 = real(first), real(first + 1), real(first + 2), real(first + 3)
        s0, s1, s2, s3 = _load_four(sums, first * LANES)
        for at in range(0, count * LANES, LANES):
            number, value = load(numbers, at), load(values, at)
            s0, s1 = if_equal(number, n0, s0 + value, s0), if_equal(number, n1, s1 + value, s1)
            s2, s3 = if_equal(number, n2, s2 + value, s2), if_equal(number, n3, s3 + value, s3)
        _store_four((s0, s1, s2, s3), sums, first * LANES)


@inlined
def _load_four(flat: Array, at: int) -> Tile:
    first, second = load(flat, at), load(flat, at + LANES)
    return first, second, load(flat, at + 2 * LANES), load(flat, at + 3 * LANES)


@inlined
def _store_four(four: Tile, flat: Array, at: int) -> None:
    store(four[0], flat, at)
    store(four[1], flat, at + LANES)
    store(four[2], flat, at + 2 * LANES)
    store(four[3], flat, at + 3 * LANES)
