"""Moving vectors from the caller's arrays into lanes, out again, and aside while they wait."""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.linalg.by_lane import product_row
from unfolded_bp.kernels.small.group import IN_DOUBT, LIVE, MEAN_SNR, N0, RECEIVED, Group
from unfolded_bp.kernels.vector.across import turn
from unfolded_bp.kernels.vector.lanes import lane_count, lanes_at_most
from unfolded_bp.kernels.vector.memory import Array, load, prefetch, store
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    choose,
    larger,
    magnitude,
    power,
    real,
    root,
    smaller,
)

# The rows of `places`. For `turn`: where each number of h and y goes, and each vector of any array.
_H, _Y, _VECTORS = range(3)
# For each lane: its channel, and where its h, y, prior, LLRs and waiting state start.
_CHANNEL, _OF_H, _OF_Y, _OF_PRIOR, _OF_LLR, _OF_STATE, _ROWS = range(3, 10)
_LEAST_ENERGY = float(np.finfo(np.float32).tiny)
_ORDINARY = 1e6  # energies from its inverse to it leave room for their products
WAITING = 2 * LANES  # fewer vectors ever wait. A further place takes the lanes that do not


class Inputs(NamedTuple):
    """Flat, with the planes of a complex number side by side."""

    y: Array
    h: Array
    n0: Array
    prior: Array  # or empty
    vectors: int  # of each channel
    antennas: int


@allocating
def places_for(model: Array, group: Group, state: Array) -> Array:
    antennas, users, stride = len(model) - 1, group.users, model.shape[2]
    places = np.empty((_ROWS, 2 * antennas * users + len(state) // LANES + LANES), np.int64)
    for k in range(places.shape[1]):
        places[_H, k] = places[_Y, k] = 2 * antennas * stride  # a spare row takes what is left over
        places[_VECTORS, k], places[_OF_LLR, k] = k * LANES, k * users * group.bits
    for row in range(2 * antennas):
        places[_Y, row] = row * stride + users * LANES
        for m in range(users):
            places[_H, (row & -2) * users + 2 * m + (row & 1)] = row * stride + m * LANES
    for k in range(LANES):
        places[_CHANNEL, k] = -1
    return places


@inlined
def read(
    group: Group,
    model: Array,
    places: Array,
    given: Inputs,
    energies: Array,
    start: int,
    count: int,
    floor: float,
) -> bool:
    """Fill the group with `count` vectors from `start` on. False if a number is not sound.

    `model` has room for h, with y as a further column.
    """
    users, antennas, channel = group.users, given.antennas, start // given.vectors
    width, edges = users * group.bits, 2 * antennas * users
    is_regular = given.vectors == 1 and count == LANES
    if is_regular and places[_CHANNEL, 0] == 0:
        store(load(given.n0, start), group.numbers, N0, 0)
    else:
        own, vector = 0, start % given.vectors
        for k in range(LANES):  # spare lanes repeat the last vector
            places[_CHANNEL, k], places[_OF_H, k] = own, own * edges
            places[_OF_Y, k] = min(k, count - 1) * 2 * antennas
            places[_OF_PRIOR, k] = min(k, count - 1) * width
            group.numbers[N0, k] = given.n0[channel + own]
            vector += k + 1 < count
            own, vector = (own + 1, 0) if vector == given.vectors else (own, vector)
    _gather(model, places[_H], given.h, places[_OF_H], channel * edges, edges)
    _gather(model, places[_Y], given.y, places[_OF_Y], start * 2 * antennas, 2 * antennas)
    energy, fault = _normalise(model, group.numbers, users, floor)
    if len(given.prior):
        _gather(group.known, places[_VECTORS], given.prior, places[_OF_PRIOR], start * width, width)
        for at in range(0, width * LANES, LANES):
            fault += load(group.known, at) * 0
    store(energy, model, antennas, 0, 0)
    if is_regular:
        store(energy, energies, start)
    for k in range(0 if is_regular else count):
        energies[channel + places[_CHANNEL, k]] = model[antennas, 0, k]
    for m in range(users):
        product_row(group.gram, model, m, model, antennas, m, users + 1)
    return lane_count(lanes_at_most(fault, 0)) == LANES


@helper
def _gather(target: Array, to: Array, source: Array, starts: Array, first: int, width: int) -> None:
    """Lane k receives `width` numbers from `first + starts[k]` on. The next are prefetched."""
    ahead = first + starts[LANES - 1] + width
    for column in range(0, width, LANES):
        turn(target, to[column:], 0, source, starts, first + column, width - column)
        for line in range(column, min(column + LANES, width)):
            prefetch(source, ahead + line * LANES)


@inlined
def _normalise(model: Array, numbers: Array, users: int, floor: float) -> tuple[Vector, Vector]:
    """`Observation.normalised`. Returns the energy of h, and 0 where all numbers are sound.

    The stages use ratios to N0 alone, so only a model in extreme units is scaled.
    """
    antennas, n0 = len(model) - 1, load(numbers, N0, 0)
    energy, received, live, fault = _energies(model, users)
    divisor = choose(energy - _LEAST_ENERGY, energy, 1)
    is_extreme = larger(divisor - _ORDINARY, 1 / _ORDINARY - divisor)
    snr, n0_used = smaller(divisor / magnitude(n0), 1 / floor), larger(n0, divisor * floor)
    if lane_count(lanes_at_most(is_extreme, 0)) < LANES:
        scale = choose(is_extreme, 1 / root(divisor), 1)
        for n in range(antennas):
            for at in range(0, (users + 1) * LANES, LANES):
                store(load(model, n, at) * scale, model, n, at)
        received = _energies(model, users)[1]
        n0_used = choose(is_extreme, larger(n0 / divisor, floor), n0_used)
    store(n0_used, numbers, N0, 0)
    store(snr, numbers, MEAN_SNR, 0)
    store(received, numbers, RECEIVED, 0)
    store(larger(live, 1), numbers, LIVE, 0)
    return energy, fault + energy * 0 + n0 * 0 - smaller(n0, 0)


@inlined
def _energies(model: Array, users: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Of a column of h, of y on the antennas that hear a user, their number, and 0 y."""
    energy = live = received = fault = real(0)
    for n in range(len(model) - 1):
        own, y = real(0), load(model, n, users * LANES)
        for at in range(0, users * LANES, LANES):
            own += power(load(model, n, at))
        energy, live = energy + own, choose(own, live + 1, live)
        received, fault = choose(own, received + power(y), received), fault + power(y * 0)
    return energy * (1 / users), received, live, fault


@inlined
def llrs_by_lane(out: Array, group: Group, places: Array) -> None:
    """Backwards, so that what runs past a lane's LLRs is overwritten by the next lane's."""
    for column in range((group.users * group.bits - 1) & -LANES, -1, -LANES):
        turn(out, places[_OF_LLR], column, group.llr, places[_VECTORS], column * LANES, LANES)


@helper
def set_aside(
    waiting: Array,
    numbers: Array,
    count: int,
    state: Array,
    group: Group,
    places: Array,
    start: int,
    lanes: int,
) -> int:
    """Append the vectors in doubt, and their numbers, to the `count` that wait."""
    size = len(state) // LANES
    for k in range(LANES):
        stays = k < lanes and group.numbers[IN_DOUBT, k] > 0
        places[_OF_STATE, k], numbers[count] = (count if stays else WAITING) * size, start + k
        count += stays
    for column in range(0, size, LANES):
        turn(waiting, places[_OF_STATE], column, state, places[_VECTORS], column * LANES, LANES)
    return count


@helper
def take_up(state: Array, waiting: Array, places: Array, first: int, count: int) -> None:
    size = len(state) // LANES
    for k in range(LANES):
        places[_OF_STATE, k] = min(k, count - 1) * size
    _gather(state, places[_VECTORS], waiting, places[_OF_STATE], first * size, size)
