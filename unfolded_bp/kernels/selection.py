"""Grouping, beam selection and user selection: the kernel for `BeamRule.from_powers`."""

import math

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from unfolded_bp.kernels.vector.memory import HEAP, Array, load, spread, store, zeros
from unfolded_bp.kernels.vector.runtime import allocating, helper, kernel
from unfolded_bp.kernels.vector.simd import LANES, choose, real
from unfolded_bp.kernels.vector.threads import in_threads


def select_plans(
    powers: Float[Tensor, "*batch N M"], groups: int, beams: int, selected: int, shared: bool
) -> tuple[Int[Tensor, "*batch G B"], Int[Tensor, "*batch G S"]]:
    """The beams and users of each drop's groups."""
    *batch, antennas, users = powers.shape
    flat = powers.reshape(-1, antennas, users)
    flat = torch.nn.functional.pad(flat, (0, -users % LANES)) if users % LANES else flat
    source = flat.contiguous().numpy()
    chosen = np.empty((len(source), groups, beams), np.int64)
    members = np.empty((len(source), groups, selected), np.int64)
    in_threads(lambda d: _select_all(source[d], users, shared, chosen[d], members[d]), len(source))
    return (
        torch.from_numpy(chosen).view(*batch, groups, beams),
        torch.from_numpy(members).view(*batch, groups, selected),
    )


@kernel
def _select_all(powers: Array, users: int, shared: bool, beams: Array, selected: Array) -> None:
    for d in range(len(powers)):
        select_plan(powers[d], users, shared, beams[d], selected[d])


@allocating
def select_plan(powers: Array, users: int, shared: bool, beams: Array, selected: Array) -> None:
    antennas, groups = len(powers), len(beams)
    room = zeros(HEAP, 3, max(antennas, users))
    order = np.empty(users, np.int64)
    directions, heard = _directions(powers, users)
    _strongest(order, room, directions, users)

    group_powers = zeros(HEAP, groups, antennas)
    for rank in range(heard):
        row, user = group_powers[rank * groups // heard], np.uintp(order[rank])
        for n in range(antennas):
            row[n] += powers[n, user]

    captured = zeros(HEAP, users)
    for g in range(groups):
        _strongest(beams[g], room, group_powers[g], antennas)
        for later in range(g + 1, 0 if shared else groups):
            for beam in beams[g]:
                group_powers[later, beam] = -math.inf
        for j in range(0, users, LANES):
            total = real(0)
            for beam in beams[g]:
                total += load(powers, beam, j)
            store(total, captured, j)
        _strongest(selected[g], room, captured, users)


@allocating
def _directions(powers: Array, users: int) -> tuple[Array, int]:
    """A number for each user that rises with the phase of its powers' circular mean.

    Users without energy get the lowest, and the others are counted.
    """
    turn = 2 * math.pi / len(powers)
    step, phasor = complex(math.cos(turn), math.sin(turn)), 1 + 0j
    sums, heard = zeros(HEAP, 3, users), 0
    cosine, sine, energy = sums[0], sums[1], sums[2]
    for n in range(len(powers)):
        for j in range(0, users, LANES):
            store(load(cosine, j) + load(powers, n, j) * phasor.real, cosine, j)
            store(load(sine, j) + load(powers, n, j) * phasor.imag, sine, j)
            store(load(energy, j) + load(powers, n, j), energy, j)
        phasor *= step
    for m in range(users):
        size = abs(cosine[m]) + abs(sine[m])
        cosine[m] = math.copysign(1 - cosine[m] / size, sine[m]) if size > 0 else 0.0
        cosine[m], heard = (cosine[m], heard + 1) if energy[m] > 0 else (np.float32(-3), heard)
    return cosine, heard


@helper
def _strongest(chosen: Array, room: Array, values: Array, count: int) -> None:
    """Fill `chosen` with the indices of the largest values, earlier ones first among equals.

    Each value's rank is counted. That is more arithmetic than a sort, but has no branch to
    mispredict. `room` has three rows at least as long as `values`.
    """
    ranks, ties, order = room[0], room[1], room[2]
    for j in range(0, count, LANES):
        own, above = load(values, j), real(0)
        for i in range(count):
            above += choose(spread(values, i) - own, 1, 0)
        store(above, ranks, j)
        store(0, ties, j)
        store(0, order, j)
    for i in range(count):
        rank = np.uintp(np.int32(ranks[i]))
        order[min(rank + np.uintp(np.int32(ties[rank])), np.uintp(count - 1))] = i
        ties[rank] += np.float32(1)
    for place in range(len(chosen)):
        chosen[place] = np.int32(order[place])
