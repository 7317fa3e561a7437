"""The kernel for `layers/search_tree.py`.

Costs are formed with 16 paths in the lanes, and each kept path then updates its own t with 16
unknowns in the lanes. The time therefore follows the paths that live, not the room for them.
At most depths of an easy vector one path has one child. Those lone depths have a short loop.
"""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import LOG2_E, exp2_in_range
from unfolded_bp.kernels.linalg.products import fill, padded
from unfolded_bp.kernels.problem import fetch_ahead
from unfolded_bp.kernels.vector.lanes import (
    first_lane,
    lane_count,
    lane_numbers,
    lanes_at_most,
    least,
    total,
)
from unfolded_bp.kernels.vector.memory import Array, empty, load, spread, store, zeros
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import LANES, Vector, choose, lane, larger, real, smaller

_NO_PATH = 1e30  # the cost in a lane that holds none
_LEAST_EXPONENT = -100.0
_LEVEL_SHIFT = 24  # a link is its level, shifted, and its parent
_PARENT = (1 << _LEVEL_SHIFT) - 1


class Tree(NamedTuple):
    """One vector's tree. A place is an unknown's index in planes `[2, M]` that are laid flat."""

    lower: Array  # [K, K] L without its diagonal
    diagonal: Array  # [K]
    places: Array  # [K]
    t: Array  # [K]
    own: Array  # [levels, places]
    counted: Array  # [places] 0 for weak users, else 1
    points: Array  # [levels]
    size: int


class Paths(NamedTuple):
    """Room for the living paths, and the record of each depth for the way back."""

    t: Array  # [2, paths, K], used in turn
    cost: Array  # [paths] above the best; on the way back, the weight
    centre: Array  # [paths] t of the next unknown
    weights: Array  # [levels x paths]
    costs: Array  # depth after depth, `[levels, parents]` with whole vectors of parents
    links: Array  # depth after depth, one for each kept path
    counts: Array  # the paths kept at each depth, 1 for the root, then the ends of the two above
    best: Array  # [K] the cheapest child's cost, or `_NO_PATH` at a lone depth
    limit: Array  # [K] the dearest cost that was kept
    ahead: Array  # [K] the least that the unknowns still to come can add
    lone: Array  # [levels + 1, K] at lone depths, each level's excess, and then its weight


@allocating
def room_for(arena: Array, paths: int, size: int, levels: int) -> Paths:
    by_path, by_depth = zeros(arena, 2, paths), empty(arena, 4, size + 3)
    return Paths(
        empty(arena, 2, paths, size),
        by_path[0],
        by_path[1],
        empty(arena, levels * padded(paths)),
        empty(arena, size * levels * padded(paths)),
        empty(arena, size * paths).view(np.uint32),
        by_depth[0].view(np.uint32),
        by_depth[1],
        by_depth[2],
        by_depth[3],
        empty(arena, levels + 1, size),
    )


@inlined
def weight_of(excess: Vector) -> Vector:
    """exp(-excess), and never so small as to be slow."""
    return exp2_in_range(larger(excess * -LOG2_E, _LEAST_EXPONENT))


@helper
def cost_of(tree: Tree, room: Paths, x: Array) -> float:
    """The cost of the whole path x, given by place. Also fills `room.ahead`."""
    t, cost, ahead = room.t[0, 0], 0.0, 0.0
    for j in range(0, tree.size, LANES):
        store(load(tree.t, j), t, j)
    for k in range(tree.size - 1, -1, -1):
        a = x[tree.places[k]]
        cost += 0.5 * (t[k] - tree.diagonal[k] * a) ** 2
        for level in range(len(tree.points)):
            if tree.points[level] == a:
                cost += tree.own[level, tree.places[k]]
        for j in range(0, k, LANES):
            store(load(t, j) - load(tree.lower, k, j) * a, t, j)
    for k in range(tree.size):
        room.ahead[k], cheapest = ahead, tree.own[0, tree.places[k]]
        for level in range(1, len(tree.points)):
            cheapest = min(cheapest, tree.own[level, tree.places[k]])
        ahead += cheapest
    return cost


@helper
def descend(
    tree: Tree, room: Paths, margin: float, radius: float, upcoming: Array
) -> tuple[float, bool]:
    """The cheapest path's cost, and whether the list overflowed. `radius` is NaN for none.

    The cost is NaN if the costs left the range of single precision.
    """
    paths, levels = room.t.shape[1], len(tree.points)
    for j in range(0, tree.size, LANES):
        store(load(tree.t, j), room.t, 0, 0, j)
    for level in range(levels):
        fill(room.lone[level], _NO_PATH)
    k, side, count, at, link = tree.size - 1, 0, 1, 0, 0
    room.counts[tree.size], cost, overflowed, reach = 1, 0.0, False, np.float32(4)
    while k >= 0:
        if count == 1:
            lone_margin = np.float32(margin if radius != radius else _NO_PATH)
            stop, added = _descend_alone(
                tree, room, room.t[side, 0], k, link, lone_margin, upcoming
            )
            k, link, cost = stop, link + k - stop, cost + added
            if k < 0:
                break
        depth, width = np.uintp(k), padded(count)
        best = _children(tree, room, depth, count, at)
        if (
            not best < _NO_PATH / 4
        ):  # nothing could be kept, and the way back would leave the arrays
            return np.nan, False
        cost += best
        limit = best + np.float32(margin)
        if radius == radius:
            limit = best + np.float32(
                min(max(radius + margin - cost - room.ahead[depth], 0.0), 1e9)
            )
        if count * levels > paths and _count(room.costs, at, levels * width, limit) > paths:
            limit = _limit_for(paths, room.costs, at, levels * width, best, limit, reach)
            overflowed, reach = True, limit - best
        count = _keep(tree, room, k, side, width, at, link, best, limit)
        room.best[depth], room.limit[depth], room.counts[depth] = best, limit, count
        k, side, at, link = k - 1, 1 - side, at + levels * width, link + count
    room.counts[tree.size + 1], room.counts[tree.size + 2] = at, link
    return cost, overflowed


@helper
def _descend_alone(
    tree: Tree, room: Paths, t: Array, k: int, link: int, margin: float, upcoming: Array
) -> tuple[int, float]:
    """Follow the only path until it forks. Returns that depth, and the cost added."""
    added, points = np.float32(0), tree.points
    while k >= 0:
        # Numbers are held in vectors here, whose choices never become branches to mispredict.
        depth, best, second, a, chosen = (
            np.uintp(k),
            real(_NO_PATH),
            real(_NO_PATH),
            real(0),
            real(0),
        )
        centre, diagonal, place = spread(t, k), spread(tree.diagonal, k), tree.places[depth]
        for level in range(len(points)):
            miss = centre - diagonal * spread(points, level)
            cost = spread(tree.own, level, place) + (miss * 0.5) * miss
            room.lone[level, depth] = lane(cost, 0)
            a, chosen = (
                choose(best - cost, spread(points, level), a),
                choose(best - cost, level, chosen),
            )
            second, best = smaller(second, larger(cost, best)), smaller(best, cost)
        if lane(second - best, 0) <= margin:
            for level in range(len(points)):
                room.lone[level, depth] = _NO_PATH
            room.centre[0] = t[depth]
            break
        for j in range((k - 1) & -LANES, -1, -LANES):
            store(load(t, j) - load(tree.lower, k, j) * a, t, j)
        room.links[np.uintp(link)] = np.int32(lane(chosen, 0)) << _LEVEL_SHIFT
        room.best[depth], room.counts[depth] = _NO_PATH, 1
        fetch_ahead(upcoming, tree.size - 1 - k, 4)
        k, link, added = k - 1, link + 1, added + lane(best, 0)
    room.cost[0] = 0
    return k, added


@inlined
def _children(tree: Tree, room: Paths, k: int, count: int, at: int) -> float:
    """Write the cost of every level for every path. Returns the least."""
    width, lowest, place = padded(count), real(_NO_PATH), tree.places[k]
    for j in range(0, width, LANES):
        cost = choose(real(count - j) - lane_numbers(), load(room.cost, j), _NO_PATH)
        centre = load(room.centre, j)
        for level in range(len(tree.points)):
            miss = centre - tree.diagonal[k] * tree.points[level]
            child = (cost + spread(tree.own, level, place)) + (miss * 0.5) * miss
            store(child, room.costs, at + level * width + j)
            lowest = smaller(child, lowest)
    return least(lowest)


@inlined
def _count(costs: Array, at: int, length: int, limit: float) -> int:
    count = 0
    for j in range(at, at + length, LANES):
        count += lane_count(lanes_at_most(load(costs, j), limit))
    return count


@inlined
def _limit_for(
    paths: int, costs: Array, at: int, length: int, best: float, high: float, reach: float
) -> float:
    """By bisection, a cost that `paths` children do not exceed. `reach` is the last depth's."""
    low, half = best, np.float32(0.5)
    probe = min(best + max(reach, np.float32(0.1)), half * (low + high))
    while low < probe < high:
        count = _count(costs, at, length, probe)
        if count == paths:
            return probe
        low, high = (low, probe) if count > paths else (probe, high)
        probe = min(half * (low + high), low + half * (low - best) + half)
    return low


@inlined
def _keep(
    tree: Tree,
    room: Paths,
    k: int,
    side: int,
    width: int,
    at: int,
    link: int,
    best: float,
    limit: float,
) -> int:
    """Make the children within `limit` the living paths. Returns their number."""
    old, new, count, following = room.t[side], room.t[1 - side], 0, np.uintp(max(k - 1, 0))
    for level in range(len(tree.points)):
        a, first = tree.points[level], at + level * width
        moved = tree.lower[np.uintp(k), following] * a
        for block in range(0, width, LANES):
            inside = lanes_at_most(load(room.costs, first + block), limit)
            while inside and count < len(new):  # only ties can exceed the room
                parent = block + first_lane(inside)
                inside &= inside - 1
                room.links[np.uintp(link + count)] = level << _LEVEL_SHIFT | parent
                room.cost[np.uintp(count)] = room.costs[np.uintp(first + parent)] - best
                room.centre[np.uintp(count)] = old[np.uintp(parent), following] - moved
                for j in range(0, k, LANES):
                    store(load(old, parent, j) - load(tree.lower, k, j) * a, new, count, j)
                count += 1
    return count


@helper
def ascend(
    x: Array, mass: Array, tree: Tree, room: Paths, weight: float, slope: float, is_whole: bool
) -> float:
    """Write the cheapest path and the levels' weights, by place. Returns the weight lost."""
    levels, path = len(tree.points), 0
    at, link = np.intp(room.counts[tree.size + 1]), np.intp(room.counts[tree.size + 2])
    lost = _weigh_lone_depths(room.lone, weight, slope)
    for j in range(0, room.counts[0], LANES):
        cheapest = lanes_at_most(load(room.cost, j), 0) & (1 << min(LANES, room.counts[0] - j)) - 1
        path = j + first_lane(cheapest) if cheapest else path
        store(weight_of(load(room.cost, j)), room.cost, j)
    for k in range(tree.size):
        place = tree.places[k]
        if room.best[k] > _NO_PATH / 2:
            link -= 1
            chosen = np.uintp(np.intp(room.links[np.uintp(link)]) >> _LEVEL_SHIFT)
            for level in range(levels):
                mass[level, place] = room.lone[level, k]
            x[place], mass[chosen, place] = tree.points[chosen], room.cost[0]
            room.cost[0] += room.lone[np.uintp(levels), k]
            continue
        width, count = padded(np.intp(room.counts[k + 1])), np.intp(room.counts[k])
        at, link = at - levels * width, link - count
        for j in range(0, levels * width, LANES):
            cost = load(room.costs, at + j)
            excess, exists = cost - room.best[k], _NO_PATH / 2 - cost
            store(choose(exists, weight_of(excess * slope) * weight, 0), room.weights, j)
            is_lost = smaller(exists, cost - room.limit[k]) * tree.counted[place]
            lost += choose(is_lost, weight_of(excess), 0)
        for kept in range(count):
            code = np.intp(room.links[np.uintp(link + kept)])
            child = (code >> _LEVEL_SHIFT) * width + (code & _PARENT)
            room.weights[np.uintp(child)] = room.cost[kept]
        adds = is_whole or tree.counted[place] > 0
        for level in range(levels):
            summed = real(0)
            for j in range(0, width, LANES):
                share = load(room.weights, level * width + j)
                so_far = load(room.cost, j) if level else real(0)
                store(so_far + share if adds else larger(so_far, share), room.cost, j)
                summed += share
            mass[level, place] = total(summed)
        code = np.intp(room.links[np.uintp(link + path)])
        x[place], path = tree.points[np.uintp(code >> _LEVEL_SHIFT)], code & _PARENT
    return total(lost)


@inlined
def _weigh_lone_depths(lone: Array, weight: float, slope: float) -> Vector:
    """Turn costs into the dropped levels' weights, with their sum in the last row."""
    levels, lost = len(lone) - 1, real(0)
    for j in range(0, lone.shape[-1], LANES):
        best, summed = real(_NO_PATH), real(0)
        for level in range(levels):
            best = smaller(best, load(lone, level, j))
        for level in range(levels):
            excess = load(lone, level, j) - best
            share = choose(excess, weight_of(excess * slope) * weight, 0)
            store(share, lone, level, j)
            summed, lost = summed + share, lost + choose(excess, weight_of(excess), 0)
        store(summed, lone, levels, j)
    return lost
