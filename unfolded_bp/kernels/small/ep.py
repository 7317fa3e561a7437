"""`layers/ep.py`, with the sites and cavities of `stages/ep.py`."""

from unfolded_bp.kernels.linalg.by_lane import apply, factorise, power_below, room, solve
from unfolded_bp.kernels.small.group import FLAGS, IS_LAST, Group, real_model
from unfolded_bp.kernels.stages import ep
from unfolded_bp.kernels.vector.memory import Array, empty, load, store, zeros
from unfolded_bp.kernels.vector.simd import LANES, join

COLUMNS = ep.COLUMNS


def run(group: Group, table: Array) -> int:
    size, arena = 2 * group.users, group.arena
    gram, work = empty(arena, size, (size + 1) * LANES), zeros(arena, size, room(2 * size))
    rows, witness = empty(arena, 10, size * LANES), empty(arena, 2, size * LANES)
    state, has_witness = ep.state_in(rows), False
    real_model(gram, group)
    for i in range(size):
        store(load(gram, i, size * LANES), state.matched, i * LANES)
        store(load(gram, i, i * LANES), state.least_variance, i * LANES)
    ep.set_least_variance(state, table[0])
    ep.start_sites(state, group.log_prior, group.points)
    for k in range(len(table)):
        if k:
            ep.update_sites(state, table[k], group.log_prior, group.points, group.levels)
        factorise(work, gram, state.precision, state.pivots, size)
        ep.set_centre(state)
        apply(state.step, gram, state.centre, size)
        ep.set_step(state)
        solve(state.step, state.spare, work, size)
        for i in range(size):
            ep.set_cavity(state, i * LANES, power_below(work, i, size))
        for at in range(0, size * LANES if table[k, ep.IS_WITNESS] else 0, LANES):
            store(join(load(state.q, at), load(state.p, at)), witness, at)
            has_witness = True
    if has_witness and group.numbers[FLAGS, IS_LAST]:
        ep.limit_leads(state, witness, table[0], group.levels)
    for at in range(0, size * LANES, LANES):
        store(load(state.q, at) * 0.5, group.q, at)
        store(load(state.p, at) * 0.5, group.p, at)
    return 1
