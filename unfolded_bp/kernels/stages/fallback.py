"""The kernels for `detectors/fallback.py`: one step after linear MMSE, and one at the end."""

from unfolded_bp.kernels.activation import Levels
from unfolded_bp.kernels.linalg.products import apply
from unfolded_bp.kernels.problem import Problem
from unfolded_bp.kernels.vector.lanes import total
from unfolded_bp.kernels.vector.memory import Array, empty, load, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    imag,
    join,
    magnitude,
    power,
    real,
    with_sign,
)

COLUMNS = ("passed_on",)  # 1 if the next stage starts from MMSE's belief, else 0
Q, P = range(2)  # rows of `Carried.kept`


def remember(problem: Problem, table: Array) -> int:
    for t in range(len(problem.r)):
        for j in range(0, problem.users, LANES):
            q, p = load(problem.q, t, j), load(problem.p, t, j)
            store(q, problem.carried.kept, t, Q, j)
            store(p, problem.carried.kept, t, P, j)
            store(q * table[0, 0], problem.q, t, j)
            store(p * table[0, 0], problem.p, t, j)
    return 1


def compare(problem: Problem, table: Array) -> int:
    x, residual = (
        empty(problem.arena, 2, 2, problem.users),
        empty(problem.arena, 2, problem.antennas),
    )
    for t in range(len(problem.r)):
        kept, distance = problem.carried.kept[t], real(0)
        for j in range(0, problem.users, LANES):
            own = _decide(load(problem.q, t, j), load(problem.p, t, j), problem.levels)
            linear = _decide(load(kept, Q, j), load(kept, P, j), problem.levels)
            store(own, x, 0, j)
            store(linear, x, 1, j)
            distance += power(own - linear)
        if total(distance) == 0:
            continue
        if residual_energy(residual, problem, t, x[1]) < residual_energy(
            residual, problem, t, x[0]
        ):
            for j in range(0, problem.users, LANES):
                store(load(kept, Q, j), problem.q, t, j)
                store(load(kept, P, j), problem.p, t, j)
    return 1


@inlined
def _decide(q: Vector, p: Vector, levels: Levels) -> Vector:
    return join(_nearest(real(q), real(p), levels), _nearest(imag(q), imag(p), levels))


@inlined
def _nearest(q: Vector, p: Vector, levels: Levels) -> Vector:
    level, spacing = real(levels.half_spacing), 2 * levels.half_spacing
    for step in range(1, levels.positive):
        level += choose(magnitude(q) - p * (step * spacing), spacing, 0)
    return with_sign(level, q)


@helper
def residual_energy(spare: Array, problem: Problem, t: int, x: Array) -> float:
    apply(spare, problem.xi, x)
    energy = real(0)
    for n in range(0, spare.shape[-1], LANES):
        energy += power(load(problem.r, t, n) - load(spare, n))
    return total(energy)
