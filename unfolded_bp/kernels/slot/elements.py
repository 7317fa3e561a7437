"""One pass over a slot's channel, for the functions of `layers/channel/elements.py`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int
from torch import Tensor

from unfolded_bp.kernels.arrays import flat_of, new
from unfolded_bp.kernels.linalg.products import load_pair, store_pair
from unfolded_bp.kernels.slot.rows import gather, new_places, room_for, scatter
from unfolded_bp.kernels.vector.memory import Array, load, prefetch, store
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    add_product,
    conj,
    larger,
    power,
    real,
    root,
)
from unfolded_bp.kernels.vector.threads import in_threads


class Given(NamedTuple):
    """Flat, from `[D, E, ...]`. Without the last two, no element is taken out of its estimate."""

    y: Array
    h: Array
    x: Array
    error: Array
    weight: Array


class Found(NamedTuple):
    """Flat, from `[D, T, ...]`. Those that are empty are not wanted."""

    residual: Array  # y - h x
    misfit: Array  # its mean power
    gains: Array  # the mean power of each stream's channel
    h: Array  # without the element's own share
    error: Array  # likewise


def in_elements(
    wanted: str,
    places: Int[Tensor, " T"],
    y: Complex[Tensor, "D E N"],
    h: Complex[Tensor, "D E N M"],
    x: Complex[Tensor, "D E M"],
    doubts: Sequence[Tensor | None],
    limit: float,
) -> list[Tensor]:
    """The parts of `Found` that `wanted` names. `doubts` are the error and the weight."""
    (slots, elements, antennas, streams), count = h.shape, len(places)
    shapes = (antennas,), (), (streams,), (antennas, streams), (streams,)
    out = [
        new(slots, count, *shape, is_complex=name in ("residual", "h"))
        if name in wanted.split()
        else None
        for name, shape in zip(Found._fields, shapes, strict=True)
    ]
    given, found = Given(*map(flat_of, (y, h, x, *doubts))), Found(*map(flat_of, out))
    arguments = given, found, flat_of(places), elements, antennas, streams, limit
    in_threads(
        lambda part: _pass(*arguments, part.start, part.stop),
        slots * math.ceil(count / LANES),
        least=math.ceil(2**11 / (antennas * streams)),
    )
    return [each for each in out if each is not None]


@kernel
def _pass(
    given: Given,
    out: Found,
    chosen: Array,
    elements: int,
    antennas: int,
    streams: int,
    limit: float,
    first: int,
    stop: int,
) -> None:
    width, places, rows = 2 * antennas * streams, new_places(), np.empty(LANES, np.int64)
    own = Given(
        room_for(2 * antennas),
        room_for(width),
        room_for(2 * streams),
        room_for(streams),
        room_for(1),
    )
    misfit, gains, spare = room_for(1), room_for(streams), room_for(width)
    for group in range(first, stop):
        d, start = divmod(group, (len(chosen) + LANES - 1) // LANES)
        start, count = start * LANES, min(LANES, len(chosen) - start * LANES)
        for k in range(LANES):
            rows[k] = d * elements + chosen[start + min(k, count - 1)]
        gather(own.y, given.y, rows, 2 * antennas, places)
        gather(own.h, given.h, rows, width, places)
        gather(own.x, given.x, rows, 2 * streams, places)
        _subtract(own, misfit, gains, given.h[(rows[-1] + 1) * width :], antennas, streams)
        if len(given.weight):
            gather(own.error, given.error, rows, streams, places)
            gather(own.weight, given.weight, rows, 1, places)
            _take_out(own, antennas, streams, limit)
        parts = own.y, misfit, gains, own.h, own.error
        for k, size in enumerate((2 * antennas, 1, streams, width, streams)):
            if len(out[k]):
                scatter(out[k], d * len(chosen) + start, count, parts[k], size, places, spare)


@helper
def _subtract(
    own: Given, misfit: Array, gains: Array, upcoming: Array, antennas: int, streams: int
) -> None:
    """Turn y into the residual."""
    left = real(0)
    for at in range(0, streams * LANES, LANES):
        store(0, gains, at)
    for n in range(antennas):
        residual = load_pair(own.y, n * PAIR)
        for m in range(streams):
            at = (n * streams + m) * PAIR
            prefetch(upcoming, at)
            prefetch(upcoming, at + LANES)
            h = load_pair(own.h, at)
            residual = add_product(residual, -h, load_pair(own.x, m * PAIR))
            store(load(gains, m * LANES) + power(h) * (1 / antennas), gains, m * LANES)
        store_pair(residual, own.y, n * PAIR)
        left += power(residual)
    store(left * (1 / antennas), misfit, 0)


@helper
def _take_out(own: Given, antennas: int, streams: int, limit: float) -> None:
    weight, total, squares = load(own.weight, 0), real(0), real(0)
    for m in range(streams):
        leverage = weight * load(own.error, m * LANES) * power(load_pair(own.x, m * PAIR))
        total, squares = total + leverage, squares + leverage * leverage
    half, shared = (1 - total) * 0.5, larger(total - squares / (total + 1e-12), 0)
    factor = 1 / larger(half + root(half * half + shared), limit)
    for m in range(streams):
        error = load(own.error, m * LANES) * factor
        pull = conj(load_pair(own.x, m * PAIR)) * -(error * weight)
        store(error, own.error, m * LANES)
        for n in range(antennas):
            at = (n * streams + m) * PAIR
            store_pair(
                add_product(load_pair(own.h, at), pull, load_pair(own.y, n * PAIR)), own.h, at
            )
