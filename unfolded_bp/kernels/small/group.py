"""What every stage for small systems is given: 16 received vectors, each with its own channel.

A stage is `run(group, table) -> 1`, with the table of its namesake in `stages/`. The K = 2 M real
unknowns are the users' real parts and then their imaginary parts.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import Levels
from unfolded_bp.kernels.vector.calls import signature_like
from unfolded_bp.kernels.vector.memory import Array, load, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import LANES, imag, real

# The rows of `Group.numbers`: N0, and a user's mean energy over it;
N0, MEAN_SNR = range(2)
# |y|^2 on the antennas that hear some user, and their number;
RECEIVED, LIVE = range(2, 4)
# 1 until a search settles the vector, how many did not, and parts of the layers' `Found`;
IN_DOUBT, UNSETTLED, COST, CHANCE, EXCESS = range(4, 9)
# and in single lanes, whether no stage comes after this one, and whether a search came before.
FLAGS, NUMBERS, IS_LAST, SEARCHED = 9, 10, 0, 1


class Group(NamedTuple):
    """The last axis of each shape counts vectors, as in `by_lane.py`."""

    gram: Array  # [M, 2, M + 1] H^H H from its diagonal on, and then H^H y
    numbers: Array  # [NUMBERS, 1]
    q: Array  # [K] the beliefs, updated in place
    p: Array
    log_prior: Array  # [levels, 1, K], or no rows
    known: Array  # [M bits] the prior's LLRs, or zeros
    kept: Array  # [levels + 3, K] the levels' weights, the best candidate, and room
    llr: Array  # [M bits]
    arena: Array
    points: Array  # [levels] in the order of their labels
    users: int
    bits: int  # a symbol
    levels: Levels


def _signature() -> Any:
    flat, table, planes = (np.empty((2,) * axes, np.float32) for axes in range(1, 4))
    arrays = planes, table, flat, flat, planes, flat, table, flat, flat, flat
    return signature_like(Group(*arrays, 1, 1, Levels(1, 1.0)), table)


GROUP_SIGNATURE = _signature()


@inlined
def was_searched(group: Group) -> bool:
    return group.numbers[FLAGS, SEARCHED] != 0


@helper
def real_model(out: Array, group: Group) -> None:
    """2 H^T H / N0 for the real unknowns, and in column K, 2 H^T y / N0."""
    users, weight = group.users, 2 / load(group.numbers, N0, 0)
    for i in range(users):
        for j in range(i, users):
            entry = load(group.gram, i, j * LANES) * weight
            re, im = real(entry), imag(entry) if j > i else real(0)
            for row, column, value in ((i, j, im), (j, i, -im)):
                store(re, out, row, column * LANES)
                store(re, out, users + row, (users + column) * LANES)
                store(-value, out, row, (users + column) * LANES)
                store(value, out, users + row, column * LANES)
        matched = load(group.gram, i, users * LANES) * weight
        store(real(matched), out, i, 2 * users * LANES)
        store(imag(matched), out, users + i, 2 * users * LANES)


@inlined
def first_bit(group: Group, unknown: int) -> int:
    """Its place in `llr` and `known`. Its further bits follow two vectors apart."""
    plane = unknown >= group.users
    return ((unknown - plane * group.users) * group.bits + plane) * LANES
