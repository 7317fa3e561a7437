"""Linear MMSE, which is one layer of `layers/mmse_bp.py` over the whole array."""

from unfolded_bp.kernels.linalg.by_lane import factorise, power_below, room, solve
from unfolded_bp.kernels.small.group import N0, Group
from unfolded_bp.kernels.vector.memory import Array, empty, load, store, zeros
from unfolded_bp.kernels.vector.simd import LANES, imag, larger, real

COLUMNS = ()


def run(group: Group, table: Array) -> int:
    users, n0 = group.users, load(group.numbers, N0, 0)
    work = zeros(group.arena, users, 2, room(2 * users))
    pairs, rows = empty(group.arena, 2, 2, users * LANES), empty(group.arena, 2, users * LANES)
    mean, ridge, pivots = pairs[0], rows[0], rows[1]
    for m in range(users):
        store(n0, ridge, m * LANES)
        store(load(group.gram, m, users * LANES), mean, m * LANES)
    factorise(work, group.gram, ridge, pivots, users)
    solve(mean, pairs[1], work, users)
    for m in range(users):
        pivot, below = load(pivots, m * LANES), power_below(work, m, users)
        own = 1 / (pivot + n0)
        scale = 1 / ((own + below) * n0)
        q = load(mean, m * LANES) * scale
        p = larger((pivot * own - n0 * below) * scale, 0)  # scale - 1, without the subtraction
        for unknown, part in ((m, real(q)), (users + m, imag(q))):
            store(part, group.q, unknown * LANES)
            store(p, group.p, unknown * LANES)
    return 1
