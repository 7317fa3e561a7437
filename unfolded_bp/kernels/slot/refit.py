"""`Refit` of `layers/channel/profiles.py`, with a stream in each lane."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from unfolded_bp.kernels.activation import LOG2_E, exp2, exp2_in_range, log
from unfolded_bp.kernels.arrays import NOTHING, flat_of, new
from unfolded_bp.kernels.linalg.by_lane import store_four
from unfolded_bp.kernels.linalg.products import TILE, zero_tile
from unfolded_bp.kernels.slot.rows import choose_rows, gather, new_places, room_for, scatter
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, spread, store, zeros
from unfolded_bp.kernels.vector.runtime import helper, inlined, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
    Vector,
    add_product,
    choose,
    larger,
    magnitude,
    real,
    root,
    with_sign,
)


class Rule(NamedTuple):
    step: float
    inertia: float
    largest_step: float
    reach: int
    is_circular: bool


class Network(NamedTuple):
    """Flat, or all empty."""

    near: Array
    near_bias: Array
    far: Array
    far_bias: Array
    whole: Array
    out: Array
    out_bias: Array


def refitted(
    given: Sequence[Float[Tensor, "D M P"]], rule: Rule, weights: Sequence[Tensor]
) -> Float[Tensor, "D M P"]:
    """`given` are the powers, `found` and `seen`."""
    network = Network(*map(flat_of, weights) if weights else [NOTHING] * len(Network._fields))
    out = new(*given[0].shape)
    _refit(flat_of(out), *map(flat_of, given), out.shape[-1], rule, network)
    return out


@kernel
def _refit(
    out: Array, powers: Array, found: Array, seen: Array, count: int, rule: Rule, network: Network
) -> None:
    places, rows, width = new_places(), np.empty(LANES, np.int64), len(network.out)
    own, change, counts = room_for(count), room_for(count), room_for(count)
    columns = (count + 2 * rule.reach + TILE) * LANES
    layers, means = zeros(HEAP, 3, max(3, width), columns), zeros(HEAP, 2, max(1, width) * LANES)
    for start in range(0, len(out) // count, LANES):
        streams = min(LANES, len(out) // count - start)
        choose_rows(rows, start, streams)
        gather(own, powers, rows, count, places)
        gather(change, found, rows, count, places)
        gather(counts, seen, rows, count, places)
        mean = real(0)
        for at in range(0, count * LANES, LANES):
            mean += load(own, at) * (1 / count)
        for at in range(0, count * LANES, LANES):
            times, middle = larger(load(counts, at), 0) + rule.inertia, at + rule.reach * LANES
            step = log((larger(load(change, at), 0) + rule.inertia) / times) * rule.step
            store(step, change, at)
            store(
                with_sign(log(magnitude(step) + root(step * step + 1)), step), layers, 0, 0, middle
            )
            store(_tanh(log(times) * (1 / 3)), layers, 0, 1, middle)
            store(log(load(own, at) / mean + 1e-6) * 0.25, layers, 0, 2, middle)
        if width:
            _add_correction(change, layers, means, count, rule, network)
        for at in range(0, count * LANES, LANES):
            step = _tanh(load(change, at) * (1 / rule.largest_step)) * (rule.largest_step * LOG2_E)
            store(load(own, at) * exp2_in_range(step), own, at)
        scatter(out, start, streams, own, count, places, counts)


@helper
def _add_correction(
    change: Array, layers: Array, means: Array, count: int, rule: Rule, network: Network
) -> None:
    """`layers` are the features, and room for what the two convolutions make of them."""
    width, first = len(network.out), rule.reach * LANES
    _convolve(layers[1], layers[0, :3], network.near, width, count, rule)
    for c in range(width):
        mean = real(0)
        for at in range(first, first + count * LANES, LANES):
            hidden = _silu(load(layers, 1, c, at) + network.near_bias[c])
            store(hidden, layers, 1, c, at)
            mean += hidden * (1 / count)
        store(mean, means, 0, c * LANES)
    _convolve(layers[2], layers[1, :width], network.far, width, count, rule)
    for c in range(width):
        bias = real(network.far_bias[c])
        for other in range(width):
            bias += load(means, 0, other * LANES) * network.whole[c * width + other]
        for at in range(0, count * LANES, LANES):
            both = load(layers, 1, c, first + at) + _silu(load(layers, 2, c, first + at) + bias)
            own = both * network.out[c] + (0 if c else network.out_bias[0])
            store(load(change, at) + own, change, at)


@helper
def _convolve(out: Array, given: Array, weights: Array, width: int, count: int, rule: Rule) -> None:
    """Both have `reach` spare columns before the profile, which this fills in `given`."""
    taps = 2 * rule.reach + 1
    for c in range(len(given)):
        for k in range(-rule.reach, rule.reach):
            place = k if k < 0 else count + k
            value = (
                load(given, c, (place % count + rule.reach) * LANES)
                if rule.is_circular
                else real(0)
            )
            store(value, given, c, (place + rule.reach) * LANES)
    for row in range(width):
        for p in range(0, count, TILE):
            s0, s1, s2, s3 = zero_tile(real(0))
            for c in range(len(given)):
                for k in range(taps):
                    weight, at = spread(weights, (row * len(given) + c) * taps + k), (p + k) * LANES
                    s0 = add_product(s0, weight, load(given, c, at))
                    s1 = add_product(s1, weight, load(given, c, at + LANES))
                    s2 = add_product(s2, weight, load(given, c, at + 2 * LANES))
                    s3 = add_product(s3, weight, load(given, c, at + 3 * LANES))
            store_four((s0, s1, s2, s3), out, row, p + rule.reach)


@inlined
def _tanh(x: Vector) -> Vector:
    odds = exp2(magnitude(x) * (-2 * LOG2_E))
    return with_sign((1 - odds) / (1 + odds), x)


@inlined
def _silu(x: Vector) -> Vector:
    odds = exp2(magnitude(x) * -LOG2_E)
    return choose(x, x, x * odds) / (1 + odds)
